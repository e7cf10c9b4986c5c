"""Which peaks a user asks for, and the measures that follow from that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

from torchdg.errors import InputError
from torchdg.limits import check_finite, check_number
from torchdg.places import Gauges, gauges_of
from torchdg.problems.base import Problem
from torchdg.problems.legends import legend_of
from torchdg.problems.readings import check_quantity, known_fields
from torchdg.writers.data import Legend

WET = 1e-3
"""In metres. Where the water was never deeper, the land stayed dry."""

_ARRIVAL = 0.01  # m

Numbers = float | Sequence[float]


@dataclass(frozen=True)
class Track:
    """Peaks, their times and arrival times, for a solve to note at every step.

    Args:
        quantities: Variables, fields or derived quantities. By default the water's `level`, or the first variable.
        gauges: Places and names of the case's gauges, or a dict of places by name. By default all of the case's.
        maps: Whether to sum up the ensemble at every cell's centre, too.
        thresholds: Values whose chance of being passed is wanted: the first quantity's, or a dict by quantity.
        arrival: The change in the first quantity, either way, that counts as one. By default 0.01, if it is in metres.
        quantiles: Each from 0 to 1.
        deviation: Whether peaks and thresholds count from the steady state.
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
    """One number for each place and sample. That of `above` and `wet` is 0 or 1, and its mean is a chance."""

    kind: Literal["peak", "peak_time", "arrival", "above", "wet"]
    quantity: str
    threshold: float | None = None

    @property
    def is_event(self) -> bool:
        return self.kind in ("above", "wet")

    @property
    def name(self) -> str:
        if self.kind == "above":
            return f"{self.quantity}_above_{in_a_name(self.threshold or 0.0)}"
        return f"{self.kind}_{self.quantity}" if self.kind.startswith("peak") else self.kind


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
        self.may_be_dry = problem.own_scheme is not None

        thresholds = track.thresholds if isinstance(track.thresholds, Mapping) else {first: track.thresholds}
        self.measures = [m for name in self.quantities for m in (Measure("peak", name), Measure("peak_time", name))]
        self.measures += [Measure("arrival", first, self.arrival)] * (self.arrival is not None)
        for name, values in thresholds.items():
            self.measures += [Measure("above", name, value) for value in _numbers("a threshold", values)]
        self.measures += [Measure("wet", "h")] * self.may_be_dry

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
            "wet": "under water",
        }[measure.kind]


def usual_quantity(problem: Problem) -> str:
    return "level" if "level" in known_fields(problem) else problem.equation.variables[0]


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
