"""What each generated Triton kernel begins with. This file is copied, not imported."""

import triton
import triton.language as tl
from triton.language.extra import libdevice  # noqa: F401


@triton.jit
def search(tables: tl.tensor, table: tl.constexpr, x: tl.tensor, or_equal: tl.constexpr) -> tl.tensor:
    """`tables` begins with the start and the length of each table."""
    knots = tables + tl.load(tables + 2 * table).to(tl.int64)
    low = tl.zeros(x.shape, tl.int64)
    high = low + tl.load(tables + 2 * table + 1).to(tl.int64)
    while tl.max(high - low) > 0:
        middle, is_open = (low + high) // 2, low < high
        knot = tl.load(knots + middle, is_open, 0.0)
        is_past = (knot > x) if or_equal else (knot >= x)
        high = tl.where(is_open & is_past, middle, high)
        low = tl.where(is_open & ~is_past, middle + 1, low)
    return low.to(tl.float64)


@triton.jit
def look_up(tables: tl.tensor, table: tl.constexpr, index: tl.tensor) -> tl.tensor:
    """An index out of range gives NaN, and so a status."""
    start, length = tl.load(tables + 2 * table), tl.load(tables + 2 * table + 1)
    index = tl.where(index < 0, index + length, index)
    is_inside = (index >= 0) & (index < length)
    return tl.load(tables + tl.where(is_inside, start + index, 0).to(tl.int64), is_inside, float("nan"))
