"""The box of parameters μ."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.equations.point import AXES, Point
from torchdg.errors import InputError, unknown_name
from torchdg.limits import MAX_SAMPLES, MAX_SEED, check_choice, check_integer
from torchdg.problems.distributions import Distribution

Samples = Float[Tensor, "sample parameter"]

SAMPLINGS = ("random", "sobol", "latin")


class ParameterBox:
    """Named parameters: `ParameterBox(alpha=(0.5, 1), beta=2, gamma=Normal(1.4, 0.01))`.

    Each is a range `(low, high)` in which it is uniform, one number, or a `Normal`, `LogNormal` or `Triangular`.
    """

    def __init__(self, /, **ranges: tuple[float, float] | float | Distribution) -> None:
        if not ranges:
            raise InputError("a ParameterBox needs at least one parameter; a fixed number will do")
        self.ranges = {name: checked_range(name, bounds) for name, bounds in ranges.items()}
        self.distributions = {name: given for name, given in ranges.items() if isinstance(given, Distribution)}
        self.names = tuple(ranges)

    def __repr__(self) -> str:
        given = {**self.ranges, **self.distributions}
        return f"ParameterBox({', '.join(f'{name}={spread}' for name, spread in given.items())})"

    def __len__(self) -> int:
        return len(self.names)

    @property
    def varied(self) -> list[str]:
        """The names of those that are not fixed."""
        return [name for name, (low, high) in self.ranges.items() if low < high]

    def sample(self, count: int, seed: int = 0, sampling: str = "random") -> Samples:
        """By the design `random`, `sobol` or `latin`. But for the last, the first rows do not depend on `count`."""
        count = check_integer("samples", count, 1, MAX_SAMPLES)
        generator = np.random.default_rng(check_integer("seed", seed, 0, MAX_SEED))
        if check_choice("sampling", sampling, SAMPLINGS) == "random":
            fractions = torch.from_numpy(generator.random((count, len(self))))
        else:
            varied = [self.names.index(name) for name in self.varied] or [0]
            fractions = torch.zeros(count, len(self), dtype=torch.float64, device="cpu")
            fractions[:, varied] = _design(sampling, count, len(varied), generator)
        mu = self.from_unit(fractions)
        for name, distribution in self.distributions.items():
            mu[:, self.names.index(name)] = distribution.quantile(fractions[:, self.names.index(name)])
        return mu

    def from_unit(self, fractions: Samples) -> Samples:
        """Map the unit cube evenly onto the box."""
        low, high = self._bounds(fractions)
        return torch.addcmul(low, high - low, fractions)

    def centre(self, /, **values: float) -> Samples:
        """One sample: each parameter's median, but for the `values` given."""
        for name in values.keys() - self.names:
            raise InputError(unknown_name("parameter", name, self.names))
        middles = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}
        half = torch.tensor([0.5], dtype=torch.float64)
        middles |= {name: float(given.quantile(half)) for name, given in self.distributions.items()}
        return self.validate([values.get(name, middle) for name, middle in middles.items()])

    def contains(self, mu: Samples) -> Bool[Tensor, " sample"]:
        low, high = self._bounds(mu)
        return ((mu >= low) & (mu <= high)).all(dim=1)

    def validate(self, mu: Any) -> Samples:
        """`mu` as a float64 tensor [sample, parameter]. One row alone is one sample."""
        try:
            mu = torch.as_tensor(mu, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"mu must be a [sample, parameter] table of numbers, not {mu!r:.60}") from None
        if mu.ndim not in (1, 2) or mu.shape[-1] != len(self) or not mu.numel():
            raise InputError(
                f"mu must have the shape [sample, {len(self)}], with the columns {', '.join(self.names)} "
                f"and at least one row, not {list(mu.shape)}"
            )
        mu = torch.atleast_2d(mu)
        for row, column in (~mu.isfinite()).nonzero()[:1].tolist():
            value = float(mu[row, column].detach())
            raise InputError(f"{self.names[column]} is {value} in sample {row}: give a finite number")
        return mu

    def describe(self, sample: Float[Tensor, " parameter"] | Sequence[float]) -> str:
        values = sample.tolist() if isinstance(sample, Tensor) else sample
        return " ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True))

    def _bounds(self, like: Tensor) -> Float[Tensor, "2 parameter"]:
        return like.new_tensor(list(self.ranges.values())).T


def _design(sampling: str, count: int, size: int, generator: np.random.Generator) -> Samples:
    from scipy.stats import qmc  # SciPy is slow to import

    with warnings.catch_warnings(action="ignore"):  # that Sobol's points are best in powers of two
        return torch.from_numpy(
            (qmc.Sobol if sampling == "sobol" else qmc.LatinHypercube)(size, seed=generator).random(count)
        )


def ensemble(box: ParameterBox, mu: Samples) -> Point:
    """The point that holds a batch of μ, and no coordinates yet."""
    return Point(dict(zip(box.names, mu.T.contiguous(), strict=True)))


def columns(box: ParameterBox, mu: Samples) -> dict[str, Float[np.ndarray, " sample"]]:
    return dict(zip(box.names, mu.detach().cpu().numpy().T, strict=True))


def survey(box: ParameterBox) -> Samples:
    """A few fixed samples that span the box: its centre, corners and some inner points."""
    corners = itertools.islice(itertools.product((0.0, 1.0), repeat=len(box)), 16)
    return torch.cat([box.centre(), box.from_unit(torch.tensor(list(corners)).double()), box.sample(8)])


def checked_range(name: str, bounds: Any) -> tuple[float, float]:
    if name in (*AXES, "t", "replace") or name.startswith("_"):
        raise InputError(f"the parameter name {name!r} is reserved: choose another")
    bounds = bounds.range if isinstance(bounds, Distribution) else bounds
    pair = bounds if isinstance(bounds, Sequence) and not isinstance(bounds, str) else (bounds, bounds)
    try:
        low, high = (math.nan if isinstance(bound, bool | Mapping) else float(bound) for bound in pair)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (math.isfinite(low) and math.isfinite(high) and low <= high):
        raise InputError(f"{name} must be a finite number or a range [low, high], not {bounds!r:.60}")
    return low, high
