"""Means and quantiles at many places, over any number of samples, in a bounded memory."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

_SHRINKING = 2 / 3  # the room of each level, beside that of the next; the ratio of Karnin, Lang and Liberty


class QuantileSketch:
    """An infinite value stands for what never came. Means leave it out, and in quantiles it is above all others.

    The first `ranked` rows have quantiles. They are exact up to `capacity` samples. Beyond that they come from the
    sketch of Karnin, Lang and Liberty (2016), doi:10.1109/FOCS.2016.17: a full level is sorted, and every other value
    moves up, to count for two.
    """

    def __init__(self, rows: int, ranked: int, places: int, capacity: int) -> None:
        self.count, self._capacity = 0, capacity
        self._sums, self._finite = (torch.zeros(rows, places, dtype=torch.float64) for _ in range(2))
        self._levels = [torch.zeros(ranked, places, 0, dtype=torch.float64)]
        self._halvings = [0]

    @property
    def mean(self) -> Float[Tensor, "row place"]:
        return self._sums / self._finite

    @property
    def finite_fraction(self) -> Float[Tensor, "row place"]:
        return self._finite / self.count

    def add(self, values: Float[Tensor, "row place sample"]) -> None:
        is_finite = values.isfinite()
        self.count += values.shape[-1]
        self._sums += torch.where(is_finite, values, 0.0).sum(dim=-1)
        self._finite += is_finite.sum(dim=-1)
        self._put(0, values[: len(self._levels[0])])
        self._fit()

    def merge(self, other: "QuantileSketch") -> None:
        self.count += other.count
        self._sums += other._sums
        self._finite += other._finite
        for level, values in enumerate(other._levels):
            self._put(level, values)
        self._fit()

    def quantiles(self, row: int, fractions: list[float]) -> Float[Tensor, "fraction place"]:
        """Between two ranks they are linear, as NumPy's. One is infinite if too few of the values came."""
        if not self.count:
            return self._sums.new_full((len(fractions), self._sums.shape[1]), math.nan)
        values, order = torch.cat([level[row] for level in self._levels], dim=-1).sort(dim=-1)
        weights = torch.cat([torch.full(level.shape[-1:], 2.0**n) for n, level in enumerate(self._levels)]).double()
        reached = weights[order].cumsum(dim=-1)
        ranks = (reached.new_tensor(fractions) * (self.count - 1)).expand(len(values), -1)
        low, high = (
            values.gather(1, torch.searchsorted(reached, r, right=True)) for r in (ranks.floor(), ranks.ceil())
        )
        has_come = reached.new_tensor(fractions) <= self.finite_fraction[row, :, None]
        return torch.where(high.isinf(), low.where(has_come, high), low.lerp(high, ranks.frac())).T

    def holds(self, row: int, value: float) -> Bool[Tensor, " place"]:
        """Whether any sample has this very value. Beyond the capacity, a rare one may have been dropped."""
        return torch.stack([(level[row] == value).any(dim=-1) for level in self._levels]).any(dim=0)

    def _put(self, level: int, values: Float[Tensor, "row place sample"]) -> None:
        if level == len(self._levels):
            self._levels.append(values.clone())
            self._halvings.append(0)
        else:
            self._levels[level] = torch.cat([self._levels[level], values], dim=-1)

    def _fit(self) -> None:
        while sum(sizes := [values.shape[-1] for values in self._levels]) > self._capacity:
            fullness = [size * (size > 1) * _SHRINKING**level for level, size in enumerate(sizes)]
            self._halve(fullness.index(max(fullness)))

    def _halve(self, level: int) -> None:
        values = self._levels[level]
        odd_one = values.shape[-1] % 2
        # The lower and the higher of each pair take turns, so that their errors cancel.
        self._halvings[level] += 1
        self._put(level + 1, values[..., odd_one:].sort(dim=-1).values[..., self._halvings[level] % 2 :: 2])
        self._levels[level] = values[..., :odd_one].clone()
