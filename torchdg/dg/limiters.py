"""The interface of a limiter, and the positivity-preserving one.

A limiter acts on each cell's deviation from the prior, and conserves wherever the basis does. A steady state has almost
no deviation, so it is left alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.bases import Load, Multiplicative
from torchdg.dg.operator import Operator
from torchdg.equations.point import State
from torchdg.errors import InputError
from torchdg.stencil import Dense, Face, PerSample, cut, end_of, padded

# The fraction of its value at the cell's mean state that the positivity limiter leaves a quantity. A density far
# below it would give a huge velocity, and so a tiny time step.
_POSITIVE_FLOOR = 0.25  # empirical: Zhang and Shu's own floor is near round-off


class Stencil:
    """What a `Limiter` may know of the cells and their neighbours. The solver makes it.

    Attributes:
        degrees: For each mode, its degree along each axis. The first mode is the mean.
        widths: By axis, the cells' widths, which broadcast against [1, *cell, sample].
    """

    def __init__(self, operator: Operator, data: Assembled) -> None:
        self._operator, self.degrees = operator, operator.element.exponents
        self.widths = tuple(1 / inverse for inverse in data.inverse_widths)

    def neighbours(self, values: Dense, axis: int) -> tuple[Dense, Dense]:
        """What the cells before and after each one have. Beyond a boundary that is not periodic, it is the cell's own.

        Args:
            values: [entry, *cell, sample].
            axis: 0 for x, and 1 for y.

        Returns:
            Two tensors of the same shape.
        """
        first, last = end_of(values, (axis, 0)), end_of(values, (axis, 1))
        row = padded(values, axis, *((last, first) if self._operator.is_periodic(axis) else (first, last)))
        return cut(row, axis, None, -2), cut(row, axis, 2, None)

    def values(self, modes: Dense) -> Dense:
        """A polynomial's values at points that bound those at the quadrature nodes and on the faces.

        Args:
            modes: [mode, *cell, sample].

        Returns:
            [point, *cell, sample].
        """
        return self._operator.element.everywhere @ modes


class Limiter(ABC):
    """A limiter of your own. Give it to `Solver` among its `limiters`.

    It acts after every Runge–Kutta stage, after `shock` or `front` and before `positivity`. The solver keeps each
    cell's mean whatever the limiter returns, so it cannot break conservation.
    """

    @abstractmethod
    def __call__(self, modes: State, stencil: Stencil) -> Sequence[Dense]:
        """The limited state.

        Args:
            modes: For each variable, its deviation from the prior, as coefficients [mode, *cell, sample] of
                orthonormal Legendre polynomials.
            stencil: The cells, and access to their neighbours.

        Returns:
            New coefficients in the same form.
        """


class StageLimiter(ABC):
    """A limiter as the scheme applies it, to the coefficients of any basis."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.element = operator, operator.element

    @abstractmethod
    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """`threshold` is the TVB constant M: an overshoot of up to M·Δx² is a smooth extremum, and is kept."""

    def _level(self, index: int, c: Dense, data: Assembled) -> Dense:
        """The first coefficient that alone has the deviation's mean."""
        mean, prior, capacity = self.operator.mean_deviation(index, c, data), data.priors[index], data.capacities[index]
        if prior is None or not isinstance(self.operator.spaces[index], Multiplicative):
            return mean
        return mean / (self.element.mean @ prior.nodes if capacity is None else capacity.mode_means[:1])

    def _to_legendre(self, index: int, c: Dense, data: Assembled) -> Dense:
        element, space = self.element, self.operator.spaces[index]
        if not isinstance(space, Multiplicative):
            return c
        return element.moments @ space.deviation(c, element.values, data.prior(index, None))

    def _from_legendre(self, index: int, modes: Dense, data: Assembled) -> Dense:
        if not isinstance(space := self.operator.spaces[index], Multiplicative):
            return modes
        return space.solve(Load(self.element.values @ modes), data.priors[index])


class UserLimiter(StageLimiter):
    def __init__(self, operator: Operator, limiter: Limiter) -> None:
        super().__init__(operator)
        self.limiter = limiter

    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        before = tuple(self._to_legendre(index, modes, data) for index, modes in enumerate(self.operator.split(c)))
        after = self.limiter(tuple(map(torch.clone, before)), Stencil(self.operator, data))
        if isinstance(after, Tensor) or [modes.shape for modes in after] != [modes.shape for modes in before]:
            name = type(self.limiter).__name__
            raise InputError(f"{name} must return a tuple with the modes of each variable, in the shape that they had")
        changes = []
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            change = self._from_legendre(index, torch.cat([torch.zeros_like(old[:1]), (new - old)[1:]]), data)
            changes += [change[:1] - self._level(index, change, data), change[1:]]
        return c + torch.cat(changes)


class PositivityLimiter(StageLimiter):
    """The scaling limiter of Zhang and Shu (2010), doi:10.1016/j.jcp.2010.08.016."""

    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """One factor serves all variables, since the quantities mix them."""
        places: list[Face | None] = [None] if self.element.rule.has_end_nodes else [None, *self.element.faces]

        def quantities(c: Coefficients) -> list[Dense]:
            by_place = [self.operator.positive(c, data, place) for place in places]
            return [torch.cat(values) for values in zip(*by_place, strict=True)]

        variables = list(enumerate(self.operator.split(c)))
        target = torch.cat([self._mean_state(index, modes, data) for index, modes in variables])
        flat = torch.cat([self._flat(index, modes, data) for index, modes in variables])
        # One quantity at a time: a later one is concave only where the earlier ones are positive.
        columns = zip(quantities(target), quantities(flat), quantities(torch.zeros_like(c)), strict=True)
        for index, (at_mean, at_flat, at_prior) in enumerate(columns):
            # Where the prior itself dips, as a density does in a cavity, the floor dips with it.
            dip = torch.where(at_prior > 0, torch.maximum(at_flat, _POSITIVE_FLOOR * at_prior), at_mean)
            floor = _POSITIVE_FLOOR * torch.minimum(dip, at_mean)
            fraction = fraction_within(at_mean - quantities(c)[index], (at_mean - floor).relu())
            c = target.lerp(c, fraction.amin(dim=0, keepdim=True))
        return c

    def _flat(self, index: int, c: Dense, data: Assembled) -> Dense:
        """The prior, and the mean deviation."""
        return torch.cat([self._level(index, c, data), torch.zeros_like(c[1:])])

    def _mean_state(self, index: int, c: Dense, data: Assembled) -> Dense:
        """The projection of the cell's mean. A flat deviation would not do: the prior's slope may empty a node."""
        space, prior = self.operator.spaces[index], data.priors[index]
        if prior is None:
            return self._flat(index, c, data)
        u, capacity = space.values(c, self.element.values, prior.nodes), data.capacities[index]
        if capacity is None:
            return space.solve(Load(self.element.mean @ u - prior.nodes), prior)
        mean = (self.element.mean @ (capacity.nodes * u)) / (self.element.mean @ capacity.nodes)
        return self.operator.solve(index, Load(capacity.nodes * (mean - prior.nodes)), data)


def fraction_within(wanted: Tensor, room: Tensor) -> Tensor:
    """min(1, room/wanted), with a finite gradient everywhere."""
    over = wanted > room
    # Ahead of a front, values fall to subnormal numbers, whose reciprocals in the gradient would overflow.
    least = torch.finfo(wanted.dtype).tiny / torch.finfo(wanted.dtype).eps
    return torch.where(over, room / torch.where(over, wanted, 1.0).clamp(min=least), 1.0)
