"""Size limits, set well above real use, and the checks of plain arguments."""

import math
import operator
from collections.abc import Collection
from numbers import Real
from typing import Any

from torchdg.errors import InputError, unknown_name

MAX_DEGREE = 12
MAX_NODES = 64  # per cell and axis
MAX_CELLS = 4_000_000
MAX_PIXELS = 25_000_000
MAX_SAMPLES = 100_000_000
MAX_STARTS = 10_000
MAX_STEPS = 10_000_000
MAX_SNAPSHOTS = 100_000
MAX_SEED = 2**63 - 1
MAX_TABLE_BYTES = 256 * 2**20
MAX_RASTER_BYTES = 2**30
MAX_CASE_BYTES = 2**20
MAX_WEIGHT_FILE_BYTES = 256 * 2**20
MAX_WORKING_BYTES = 32 * 10**9  # of one sample's working set, or of the results of one call


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return number


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        bound = "zero or more" if allow_zero else "above zero"
        raise InputError(f"{name} must be a finite number, {bound}, not {value!r}")
    return number


def check_finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r:.60}")
    return float(value)


def check_choice(kind: str, name: Any, valid: Collection[str]) -> str:
    if not isinstance(name, str) or name not in valid:
        raise InputError(unknown_name(kind, name, valid))
    return name


def check_bytes(what: str, size: float, fix: str) -> None:
    if size > MAX_WORKING_BYTES:
        limit = MAX_WORKING_BYTES / 1e9
        raise InputError(f"{what} would take about {size / 1e9:,.0f} GB, past the limit of {limit:.0f} GB: {fix}")
