"""Limiters. Each scales a cell's deviation from the prior, and conserves wherever the basis does.

A steady state has almost no deviation and is far from dry, so they leave it alone.
"""

from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchdg.discretization.bases import Load
from torchdg.discretization.blocks import Block, each, fold, join, stored
from torchdg.discretization.boundaries import Periodic
from torchdg.discretization.element import Face
from torchdg.discretization.layout import View, cut, end_of
from torchdg.discretization.operator import Operator

LIMITERS = ("shock", "positivity")

# The share of its value at the cell's mean state that the positivity limiter leaves a quantity. A depth far
# below it would give a huge velocity Q/h, and so a tiny time step.
_POSITIVE_FLOOR = 0.25


class Limiter:
    """`threshold` is the TVB constant M: an overshoot of up to M·Δx² is a smooth extremum, and is kept."""

    def __init__(self, operator: Operator, kinds: Sequence[str], threshold: float) -> None:
        self.operator, self.element = operator, operator.element
        self.kinds = kinds if self.element.degree else ()
        self.threshold = threshold

    def __call__(self, c: Sequence[Block], view: View) -> Sequence[Block]:
        if not self.kinds:
            return c
        if "shock" in self.kinds:
            c = [self._tame(index, block, view) for index, block in enumerate(stored(c))]
        return self._keep_positive(stored(c), view) if "positivity" in self.kinds else c

    def _flat(self, index: int, c: Block, view: View) -> tuple[Block, Block]:
        """The deviation's mean, and the first coefficient that alone has that mean."""
        space, prior = self.operator.spaces[index], view.prior(index, None)
        if not space.tests_with_prior:
            return c[:1], c[:1]
        mean = self.element.mean.apply(space.deviation(c, self.element.values, prior))
        return mean, each(torch.div, mean, self.element.mean.apply(prior))

    def _tame(self, index: int, c: Block, view: View) -> Block:
        """Cockburn and Shu's minmod limiter. A cell whose face values overshoot keeps only its limited slopes."""
        element, (mean, level) = self.element, self._flat(index, c, view)

        def outward(modes: Block, face: Face) -> Block:
            """The change of the deviation along the axis, between the cell's mean and a face."""
            values = self.operator.spaces[index].deviation(modes, element.traces[face], view.prior(index, face))
            return element.face_mean.apply(values) * (2.0 * face[1] - 1)

        excess = join([c[:1] - level, c[1:]])
        shares, slope_shares = [], {}
        for axis in range(element.dimension):
            below, above = (each(partial(self._jump, (axis, side)), mean) for side in (0, 1))
            bound, width = each(_minmod, below * -1.0, above), view[f"inverse_width:{axis}"]
            slack = each(torch.div, view["shock_threshold"], width * width)
            shares += [each(_allowed_share, outward(excess, (axis, side)), bound, slack) for side in (0, 1)]
            linear = element.exponents.index(tuple(int(other == axis) for other in range(element.dimension)))
            slope = join([c[mode : mode + 1] * float(mode == linear) for mode in range(element.modes)])
            slope_shares[linear] = each(_allowed_share, outward(slope, (axis, 1)), bound, slack)
        smooth = each(lambda share: (share == 1).to(share.dtype), fold(torch.minimum, join(shares)))
        kept = [each(torch.maximum, smooth, slope_shares.get(mode, smooth)) for mode in range(1, element.modes)]
        return join([level + excess[:1] * smooth, c[1:] * join(kept)])

    def _jump(self, face: Face, mean: Tensor) -> Tensor:
        """The neighbour's mean less the cell's. Past a boundary, the inner trend goes on."""
        (axis, side), dimension = face, self.element.dimension
        along = axis - dimension - 1
        if isinstance(self.operator.boundaries[face], Periodic) or mean.shape[along] == 1:
            beyond = end_of(mean, (axis, 1 - side), dimension)
        else:
            inner = cut(mean, axis, dimension, -2, -1) if side else cut(mean, axis, dimension, 1, 2)
            beyond = 2 * end_of(mean, face, dimension) - inner
        if side:
            return torch.cat([cut(mean, axis, dimension, 1, None), beyond], dim=along) - mean
        return torch.cat([beyond, cut(mean, axis, dimension, None, -1)], dim=along) - mean

    def _keep_positive(self, c: Sequence[Block], view: View) -> Sequence[Block]:
        """Zhang and Shu's scaling. One factor serves all variables, since the quantities mix them."""
        places: list[Face | None] = [None] if self.element.rule.has_end_nodes else [None, *self.element.faces]

        def quantities(c: Sequence[Block]) -> list[Sequence[Block]]:
            found = (self.operator.positive(self.operator.values(c, view, p), view, p) for p in places)
            return list(zip(*found, strict=True))

        targets = stored([self._mean_state(index, block, view) for index, block in enumerate(c)])
        # One quantity at a time: a later one is concave only where the earlier ones are positive.
        for index, at_mean in enumerate(quantities(targets)):
            c = stored(c) if index else c
            shares = [each(_positive_share, *pair) for pair in zip(quantities(c)[index], at_mean, strict=True)]
            factor = reduce(partial(each, torch.minimum), (fold(torch.minimum, share) for share in shares))
            c = [each(torch.lerp, target, block, factor) for target, block in zip(targets, c, strict=True)]
        return c

    def _mean_state(self, index: int, c: Block, view: View) -> Block:
        """The projection of the cell's mean. A flat deviation would not do: the prior's slope may empty a node."""
        space, prior = self.operator.spaces[index], view.prior(index, None)
        if prior is None:
            return join([c[:1], c[1:] * 0.0])
        mean = self.element.mean.apply(space.values(c, self.element.values, prior))
        return space.solve(Load(each(torch.sub, mean, prior)), view.local(index))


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
