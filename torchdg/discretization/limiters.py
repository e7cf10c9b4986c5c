"""Limiters. Each scales a cell's deviation from the prior, and conserves wherever the basis does.

A steady state has almost no deviation and is far from dry, so they leave it alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdg.discretization.assembled import Assembled, Coefficients
from torchdg.discretization.bases import Load, Multiplicative
from torchdg.discretization.boundaries import Periodic
from torchdg.discretization.operator import Operator
from torchdg.stencil import Dense, Face, PerSample, cut, end_of, padded, stored

LIMITERS = ("shock", "positivity")

# The share of its value at the cell's mean state that the positivity limiter leaves a quantity. A depth far
# below it would give a huge velocity Q/h, and so a tiny time step.
_POSITIVE_FLOOR = 0.25


class Limiter:
    def __init__(self, operator: Operator, kinds: Sequence[str]) -> None:
        self.operator, self.element = operator, operator.element
        self.kinds = kinds if self.element.degree else ()

    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """`threshold` is the TVB constant M: an overshoot of up to M·Δx² is a smooth extremum, and is kept."""
        if "shock" in self.kinds:
            c = self._tame_shocks(stored(c), data, threshold)
        if "positivity" in self.kinds:
            c = self._keep_positive(stored(c), data)
        return c

    def _tame_shocks(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """Cockburn and Shu's minmod limiter."""
        variables = list(enumerate(self.operator.split(c)))
        means = stored(torch.cat([self._mean_deviation(index, modes, data) for index, modes in variables]))
        bounds = [stored(self._slope_bound(means, axis)) for axis in range(self.element.dimension)]
        slacks = [threshold / inverse_width**2 for inverse_width in data.inverse_widths]
        return torch.cat([
            self._tame(index, modes, means[index, None], [bound[index, None] for bound in bounds], slacks, data)
            for index, modes in variables
        ])  # fmt: skip

    def _mean_deviation(self, index: int, c: Dense, data: Assembled) -> Dense:
        space = self.operator.spaces[index]
        if not isinstance(space, Multiplicative):
            return c[:1]
        return self.element.mean @ space.deviation(c, self.element.values, data.prior(index, None))

    def _slope_bound(self, means: Dense, axis: int) -> Dense:
        """The minmod of the jumps to both neighbours' means. Past a boundary, the inner trend goes on."""
        first, last = end_of(means, (axis, 0)), end_of(means, (axis, 1))
        if isinstance(self.operator.boundaries[axis, 0], Periodic):
            row = padded(means, axis, before=last, after=first)
        else:
            row = padded(means, axis, 2 * first - cut(means, axis, 1, 2), 2 * last - cut(means, axis, -2, -1))
        return _minmod(means - cut(row, axis, None, -2), cut(row, axis, 2, None) - means)

    def _tame(
        self, index: int, c: Dense, mean: Dense, bounds: Sequence[Dense], slacks: Sequence[Dense], data: Assembled
    ) -> Dense:
        """A cell whose face values overshoot keeps only its limited slopes."""
        element, space, prior = self.element, self.operator.spaces[index], data.prior(index, None)

        def allowed_share(modes: Dense, face: Face) -> Dense:
            """Of the deviation's change along the axis, between the cell's mean and a face."""
            axis, side = face
            on_face = element.face_mean @ space.deviation(modes, element.traces[face], data.prior(index, face))
            return _allowed_share(on_face if side else -on_face, bounds[axis], slacks[axis])

        # The first coefficient that alone has the deviation's mean.
        level = mean / (element.mean @ prior) if prior is not None and isinstance(space, Multiplicative) else mean
        excess = torch.cat([c[:1] - level, c[1:]])
        shares = torch.cat([allowed_share(excess, face) for face in element.faces])
        smooth = (shares == 1).all(dim=0, keepdim=True).to(c.dtype)
        kept = [smooth] * element.modes
        for axis, linear in enumerate(element.linear_modes):
            slope = torch.cat([c[mode, None] * float(mode == linear) for mode in range(element.modes)])
            kept[linear] = torch.maximum(smooth, allowed_share(slope, (axis, 1)))
        return torch.cat([level + excess[:1] * smooth, c[1:] * torch.cat(kept[1:])])

    def _keep_positive(self, c: Coefficients, data: Assembled) -> Coefficients:
        """Zhang and Shu's scaling. One factor serves all variables, since the quantities mix them."""
        places: list[Face | None] = [None] if self.element.rule.has_end_nodes else [None, *self.element.faces]

        def quantities(c: Coefficients) -> list[Dense]:
            by_place = [self.operator.positive(c, data, place) for place in places]
            return [torch.cat(values) for values in zip(*by_place, strict=True)]

        target = torch.cat([self._mean_state(i, modes, data) for i, modes in enumerate(self.operator.split(c))])
        # One quantity at a time: a later one is concave only where the earlier ones are positive.
        for index, at_mean in enumerate(quantities(target)):
            c = target.lerp(c, _positive_share(quantities(c)[index], at_mean).amin(dim=0, keepdim=True))
        return c

    def _mean_state(self, index: int, c: Dense, data: Assembled) -> Dense:
        """The projection of the cell's mean. A flat deviation would not do: the prior's slope may empty a node."""
        space, prior = self.operator.spaces[index], data.priors[index]
        if prior is None:
            return torch.cat([c[:1], torch.zeros_like(c[1:])])
        mean = self.element.mean @ space.values(c, self.element.values, prior.nodes)
        return space.solve(Load(mean - prior.nodes), prior)


def _share(wanted: Tensor, room: Tensor) -> Tensor:
    """min(1, room/wanted), with a finite gradient everywhere."""
    over = wanted > room
    return torch.where(over, room / torch.where(over, wanted, 1.0), 1.0)


def _minmod(first: Tensor, second: Tensor) -> Tensor:
    return torch.minimum(first, second).relu() - (-torch.maximum(first, second)).relu()


def _allowed_share(change: Tensor, bound: Tensor, slack: Tensor) -> Tensor:
    """How much of a change has the bound's sign and at most its size, or is within the slack."""
    return _share(change.abs(), torch.maximum(torch.where(change > 0, bound, -bound), slack))


def _positive_share(value: Tensor, at_mean: Tensor) -> Tensor:
    return _share(at_mean - value, (1 - _POSITIVE_FLOOR) * at_mean.relu())
