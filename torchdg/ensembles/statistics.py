"""What an ensemble's peaks and arrival times come to: as a table, as maps and in files."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.files import PathLike
from torchdg._utils.records import Record, Records, number
from torchdg._utils.transfers import implicit_transfers
from torchdg.ensembles.sketch import QuantileSketch
from torchdg.ensembles.tracking import Measure, Measured, Tracker, in_a_name
from torchdg.equations.point import AXES
from torchdg.errors import InputError
from torchdg.problems.definition import is_curved
from torchdg.problems.outputs import MESH_AXES, corners_of, mean_positions
from torchdg.problems.parameters import Samples, columns, ensemble
from torchdg.writers.data import Layer, PeakMaps, with_unit
from torchdg.writers.results import save_gauge_peaks, save_peak_maps

_ANYWHERE = "highest"


class PeakStatistics(Records):
    """One record per gauge and measure, over the samples that did not fail. A time that never came is NaN.

    Attributes:
        gauges: Their names. With none, there is `highest`: wherever each sample's peak is so.
        peak: By quantity, [sample, gauge]. It is differentiable.
        peak_time: Likewise. A quantity that never rose has none.
        arrival: [sample, gauge], if it was tracked.
        axes: The coordinates of the maps, by name. On a curved mesh they are xi and eta.
    """

    def __init__(
        self,
        tracker: Tracker,
        mu: Samples,
        final_time: float,
        ok: Bool[Tensor, " sample"],
        at_gauges: Measured,
        on_maps: QuantileSketch,
    ) -> None:
        request, self._problem = tracker.request, tracker.engine.problem
        self._tracker, self._request, self._mu, self._ok, self._on_maps = tracker, request, mu, ok, on_maps
        self.gauges = list(request.gauges) or [_ANYWHERE]
        self.axes = dict(zip(MESH_AXES if is_curved(self._problem) else AXES, tracker.centres(), strict=False))
        pairs = zip(request.measures, at_gauges, strict=True)
        self._by_sample = {measure: _nan_if_never(values.T) for measure, values in pairs if not measure.is_event}
        self.peak, self.peak_time, arrival = (
            {measure.quantity: values for measure, values in self._by_sample.items() if measure.kind == kind}
            for kind in ("peak", "peak_time", "arrival")
        )
        self.arrival = arrival.get(request.quantities[0])

        sketch = QuantileSketch(len(at_gauges), len(self._by_sample), len(self.gauges), len(mu))
        sketch.add(at_gauges.detach()[..., ok].cpu())
        found = [self._statistics(sketch, row) for row in range(len(request.measures))]
        records = [
            self._record(name, measure, {key: values[place] for key, values in statistics.items()})
            for place, name in enumerate(self.gauges)
            for measure, statistics in zip(request.measures, found, strict=True)
        ]
        self._percentages = {_key(fraction): f"{100 * fraction:.6g}%" for fraction in request.quantiles}
        spread = self._percentages if sketch.count > 1 else {}
        self._COLUMNS = dict.fromkeys(["gauge", "measure", "mean", *spread, "chance"], str)
        title = f"Peaks of {self._problem.name}: {_samples(sketch.count)}, to t={final_time:g}"
        super().__init__(title, records, [], [], list(self._doubts(final_time)))
        self._headings = spread or {"mean": "value"}

    @cached_property
    def maps(self) -> dict[str, Float[Tensor, "*cell"]]:
        """At the cells' centres, by names such as `peak_level_mean`, `arrival_p05` and `h_above_0_1_chance`."""
        return {layer.name: torch.from_numpy(layer.values).to(self._mu.device) for layer in self._layers}

    def save(self, path: PathLike) -> None:
        """Write each sample's peaks at the gauges, and its μ, to a `.csv` file."""
        values = {measure.name: values.detach().cpu().numpy() for measure, values in self._by_sample.items()}
        places = dict(zip(AXES, zip(*self._request.gauges.values(), strict=True), strict=False))
        save_gauge_peaks(path, self.gauges, places, values, columns(self._problem.parameters, self._mu))

    @torch.no_grad()
    def save_maps(self, path: PathLike) -> None:
        """Write them to a `.nc`, `.npz`, `.csv` or, in 2D, a `.tif` file. Or draw them, as `.png`, `.pdf` or `.svg`."""
        problem, layers = self._problem, self._layers
        if not self._ok.any():
            raise InputError("every sample failed, so there are no maps")
        with implicit_transfers(self._mu.device):
            fields = self._tracker.mapped_fields(ensemble(problem.parameters, self._mu[self._ok][:1]))
            mesh, at = self._tracker.engine.mesh, ensemble(problem.parameters, self._mu[self._ok])
            centres, corners = mean_positions(mesh, self._tracker.centres(), at), corners_of(mesh, 1, at)
        edges, crs = self._tracker.engine.mesh.edges, problem.case_details.crs
        maps = PeakMaps(
            problem.name,
            self._title,
            self._request.legend,
            self.axes,
            edges,
            crs,
            self._on_maps.count,
            layers,
            fields,
            problem.equation.presentation,
            centres,
            corners,
        )
        save_peak_maps(maps, path)

    @cached_property
    def _layers(self) -> list[Layer]:
        request, layers = self._request, []
        if not request.maps:
            raise InputError("no maps were tracked: solve with track=torchdg.Track(maps=True)")
        for row, measure in enumerate(request.measures):
            for key, values in self._statistics(self._on_maps, row).items():
                if measure.kind == "peak" and request.coverage and measure.quantity in request.coverage.bare:
                    values = values.where(self._on_maps.mean[-1] > 0, torch.nan)
                unit, shape = "1" if key == "chance" else request.unit(measure), self._tracker.engine.mesh.shape
                words = request.in_words(measure), self._percentages.get(key, key)
                layers.append(Layer(f"{measure.name}_{key}", measure.kind, *words, unit, values.reshape(shape).numpy()))
        return layers

    def _statistics(self, sketch: QuantileSketch, row: int) -> dict[str, Float[Tensor, " place"]]:
        measure, fractions = self._request.measures[row], self._request.quantiles
        if measure.is_event:
            return {"chance": sketch.mean[row]}
        quantiles = dict(zip(map(_key, fractions), _nan_if_never(sketch.quantiles(row, fractions)), strict=True))
        chance = {} if measure.kind == "peak" else {"chance": sketch.finite_fraction[row]}
        return {"mean": sketch.mean[row], **quantiles, **chance}

    def _record(self, gauge: str, measure: Measure, statistics: dict[str, Tensor]) -> Record:
        request = self._request
        place = request.gauges.get(gauge, [None] * self._problem.dimension)
        return {
            "problem": self._problem.name, "gauge": gauge, **dict(zip(AXES, place, strict=False)),
            "measure": measure.name, "quantity": measure.quantity, "threshold": measure.threshold,
            "unit": request.unit(measure), "samples": int(self._ok.sum()),
            **dict.fromkeys(["mean", *map(_key, request.quantiles), "chance"]),
            **{key: number(value) for key, value in statistics.items()},
        }  # fmt: skip

    def _cell(self, record: Record, name: str) -> str:
        value, measure = record[name], next(m for m in self._request.measures if m.name == record["measure"])
        if name == "gauge":
            return value if measure == self._request.measures[0] else ""
        if name == "measure":
            return with_unit(self._request.in_words(measure), self._request.unit(measure))
        if value is None:
            return "never" if measure.kind in ("peak_time", "arrival") and record["samples"] else ""
        if name == "chance":
            return f"{100 * value:.3g}%" if value < 0.999 or value == 1 else ">99.9%"
        digits = _digits(record, self._percentages) if measure.kind == "peak" else max(4, len(f"{value:.0f}"))
        return f"{value:#.{digits}g}".rstrip(".")

    def _doubts(self, final_time: float) -> Iterator[str]:
        if failed := int((~self._ok).sum()):
            yield f"the peaks leave out {_samples(failed)} that failed, which may have been the extreme ones"
        for name, peaks in self.peak.items():
            for gauge in compress(self.gauges, peaks[self._ok].isnan().any(dim=0).tolist()):
                yield f"{name} has no value at {gauge}. Does that lie in a wall?"
        for name, times in self.peak_time.items():
            for gauge, count in zip(self.gauges, (times == final_time).sum(dim=0).tolist(), strict=True):
                if count:
                    place = gauge if self._request.gauges else "its highest"
                    yield f"{name} was still rising at the end, at {place} in {_samples(count)}: it may peak later"
        for row, (kind, name, *_) in enumerate(self._request.measures):
            if kind == "peak_time" and (is_rising := self._on_maps.holds(row, final_time)).any():
                cells = f"{int(is_rising.sum()):,} of the maps' {len(is_rising):,} cells"
                yield f"{name} was still rising at the end, in {cells}: it may peak later"
        if self.arrival is not None and self._ok.any() and self.arrival.isnan().all():
            yield f"no change of {self._request.arrival:g} arrived. For a smaller wave, give a smaller arrival"


def _key(fraction: float) -> str:
    """As `p05` for 0.05, and `p99_9` for 0.999."""
    return "p" + "0" * (fraction < 0.1) + in_a_name(100 * fraction)


def _digits(record: Record, quantiles: dict[str, str]) -> int:
    """Enough to show the spread of a level that is far above its datum."""
    spread = np.ptp([record[key] or 0.0 for key in quantiles])
    return int(np.clip(3 + np.log10(abs(record["mean"]) / spread + 1), 4, 9)) if spread else 7


def _nan_if_never(values: Tensor) -> Tensor:
    return values.where(~values.isinf(), torch.nan)


def _samples(count: int) -> str:
    return f"{count:,} sample" + "s" * (count != 1)
