"""From a request to the probes that the time loop watches, and from their peaks to the request's measures."""

import math
from collections import Counter

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Fields
from torchdg.discretization.operator import shaped_like
from torchdg.discretization.places import Probes, Scattered
from torchdg.ensembles.summary import Summary
from torchdg.ensembles.track import WET, Request
from torchdg.equations.point import Point, State, memoized
from torchdg.places import coordinates_of
from torchdg.problems.readings import quantity_of, steady_quantity
from torchdg.stencil import Dense
from torchdg.stepping.engine import Engine
from torchdg.stepping.step import Inputs, Progress
from torchdg.stepping.watching import NOT_YET, Peaks, Watch, blank_peaks
from torchdg.trees import Tree, map_tensors
from torchdg.writers.data import Line

Measured = Float[Tensor, "measure place sample"]
"""A time that never came is infinite."""
Baselines = dict[str, Dense]
"""Each quantity in the steady state, at the probes, if its peak counts from there."""

# A rise is noise, and has no time, below these shares: of the sample's greatest rise, and of the value itself.
_FAINT, _ROUND_OFF = 1e-6, 1e-12
# What the quantiles of maps may hold; and of each place, the fewest and the most values.
_SKETCH_BYTES, _FEWEST_KEPT, _MOST_KEPT = 256e6, 128, 8192


class Tracker:
    """The first probe of each cell is its centre, if that is wanted. Its gauges follow; a spare probe is the centre."""

    def __init__(self, engine: Engine, request: Request) -> None:
        self.engine, self.request, mesh = engine, request, engine.mesh
        places = np.reshape(list(request.gauges.values()), (-1, mesh.dimension))
        lines = coordinates_of(places, mesh.dimension, engine.device)
        self.gauge_places = Scattered(mesh, engine.operator.element, lines)
        indices, local = zip(*(mesh.locate(axis, line) for axis, line in enumerate(lines)), strict=True)
        cells = np.ravel_multi_index([index.cpu().numpy() for index in indices], mesh.shape).tolist()

        has_centres, taken, self._gauge_probes = request.maps or not cells, Counter[int](), list[int]()
        for cell in cells:
            self._gauge_probes.append((has_centres + taken[cell]) * mesh.size + cell)
            taken[cell] += 1
        self._count = has_centres + max(taken.values(), default=0)
        within = lines[0].new_zeros(mesh.dimension, self._count * mesh.size)
        within[:, self._gauge_probes] = torch.stack(local)
        self._probes = Probes.of(mesh, engine.operator.element, within.view(-1, self._count, *mesh.shape, 1))
        self._watched = list(dict.fromkeys([*request.quantities, *["h"] * request.may_be_dry]))

    def watched(self, at: Point, inputs: Inputs, first: Progress) -> tuple[Inputs, Progress]:
        sight = self._dense(self.engine.assembler.sight(at, self._probes))
        least_change = first.time.new_tensor([self.request.arrival or math.inf])
        watch = Watch(self._probes, sight, self._fields(at), self._quantities, least_change)
        peaks = blank_peaks(len(self._watched), watch, first.c)
        return inputs._replace(watch=watch), first._replace(peaks=peaks)

    def baselines(self, at: Point) -> Baselines:
        names = self.request.quantities if self.request.deviation else []
        return {name: steady_quantity(self.engine.problem, name, self._placed(at)) for name in names}

    def measure(self, peaks: Peaks, baselines: Baselines) -> tuple[Measured, Measured]:
        """At the gauges, or with none, wherever each peak is highest. And at the cells' centres, for any maps."""
        request, rows = self.request, []
        first, highest, time = (dict(zip(self._watched, part.split(self._count), strict=True)) for part in peaks[:3])
        heights = {name: highest[name] - baselines.get(name, 0.0) for name in self._watched}
        is_wet = highest["h"] > WET if request.may_be_dry else torch.ones_like(peaks.arrival, dtype=torch.bool)
        # Dry land has a level too, but no water reaches it.
        reached = heights | {name: heights[name].where(is_wet, -math.inf) for name in heights.keys() & {"level"}}
        for kind, name, threshold in request.measures:
            if kind == "peak":
                rows.append(heights[name])
            elif kind == "peak_time":
                rise = (highest[name] - first[name]).where(is_wet, 0.0)
                noise = _FAINT * _by_place(rise).amax(dim=0) + _ROUND_OFF * highest[name].abs()
                rows.append(time[name].detach().where(rise > noise, math.inf))
            elif kind == "arrival":
                rows.append(peaks.arrival.detach().where(peaks.arrival != NOT_YET, math.inf))
            else:
                rows.append((is_wet if threshold is None else reached[name] > threshold).double())
        measured = torch.stack([*map(_by_place, rows)])
        on_maps = measured[:, : self.engine.mesh.size * request.maps].detach()
        if request.gauges:
            return measured[:, self._gauge_probes], on_maps
        tops = [_by_place(reached[m.quantity]).nan_to_num(-math.inf).argmax(dim=0) for m in request.measures]
        return measured.gather(1, torch.stack(tops)[:, None]), on_maps

    def centres(self) -> list[Line]:
        """By axis."""
        return [(edges[:-1] + edges[1:]) / 2 for edges in self.engine.mesh.edges]

    def bed(self, at: Point) -> Float[np.ndarray, "*cell"] | None:
        """At the cells' centres, for the first μ of `at`."""
        problem, placed = self.engine.problem, self._placed(at)
        bed = problem.output_fields((torch.ones_like(placed.x),) * len(problem.equation.variables), placed).get("bed")
        return None if bed is None else (bed + torch.zeros_like(placed.x))[0, ..., 0].cpu().numpy()

    def empty_summary(self) -> Summary:
        measures, places = self.request.measures, self.engine.mesh.size * self.request.maps
        ranked = sum(not measure.is_event for measure in measures)
        capacity = np.clip(_SKETCH_BYTES / (8 * ranked * max(1, places)), _FEWEST_KEPT, _MOST_KEPT)
        return Summary(len(measures), ranked, places, int(capacity))

    def _quantities(self, u: State, at: Point) -> State:
        return shaped_like(u, [quantity_of(self.engine.problem, name, u, at) for name in self._watched])

    def _fields(self, at: Point) -> Fields:
        return memoized(at, (self,), lambda: self._dense(self.engine.assembler.fields_at(at, self._probes)))

    def _dense(self, tree: Tree) -> Tree:
        return map_tensors(self.engine.mesh.dense, tree)

    def _placed(self, at: Point) -> Point:
        return self._probes.placed(at).replace(t=self._probes.table.new_zeros(1), **self._fields(at))


def _by_place(values: Dense) -> Float[Tensor, "place sample"]:
    return values.flatten(0, -2)
