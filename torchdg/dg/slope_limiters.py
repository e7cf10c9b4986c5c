"""The TVB slope limiter of Cockburn and Shu, in characteristic or in conserved variables."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.boundaries import Dirichlet, Periodic
from torchdg.dg.limiters import StageLimiter, fraction_within
from torchdg.equations.base import Equation, local_flux
from torchdg.equations.point import Point, State
from torchdg.stencil import Dense, Face, PerSample, both_sides, cut, end_of, of_each_cell, padded, stored

# These values are empirical. Judge a change to one by tests/dg/test_limiters.py.
# The relative jumps on a face between which the front limiter goes from idle to full. With a switch, a standing shock
# would never settle.
FRONT_JUMPS = (0.01, 0.3)
_FAR = 0.1  # of a variable's size: a smaller deviation from a prior is limited variable by variable
_DIFFERENCE, _LEAST_SIZE = 1e-3, 1e-4  # of a variable's local size, and that of its natural one
_COINCIDENT = 1e-3  # of the fastest wave: speeds so close make one family


class TVBLimiter(StageLimiter):
    """`shock`: the minmod limiter of Cockburn and Shu (1989), doi:10.1090/S0025-5718-1989-0983311-4.

    A system is limited in characteristic variables, as by Cockburn, Lin and Shu (1989),
    doi:10.1016/0021-9991(89)90183-6.
    """

    is_characteristic = True

    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """A jump of the prior is spared while its cell holds it. Once lost, it is a shock like any other."""
        if data.jumps is None:
            return self._limit(c, data, threshold)
        is_held = (data.jumps.slack < torch.inf).any(dim=0, keepdim=True) & ~self.operator.has_lost_jump(c, data)
        return torch.where(is_held, c, self._limit(c + data.jumps.modes, data, threshold) - data.jumps.modes)

    def _limit(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        variables = list(enumerate(self.operator.split(c)))
        means = stored(torch.cat([self.operator.mean_deviation(index, modes, data) for index, modes in variables]))
        slacks = [threshold / inverse_width**2 for inverse_width in data.inverse_widths]
        is_plain = bool(data.sizes) and all(capacity is None for capacity in data.capacities)
        has_prior = any(prior is not None for prior in data.priors)
        has_families = is_plain and len(variables) > 1 and self.is_characteristic
        if has_families and not has_prior:
            return c - self._characteristic_excess(c, means, slacks, data)
        bounds = [stored(_bound(*self._steps(means, axis), data)) for axis in range(self.element.dimension)]
        limited = torch.cat([
            self._limit_variable(index, modes, [bound[index, None] for bound in bounds], slacks, data)
            for index, modes in variables
        ])  # fmt: skip
        if has_families:
            enriched = [index for index, prior in enumerate(data.priors) if prior is not None]
            is_far = torch.cat([means[index, None].abs() > _FAR * data.sizes[index] for index in enriched])
            return torch.where(
                is_far.any(dim=0, keepdim=True), c - self._characteristic_excess(c, means, slacks, data), limited
            )
        if is_plain and len(variables) == 1 and not has_prior:
            return torch.where(threshold > 0, limited, self._within_neighbours(limited, means, data))
        return limited

    def _characteristic_excess(
        self, c: Coefficients, means: Dense, slacks: Sequence[Dense], data: Assembled
    ) -> Coefficients:
        """What limiting in characteristic variables takes off: each family of waves, along each axis, by itself."""
        element = self.element
        # Only the Legendre modes of different variables may be added.
        variables = [self._to_legendre(index, modes, data) for index, modes in enumerate(self.operator.split(c))]
        u = tuple(element.mean @ values for values in self.operator.values(c, data))
        noise = torch.cat([round_off(size) + torch.zeros_like(c[:1]) for size in data.sizes])
        ends, at = element.line_table(np.array([-1.0, 1.0]))[:, 1:].tolist(), data.at_node(element.centre)
        lost, switches = {0: torch.zeros_like(means)}, []
        for axis, slack in enumerate(slacks):
            along, steps = element.modes_along(axis), [stored(step) for step in self._steps(means, axis)]
            changes = tuple(
                torch.cat([*(step[index, None] for step in steps), *(modes[mode, None] for mode in along)])
                for index, modes in enumerate(variables)
            )
            families = by_family(self.operator.equation, changes, u, data.sizes, at, axis)
            # Each of these is [family, variable, *cell, sample].
            backward, forward, *parts = torch.stack([torch.stack(family) for family in families]).unbind(2)
            limits = _bound(backward, forward, data), slack, noise
            low, high = (torch.stack([w * part for w, part in zip(end, parts, strict=True)]).sum(0) for end in ends)
            smooth = (~(_overshoots(-low, *limits) | _overshoots(high, *limits))).to(c.dtype)
            kept = [
                torch.maximum(smooth, allowed_fraction(ends[1][0] * parts[0], *limits)),
                *[smooth] * (len(parts) - 1),
            ]
            lost |= {mode: (part * (1 - k)).sum(dim=0) for mode, part, k in zip(along, parts, kept, strict=True)}
            switches.append(smooth.amin(dim=0).amin(dim=0))
        is_rough, excess = 1 - torch.stack(switches).amin(dim=0), []
        for index, modes in enumerate(variables):
            # A mode that varies along both axes goes if any family overshoots.
            own = torch.stack([lost[m][index] if m in lost else modes[m] * is_rough for m in range(element.modes)])
            excess.append(self._from_legendre(index, own, data))
        return torch.cat(excess)

    def _within_neighbours(self, c: Coefficients, means: Dense, data: Assembled) -> Coefficients:
        """A scalar is scaled into the range of its neighbours' means, so it keeps its bounds at every point.

        This is the limiter of Barth and Jespersen (1989), doi:10.2514/6.1989-366, on Bernstein coefficients.
        """
        steps = []
        for axis in range(self.element.dimension):
            faces = (axis, 0), (axis, 1)
            ghosts = [self._ghost_mean(means, data, face) for face in faces]
            row = padded(means, axis, *ghosts)
            steps += [cut(row, axis, None, -2) - means, cut(row, axis, 2, None) - means]
        room, excess = torch.cat(steps), self.element.bernstein @ torch.cat([0 * means, c[1:]])
        up, down = (
            fraction_within((sign * excess).amax(dim=0, keepdim=True), (sign * room).amax(dim=0, keepdim=True).relu())
            for sign in (1, -1)
        )
        return torch.cat([c[:1], c[1:] * torch.minimum(up, down)])

    def _ghost_mean(self, means: Dense, data: Assembled, face: Face) -> Dense:
        """The mean of the cell across a boundary; or else the boundary's value, or with none, the cell's own mean."""
        boundary = self.operator.boundaries[face]
        if isinstance(boundary, Dirichlet):
            (value,) = self.operator.prescribed(data, data.parameters["t"], face)
            return self.element.face_mean @ value + torch.zeros_like(end_of(means, face))
        return end_of(means, (face[0], 1 - face[1]) if isinstance(boundary, Periodic) else face)

    def _steps(self, means: Dense, axis: int) -> tuple[Dense, Dense]:
        """From the mean of the cell before, and to that of the cell after. Past a boundary, the inner trend goes on."""
        first, last = end_of(means, (axis, 0)), end_of(means, (axis, 1))
        if self.operator.is_periodic(axis):
            row = padded(means, axis, before=last, after=first)
        else:
            row = padded(means, axis, 2 * first - cut(means, axis, 1, 2), 2 * last - cut(means, axis, -2, -1))
        return means - cut(row, axis, None, -2), cut(row, axis, 2, None) - means

    def _limit_variable(
        self, index: int, c: Dense, bounds: Sequence[Dense], slacks: Sequence[Dense], data: Assembled
    ) -> Dense:
        """A cell whose face values overshoot keeps only its limited slopes."""
        element, space, level = self.element, self.operator.spaces[index], self._level(index, c, data)
        noise = round_off(data.sizes[index]) if data.sizes else 0.0

        def fraction_on(modes: Dense, face: Face) -> Dense:
            """Of the deviation's change along the axis, between the cell's mean and a face."""
            axis, side = face
            on_face = element.face_mean @ space.deviation(modes, element.traces[face], data.prior(index, face))
            return allowed_fraction(on_face if side else -on_face, bounds[axis], slacks[axis], noise)

        excess = torch.cat([c[:1] - level, c[1:]])
        fractions = torch.cat([fraction_on(excess, face) for face in element.faces])
        smooth = (fractions == 1).all(dim=0, keepdim=True).to(c.dtype)
        kept = [smooth] * element.modes
        for axis, linear in enumerate(element.linear_modes):
            slope = torch.cat([c[mode, None] * float(mode == linear) for mode in range(element.modes)])
            kept[linear] = torch.maximum(smooth, fraction_on(slope, (axis, 1)))
        higher = c[1:] * torch.cat(kept[1:])
        if data.capacities[index] is None:
            return torch.cat([level + excess[:1] * smooth, higher])
        # Under a weight, a slope has a mean too.
        return torch.cat([level - self._level(index, torch.cat([0 * level, higher]), data), higher])


class FrontLimiter(TVBLimiter):
    """`front`: the same in conserved variables, blended in by a troubled-cell indicator that reads jumps on faces."""

    is_characteristic = False

    def __call__(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        return c.lerp(super().__call__(c, data, threshold), self._indicator(c, data))

    def _indicator(self, c: Coefficients, data: Assembled) -> Dense:
        """From 0 to 1, by how much a positive quantity jumps on a cell's faces. With no such quantity, 1."""
        by_face = []
        for axis in range(self.element.dimension):
            low, high = (axis, 0), (axis, 1)
            lower, upper = (self.operator.positive(c, data, face) for face in (low, high))
            if not lower:
                return torch.ones_like(c[:1])
            left, right = both_sides(torch.cat(lower), torch.cat(upper), axis, wraps=self.operator.is_periodic(axis))
            fractions = (left - right).abs() / (left.abs() + right.abs() + 1e-30) * 2
            jumps = stored(fractions.amax(dim=0, keepdim=True))
            by_face += [of_each_cell(jumps, face) for face in (low, high)]
        least, full = FRONT_JUMPS
        return ((torch.cat(by_face).amax(dim=0, keepdim=True) - least) / (full - least)).clamp(0, 1)


def by_family(equation: Equation, changes: State, u: State, sizes: State, at: Point, axis: int) -> list[State]:
    """Changes to u, as the sum of their parts in the slowest waves, the fastest, and any between.

    The projectors are Lagrange's polynomials of the flux's Jacobian (Sylvester's formula), so no eigenvectors are
    needed. If `wave_speeds` gives mere bounds, or more families lie between, the parts still add up.
    """
    slowest, fastest = (speed + torch.zeros_like(u[0]) for speed in equation.wave_speeds(u, at, axis))
    centre, half = (fastest + slowest) / 2, (fastest - slowest) / 2
    is_split = half > _COINCIDENT * centre.abs()
    half = torch.where(is_split, half, 1.0)
    inverse = 1 / half
    # Scaled so that the outer waves have the eigenvalues ±1.
    matrix = [
        [_finite_or_zero((entry - centre if i == j else entry) * inverse, is_split) for j, entry in enumerate(row)]
        for i, row in enumerate(_jacobian(equation, u, sizes, centre.abs() + half, at, axis))
    ]

    def times(vector: State) -> State:
        return tuple(
            sum((a * v for a, v in zip(row[1:], vector[1:], strict=True)), row[0] * vector[0]) for row in matrix
        )

    once = times(changes)
    if len(u) == 2:
        return [tuple((v + sign * a) / 2 for v, a in zip(changes, once, strict=True)) for sign in (-1, 1)]
    middle = (torch.cat([row[i] for i, row in enumerate(matrix)]).sum(0, keepdim=True) / (len(u) - 2)).clamp(-0.9, 0.9)
    shifted = tuple(a - middle * v for v, a in zip(changes, once, strict=True))
    pairs = list(zip(shifted, times(shifted), strict=True))
    slow, fast = (tuple((a + sign * v) / (2 - 2 * sign * middle) for v, a in pairs) for sign in (-1, 1))
    return [slow, tuple(v - a - b for v, a, b in zip(changes, slow, fast, strict=True)), fast]


def _jacobian(equation: Equation, u: State, sizes: State, speed: Dense, at: Point, axis: int) -> list[Sequence[Dense]]:
    """By rows. Kernels can be generated from central differences, and not from autograd."""
    columns, capacities = [], equation.capacity_functions(at)
    for index, (value, flux, size) in enumerate(zip(u, equation.flux(u, at, axis), sizes, strict=True)):
        step = _DIFFERENCE * (value.abs() + (flux + 0 * value).abs() / (speed * capacities[index]) + _LEAST_SIZE * size)
        above, below = (
            local_flux(equation, (*u[:index], value + sign * step, *u[index + 1 :]), u, at, at, axis)
            for sign in (1, -1)
        )
        columns.append([(a - b) * (0.5 / (step * kappa)) for a, b, kappa in zip(above, below, capacities, strict=True)])
    return list(zip(*columns, strict=True))


def _finite_or_zero(values: Dense, is_wanted: Tensor) -> Dense:
    return torch.where(is_wanted & (values.abs() < torch.inf), values, 0.0)


def minmod(first: Tensor, second: Tensor) -> Tensor:
    return torch.minimum(first, second).relu() - (-torch.maximum(first, second)).relu()


def _bound(backward: Tensor, forward: Tensor, data: Assembled) -> Tensor:
    """On the change from a cell's mean to a face. It is halved where the flux is not convex.

    A steeper slope would hold together a shock that the entropy condition splits into a shock and a fan.
    """
    bound = minmod(backward, forward)
    return bound if data.nonconvex is None else bound * (1 - data.nonconvex.flag / 2)


def allowed_fraction(change: Tensor, bound: Tensor, slack: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    """How much of a change has the bound's sign and at most its size, or is within the slack."""
    fraction = fraction_within(change.abs(), _room(change, bound, slack))
    return torch.where(_overshoots(change, bound, slack, noise), fraction, 1.0)


def _room(change: Tensor, bound: Tensor, slack: Tensor) -> Tensor:
    return torch.maximum(torch.where(change > 0, bound, -bound), slack)


def _overshoots(change: Tensor, bound: Tensor, slack: Tensor, noise: Tensor | float) -> Tensor:
    return change.abs() > _room(change, bound, slack) + noise


def round_off(size: Tensor) -> Tensor:
    """So small an overshoot is none. Else round-off would choose the cells to limit, and break every symmetry."""
    return torch.finfo(size.dtype).eps ** 0.75 * size
