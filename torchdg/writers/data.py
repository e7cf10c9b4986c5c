"""What the writers are given."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Line = Float[np.ndarray, " point"]
PerSample = Float[np.ndarray, " sample"]


class Legend(NamedTuple):
    """What is known of some names: their meaning in words, and their units. Time is `t` here."""

    long_names: Mapping[str, str]
    units: Mapping[str, str]

    def label(self, name: str, text: str | None = None) -> str:
        return with_unit(text or name, self.units.get(name))


def with_unit(text: str, unit: str | None) -> str:
    return text if unit in (None, "1") else f"{text} ({str(unit).replace('2', '²').replace('3', '³')})"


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
    volumes: dict[str, Float[np.ndarray, "sample time"]]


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
    bed: Float[np.ndarray, "*cell"] | None


class Shown(NamedTuple):
    name: str
    is_deviation: bool
    values: Float[np.ndarray, "sample time *point"]


class Picture(NamedTuple):
    """Of the samples that did not fail: on the grid of `axes`, or at the `gauges`. Water has a `bed` and a `depth`."""

    title: str
    legend: Legend
    axes: dict[str, Line]
    gauges: list[str]
    times: Float[np.ndarray, " time"]
    shown: list[Shown]
    bed: Float[np.ndarray, "*point"] | None
    depth: Float[np.ndarray, "sample time *point"] | None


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
