"""How a parameter is spread, if not evenly. Each has a finite range, on which priors are trained and meshes judged."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.errors import InputError
from torchdg.limits import check_finite, check_number

Column = Float[Tensor, " sample"]

_TAILS = 4.0  # standard deviations: beyond them lies 6e-5 of a normal distribution


class Distribution:
    @property
    def range(self) -> tuple[float, float]:
        raise NotImplementedError

    def quantile(self, fractions: Column) -> Column:
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Distribution):
    """With this mean and standard deviation. It is cut off at `low` and `high`, or else four deviations out."""

    mean: float
    sd: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        mean, sd = check_finite("mean", self.mean), check_number("sd", self.sd)
        for name, limit in (("low", self.low), ("high", self.high)):
            if limit is not None:
                check_finite(name, limit)
        low, high = self.range
        if not max(low, mean - _TAILS * sd) < min(high, mean + _TAILS * sd):
            raise InputError(f"low must be below high, and the two within reach of the mean, not in {self}")

    @property
    def range(self) -> tuple[float, float]:
        low = self.mean - _TAILS * self.sd if self.low is None else self.low
        return float(low), float(self.mean + _TAILS * self.sd if self.high is None else self.high)

    def quantile(self, fractions: Column) -> Column:
        low, high = map(NormalDist(self.mean, self.sd).cdf, self.range)
        return (self.mean + self.sd * torch.special.ndtri(low + (high - low) * fractions)).clamp(*self.range)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """Its logarithm is normal, about that of the `median`, with the deviation `sigma`. It is cut off as `Normal` is."""

    median: float
    sigma: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if check_number("sigma", self.sigma) > 100:
            raise InputError(f"sigma is the deviation of the logarithm, such as 0.2, not {self.sigma:g}")
        self._logarithm()

    @property
    def range(self) -> tuple[float, float]:
        low, high = map(math.exp, self._logarithm().range)
        return float(self.low or low), float(self.high or high)

    def quantile(self, fractions: Column) -> Column:
        return self._logarithm().quantile(fractions).exp().clamp(*self.range)

    def _logarithm(self) -> Normal:
        limits = {"low": self.low, "high": self.high}
        logs = {name: math.log(check_number(name, value)) for name, value in limits.items() if value is not None}
        return Normal(math.log(check_number("median", self.median)), self.sigma, **logs)


@dataclass(frozen=True)
class Triangular(Distribution):
    """Its density rises in a straight line from `low` to the `mode`, and falls to `high`."""

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        low, mode, high = (check_finite(name, getattr(self, name)) for name in ("low", "mode", "high"))
        if not (low <= mode <= high and low < high):
            raise InputError(f"low, mode and high must rise in that order, not {low:g}, {mode:g} and {high:g}")

    @property
    def range(self) -> tuple[float, float]:
        return float(self.low), float(self.high)

    def quantile(self, fractions: Column) -> Column:
        width, rising = self.high - self.low, self.mode - self.low
        below = self.low + (fractions * width * rising).sqrt()
        return torch.where(
            fractions * width < rising, below, self.high - ((1 - fractions) * width * (width - rising)).sqrt()
        )
