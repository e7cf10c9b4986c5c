"""What the writers are given, and the hooks by which a model says how its results are presented."""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    from matplotlib.axes import Axes
Line = Float[np.ndarray, " point"]
PerSample = Float[np.ndarray, " sample"]
Corners = tuple[Float[np.ndarray, "xi eta"], Float[np.ndarray, "xi eta"]]
"""x and y at the corners of the cells of a curved grid."""
Positions = Mapping[str, Float[np.ndarray, "*sample xi eta"]]
"""x and y at the points of one."""


class Legend(NamedTuple):
    """What is known of some names: their meaning in words, and their units. Time is `t` here."""

    long_names: Mapping[str, str]
    units: Mapping[str, str]
    dimension: int

    def label(self, name: str, text: str | None = None) -> str:
        return with_unit(text or name, self.units.get(name))


def with_unit(text: str, unit: str | None) -> str:
    return text if unit in (None, "1") else f"{text} ({str(unit).replace('2', '²').replace('3', '³')})"


class Array(NamedTuple):
    axes: tuple[str, ...]
    values: np.ndarray
    long_name: str
    units: str | None = None
    more: Mapping[str, object] = {}


class Backdrop:
    """What a model draws beneath its figures. This one draws nothing."""

    colours = "viridis"
    """Of a map of values that have one sign."""
    panels = 0
    """How many it takes for itself, before the profiles of a 1D solution."""

    def is_blank(self) -> Bool[np.ndarray, "time *point"] | bool:
        """Where a map shows no values."""
        return False

    def under_map(self, panel: "Axes", x: Line, y: Line) -> None: ...

    def under_curve(self, panel: "Axes", x: Line, subject: str) -> None: ...

    def beside_profiles(self, panels: Sequence["Axes"], picture: "Picture", moments: list[int]) -> None: ...


class Coverage(NamedTuple):
    """Of a medium that may be absent from a place. It is there while its `quantity` is above `least`."""

    quantity: str
    least: float
    name: str
    """Of the event that it was ever there; and next, the same in words."""
    words: str
    bare: tuple[str, ...]
    """Quantities that have a value where it is absent, which is no peak and passes no threshold."""


class Presentation:
    """How the results of an equation are tracked and drawn by default."""

    # Any problem's `output_fields` may use these two names, with the meaning that the manual gives them.
    tracked: Sequence[str] = ("level",)
    mapped: Mapping[str, str] = {"bed": "height of the bed"}
    coverage: Coverage | None = None

    def shown(
        self, variables: Sequence[str], fields: Collection[str], dimension: int, at_gauges: bool, deviation: bool
    ) -> list[tuple[str, bool]]:
        """Each quantity that a plot shows, and whether it is its deviation from the steady state."""
        return [(name, deviation) for name in variables]

    def backdrop(self, fields: Collection[str], values: Callable[[str], np.ndarray]) -> Backdrop:
        """Of a solution. `values` gives any quantity as [sample, time, *point]."""
        return Backdrop()

    def peaks_backdrop(self, fields: Mapping[str, Float[np.ndarray, "*cell"]]) -> Backdrop:
        """Of maps of peaks, from their `mapped` fields."""
        return Backdrop()


class GriddedSolution(NamedTuple):
    legend: Legend
    problem: str
    parameters: dict[str, PerSample]
    axes: dict[str, Line]
    times: Float[np.ndarray, " time"]
    fields: dict[str, Float[np.ndarray, "..."]]
    """The variables come first. Each is [sample, time, *point]; or, if it depends on the place alone, [*point]."""
    status: Int[np.ndarray, " sample"]
    time_reached: PerSample
    start: datetime | None
    crs: str | None
    balance: dict[str, Array]
    positions: Positions = {}  # noqa: RUF012


class Histories(NamedTuple):
    """At some gauges. `coordinates` are by axis, and `start` is the date at time zero."""

    names: list[str]
    coordinates: dict[str, Float[np.ndarray, " gauge"]]
    times: Float[np.ndarray, " time"]
    values: dict[str, Float[np.ndarray, "sample time gauge"]]
    parameters: dict[str, PerSample]
    time_reached: PerSample
    start: datetime | None


class Layer(NamedTuple):
    """One map. `kind` is that of its measure; `subject` and `statistic` are in words."""

    name: str
    kind: str
    subject: str
    statistic: str
    unit: str | None
    values: Float[np.ndarray, "*cell"]


class PeakMaps(NamedTuple):
    """`axes` are the cells' centres, and `edges` their edges."""

    problem: str
    title: str
    legend: Legend
    axes: dict[str, Line]
    edges: list[Line]
    crs: str | None
    samples: int
    layers: list[Layer]
    fields: dict[str, Float[np.ndarray, "*cell"]]
    presentation: Presentation
    positions: Positions = {}  # noqa: RUF012
    corners: Corners | None = None


class Shown(NamedTuple):
    name: str
    is_deviation: bool
    values: Float[np.ndarray, "sample time *point"]


class Picture(NamedTuple):
    """Of the samples that did not fail: on the grid of `axes`, or at the `gauges`."""

    title: str
    legend: Legend
    axes: dict[str, Line]
    gauges: list[str]
    times: Float[np.ndarray, " time"]
    shown: list[Shown]
    backdrop: Backdrop
    corners: Corners | None = None


class FitPicture(NamedTuple):
    """The fitted `curves`; and each reading's quantity and gauge, by number, and its time, value and misfit."""

    title: str
    legend: Legend
    quantities: list[str]
    gauges: list[str]
    times: Float[np.ndarray, " time"]
    curves: Float[np.ndarray, "quantity time gauge"]
    quantity_of: Int[np.ndarray, " reading"]
    gauge_of: Int[np.ndarray, " reading"]
    time_of: Float[np.ndarray, " reading"]
    readings: Float[np.ndarray, " reading"]
    misfits: Float[np.ndarray, " reading"]


class SampledGains(NamedTuple):
    """`gains` is by basis, degree and variable. So is `is_lower_bound`, if the reference was computed."""

    legend: Legend
    problem: str
    parameters: dict[str, PerSample]
    gains: dict[tuple[str, int, str], PerSample]
    is_lower_bound: dict[tuple[str, int, str], Bool[np.ndarray, " sample"]]
