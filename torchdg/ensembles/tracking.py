"""The peaks that a user asks for, the probes that the time loop watches for them, and the measures that follow."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.limits import check_finite, check_number
from torchdg._utils.trees import Tree, map_tensors
from torchdg.dg.assembled import Fields
from torchdg.dg.evaluation import Probes, Scattered
from torchdg.ensembles.sketch import QuantileSketch
from torchdg.equations.point import Point, State, memoized, shaped_like
from torchdg.errors import InputError
from torchdg.problems.base import Problem
from torchdg.problems.definition import geometry_of
from torchdg.problems.outputs import (
    Gauges,
    check_quantity,
    coordinates_of,
    gauges_of,
    known_fields,
    legend_of,
    quantity_of,
    reads_time,
    steady_quantity,
)
from torchdg.stencil import Dense
from torchdg.timestepping.engine import Engine
from torchdg.timestepping.peaks import NOT_YET, Monitor, Peaks, blank_peaks
from torchdg.timestepping.step import Inputs, LoopState
from torchdg.writers.data import Legend, Line

_ARRIVAL = 0.01  # m; a convention

Numbers = float | Sequence[float]
Measured = Float[Tensor, "measure place sample"]
"""A time that never came is infinite."""
Baselines = dict[str, Dense]
"""Each quantity in the steady state, at the probes, if its peak counts from there."""

# A rise is noise, and has no time, below these fractions: of the sample's greatest rise, and of the value itself.
_FAINT, _ROUND_OFF = 1e-6, 1e-12
# What the quantiles of maps may hold; and of each place, the fewest and the most values.
_SKETCH_BYTES, _FEWEST_KEPT, _MOST_KEPT = 256e6, 128, 8192


@dataclass(frozen=True)
class Track:
    """Peaks, their times and arrival times, for a solve to note at every step.

    Args:
        quantities: Variables, output fields or derived quantities. By default the output field `level` if there is
            one, or else the first variable.
        gauges: Places and names of the case's gauges, or a dict of places by name. By default all of the case's.
        maps: Whether to summarise the ensemble in every cell, too.
        thresholds: Values whose chance of being passed is wanted: the first quantity's, or a dict by quantity.
        arrival: The change in the first quantity, either way, that counts as one. By default 0.01, if it is in metres.
        quantiles: Each from 0 to 1.
        deviation: Whether peaks and thresholds count from the steady state.

    Raises:
        InputError: At the solve, if a quantity or a gauge is unknown, or a number is out of range.

    Examples:
        >>> problem = torchdg.get_problem("advection")
        >>> solution = torchdg.Solver(problem).solve(problem.parameters.sample(4), track=torchdg.Track(gauges=[0.5]))
        >>> solution.peaks.peak["u"].shape
        torch.Size([4, 1])
    """

    quantities: str | Sequence[str] | None = None
    _: KW_ONLY
    gauges: Any = None
    maps: bool = False
    thresholds: Numbers | Mapping[str, Numbers] = ()
    arrival: float | None = None
    quantiles: Numbers = (0.05, 0.5, 0.95)
    deviation: bool = False


class Measure(NamedTuple):
    """One number for each place and sample. That of `above` and `covered` is 0 or 1, and its mean is a chance."""

    kind: Literal["peak", "peak_time", "arrival", "above", "covered"]
    quantity: str
    threshold: float | None = None
    alias: str = ""

    @property
    def is_event(self) -> bool:
        return self.kind in ("above", "covered")

    @property
    def name(self) -> str:
        if self.kind == "above":
            return f"{self.quantity}_above_{in_a_name(self.threshold or 0.0)}"
        return f"{self.kind}_{self.quantity}" if self.kind.startswith("peak") else self.alias or self.kind


class Request:
    """A `Track`, checked for one problem, with its defaults filled in. Events are the last of the `measures`."""

    def __init__(self, problem: Problem, track: Track) -> None:
        if not isinstance(track, Track):
            raise InputError(f"track must be a torchdg.Track, not {track!r:.60}")
        self.legend: Legend = legend_of(problem)
        self.maps, self.deviation = bool(track.maps), bool(track.deviation)
        has_gauges = track.gauges is not None or problem.case_details.gauges
        self.gauges: Gauges = gauges_of(problem, track.gauges) if has_gauges else {}
        self.quantiles = _numbers("each of the quantiles", track.quantiles)
        if not self.quantiles or not 0 <= self.quantiles[0] <= self.quantiles[-1] <= 1:
            raise InputError(f"quantiles must be one or more numbers from 0 to 1, not {track.quantiles!r:.60}")

        by_name = track.thresholds if isinstance(track.thresholds, Mapping) else {}
        self.quantities = list(dict.fromkeys([*(_names(track.quantities) or [usual_quantity(problem)]), *by_name]))
        for name in self.quantities:
            check_quantity(problem, name)
        first = self.quantities[0]
        usual_arrival = _ARRIVAL if self.legend.units.get(first) == "m" else None
        self.arrival = usual_arrival if track.arrival is None else check_number("arrival", track.arrival)
        self.coverage = problem.equation.presentation.coverage

        thresholds = track.thresholds if isinstance(track.thresholds, Mapping) else {first: track.thresholds}
        self.measures = [m for name in self.quantities for m in (Measure("peak", name), Measure("peak_time", name))]
        self.measures += [Measure("arrival", first, self.arrival)] * (self.arrival is not None)
        for name, values in thresholds.items():
            self.measures += [Measure("above", name, value) for value in _numbers("a threshold", values)]
        if self.coverage:
            self.measures.append(Measure("covered", self.coverage.quantity, alias=self.coverage.name))

    def unit(self, measure: Measure) -> str | None:
        return "1" if measure.is_event else self.legend.units.get(measure.quantity if measure.kind == "peak" else "t")

    def in_words(self, measure: Measure) -> str:
        subject = f"{measure.quantity} − steady" if self.deviation else measure.quantity
        unit = self.legend.units.get(measure.quantity, "1")
        amount = f"{measure.threshold or 0:.10g}" + ("" if unit == "1" else f" {unit}")
        return {
            "peak": f"peak {subject}",
            "peak_time": f"time of peak {measure.quantity}",
            "arrival": f"arrival of a change of {amount}",
            "above": f"{subject} above {amount}",
            "covered": self.coverage.words if self.coverage else "",
        }[measure.kind]


def usual_quantity(problem: Problem) -> str:
    equation, fields = problem.equation, known_fields(problem)
    return next((name for name in equation.presentation.tracked if name in fields), equation.variables[0])


def in_a_name(value: float) -> str:
    """A number in letters, digits and underscores, as every format can hold it."""
    return f"{value:.10g}".replace(".", "_").replace("-", "minus").replace("+", "")


def _names(given: object) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"the quantities must be one or more names, not {given!r:.60}")
    return [*map(str, names)]


def _numbers(what: str, given: object) -> list[float]:
    plain = given.tolist() if hasattr(given, "tolist") else given
    values = plain if isinstance(plain, Iterable) and not isinstance(plain, str) else [plain]
    return sorted({check_finite(what, value) for value in values})


class Layout(NamedTuple):
    """Where a batch of μ is watched. `gauge_probes` are the gauges' numbers among all the probes of all the cells."""

    gauges: Scattered
    probes: Probes
    gauge_probes: Int[Tensor, "gauge #sample"]


class Tracker:
    """The first probe of each cell is that of the maps, if it is wanted. Its gauges follow; a spare is the centre."""

    def __init__(self, engine: Engine, request: Request) -> None:
        self.engine, self.request = engine, request
        self._monitored = list(dict.fromkeys(measure.quantity for measure in request.measures))

    def layout(self, at: Point) -> Layout:
        found: Layout = memoized(at, (self, "layout"), lambda: self._layout(at))
        return found

    def _layout(self, at: Point) -> Layout:
        engine, request, mesh = self.engine, self.request, self.engine.mesh
        places = np.reshape(list(request.gauges.values()), (-1, mesh.dimension))
        gauges = Scattered(mesh, engine.operator.element, coordinates_of(places, mesh.dimension, engine.device), at)
        cells = gauges.numbers
        has_centres, taken, slots = request.maps or not len(cells), Counter[int](), list[int]()
        # If the shape varies, any gauges may come to share a cell.
        for cell in [0] * len(cells) if geometry_of(engine.problem).depends_on_mu else cells[:, 0].tolist():
            slots.append(has_centres + taken[cell])
            taken[cell] += 1
        count, numbers = (
            has_centres + max(taken.values(), default=0),
            cells.new_tensor(slots)[:, None] * mesh.size + cells,
        )
        within = gauges.local[0].new_zeros(mesh.dimension, count * mesh.size, cells.shape[1])
        if has_centres and (points := engine.assembler.map_points()) is not None:
            within[:, : mesh.size] = points.flatten(1, -2).to(within)
        within = within.scatter(1, numbers.expand(mesh.dimension, -1, -1), torch.stack(list(gauges.local)))
        probes = Probes.of(mesh, engine.operator.element, within.unflatten(1, (count, *mesh.shape)), at)
        return Layout(gauges, probes, numbers)

    def monitored(self, at: Point, inputs: Inputs, first: LoopState, time: float) -> tuple[Inputs, LoopState]:
        probes = self.layout(at).probes
        evaluation_data = self._dense(self.engine.assembler.at_time(time).evaluation_data(at, probes))
        least_change = first.time.new_tensor([self.request.arrival or math.inf])
        is_timed = any(reads_time(self.engine.problem, name) for name in self._monitored)
        monitor = Monitor(probes, evaluation_data, self._fields(at), self._quantities, least_change, is_timed)
        first = first._replace(peaks=blank_peaks(len(self._monitored), monitor, first.c))
        return inputs._replace(monitor=monitor), first

    def baselines(self, at: Point) -> Baselines:
        names = self.request.quantities if self.request.deviation else []
        return {name: steady_quantity(self.engine.problem, name, self._placed(at)) for name in names}

    def measure(self, at: Point, peaks: Peaks, baselines: Baselines) -> tuple[Measured, Measured]:
        """At the gauges, or with none, wherever each peak is highest. And at the cells' centres, for any maps."""
        request, rows, count = self.request, [], len(peaks.arrival)
        first, highest, time = (dict(zip(self._monitored, part.split(count), strict=True)) for part in peaks[:3])
        heights = {name: highest[name] - baselines.get(name, 0.0) for name in self._monitored}
        is_covered, reached = torch.ones_like(peaks.arrival, dtype=torch.bool), dict(heights)
        if coverage := request.coverage:
            is_covered = highest[coverage.quantity] > coverage.least
            reached |= {
                name: heights[name].where(is_covered, -math.inf) for name in heights.keys() & set(coverage.bare)
            }
        for kind, name, threshold, _ in request.measures:
            if kind == "peak":
                rows.append(heights[name])
            elif kind == "peak_time":
                rise = (highest[name] - first[name]).where(is_covered, 0.0)
                noise = _FAINT * _by_place(rise).amax(dim=0) + _ROUND_OFF * highest[name].abs()
                rows.append(time[name].detach().where(rise > noise, math.inf))
            elif kind == "arrival":
                rows.append(peaks.arrival.detach().where(peaks.arrival != NOT_YET, math.inf))
            else:
                rows.append((is_covered if threshold is None else reached[name] > threshold).double())
        measured = torch.stack([*map(_by_place, rows)])
        on_maps = measured[:, : self.engine.mesh.size * request.maps].detach()
        if request.gauges:
            gauges, _, numbers = self.layout(at)
            at_gauges = measured.gather(1, numbers.expand(len(measured), -1, measured.shape[-1]))
            return at_gauges.where(gauges.is_inside, torch.nan), on_maps
        tops = [_by_place(reached[m.quantity]).nan_to_num(-math.inf).argmax(dim=0) for m in request.measures]
        return measured.gather(1, torch.stack(tops)[:, None]), on_maps

    def centres(self) -> list[Line]:
        """By axis."""
        return [(edges[:-1] + edges[1:]) / 2 for edges in self.engine.mesh.edges]

    def mapped_fields(self, at: Point) -> dict[str, Float[np.ndarray, "*cell"]]:
        """The output fields that maps hold: at the cells' centres, for the first μ of `at`."""
        problem, placed = self.engine.problem, self._placed(at)
        fields = problem.output_fields((torch.ones_like(placed.x),) * len(problem.equation.variables), placed)
        names = fields.keys() & problem.equation.presentation.mapped.keys()
        return {name: (fields[name] + torch.zeros_like(placed.x))[0, ..., 0].cpu().numpy() for name in sorted(names)}

    def empty_sketch(self) -> QuantileSketch:
        measures, places = self.request.measures, self.engine.mesh.size * self.request.maps
        ranked = sum(not measure.is_event for measure in measures)
        capacity = np.clip(_SKETCH_BYTES / (8 * ranked * max(1, places)), _FEWEST_KEPT, _MOST_KEPT)
        return QuantileSketch(len(measures), ranked, places, int(capacity))

    def _quantities(self, u: State, at: Point) -> State:
        return shaped_like(u, [quantity_of(self.engine.problem, name, u, at) for name in self._monitored])

    def _fields(self, at: Point) -> Fields:
        return memoized(at, (self,), lambda: self._dense(self.engine.assembler.fields_at(at, self.layout(at).probes)))

    def _dense(self, tree: Tree) -> Tree:
        return map_tensors(self.engine.mesh.dense, tree)

    def _placed(self, at: Point) -> Point:
        probes = self.layout(at).probes
        return probes.placed(at).replace(t=probes.table.new_zeros(1), **self._fields(at))


def _by_place(values: Dense) -> Float[Tensor, "place sample"]:
    return values.flatten(0, -2)
