"""What the writers are given."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Line = Float[np.ndarray, " point"]
PerSample = Float[np.ndarray, " sample"]


class GriddedSolution(NamedTuple):
    problem: str
    parameters: dict[str, PerSample]
    axes: dict[str, Line]
    times: Float[np.ndarray, " time"]
    variables: dict[str, Float[np.ndarray, "sample time *point"]]
    status: Int[np.ndarray, " sample"]
    time_reached: PerSample
    extras: dict[str, Float[np.ndarray, "..."]]
    """Each has the shape of a variable; or, if it depends on the place alone, that of the grid."""
    start: datetime | None
    crs: str | None
    totals: dict[str, Float[np.ndarray, "sample time"]]


class SampledGains(NamedTuple):
    """`gains` is by basis, degree and variable. So is `is_lower_bound`, if the reference was computed."""

    problem: str
    parameters: dict[str, PerSample]
    gains: dict[tuple[str, int, str], PerSample]
    is_lower_bound: dict[tuple[str, int, str], Bool[np.ndarray, " sample"]]
