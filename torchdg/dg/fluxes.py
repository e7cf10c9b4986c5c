"""Numerical fluxes, and the bounds on wave speeds that they need where the equation's flux is not convex."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.dg.assembled import NonConvex
from torchdg.equations.base import Equation, has_product
from torchdg.equations.mapped import direction
from torchdg.equations.point import Field, Point, State, as_field, is_one

Values = Sequence[Field | float]

_PATH_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's two
Line = Float[Tensor, "state point sample"]
"""Values along a line in the space of states."""

# These values are empirical. Judge a change to one by tests/experiments/test_textbook.py.
_FRACTIONS = tuple(index / 6 for index in range(1, 6))
_COARSE, _FINE, _CHORD = 33, 513, 9  # points on a line of states: to find an inflection, to place it, and for a system
_SCALAR_SLACK, _SYSTEM_SLACK = 1e-6, 0.05  # of the speeds


class RiemannProblem(NamedTuple):
    """The states on the two sides of every face across an axis. A `NumericalFlux` is called with it.

    Each field is [node, *face, sample], and broadcasts as in an equation's methods.

    Attributes:
        equation: The balance law.
        axis: 0 for faces across x, and 1 for y. On a curved mesh, `equation` takes it to mean along their normal.
        left: The state on the side of lower coordinates, with one field per variable.
        right: The state on the other side.
        at: The faces' coordinates, the time, the parameters and the equation's fields.
        product: The non-conservative product across the face, if the equation has one.
        between: Further states whose waves must be bounded, if the flux is not convex.
    """

    equation: Equation
    axis: int
    left: State
    right: State
    at: Point
    product: Values = ()
    between: Sequence[State] = ()

    def fluxes(self) -> tuple[Values, Values]:
        """Returns the equation's flux on the left and on the right. The second includes any `product`."""
        left, right = (self.equation.flux(u, self.at, self.axis) for u in (self.left, self.right))
        return left, [flux + term for flux, term in zip(right, self.product, strict=True)] if self.product else right

    def normal(self) -> tuple[Field | float, ...]:
        """Returns the components of the faces' unit normal, which points from left to right."""
        return direction(self.at, self.axis)

    def jumps(self) -> State:
        """Returns each conserved quantity on the right, less that on the left."""
        return conserved(self.equation, [b - a for a, b in zip(self.left, self.right, strict=True)], self.at)

    def wave_speeds(self) -> tuple[Field, Field]:
        """Returns the estimates of the slowest and the fastest wave by Davis (1988), doi:10.1137/0909030."""
        speeds = (self.equation.wave_speeds(u, self.at, self.axis) for u in (self.left, self.right, *self.between))
        slowest, fastest = zip(*speeds, strict=True)
        return -self._largest([-speed for speed in slowest]), self._largest(fastest)

    def fastest_wave(self) -> Field:
        """Returns a bound on the absolute speed of any wave."""
        states = (self.left, self.right, *self.between)
        return self._largest([self.equation.fastest_wave(u, self.at, self.axis) for u in states])

    def _largest(self, speeds: Values) -> Field:
        speed = reduce(larger, speeds)
        return speed if isinstance(speed, Tensor) else self.left[0].new_full((), speed)


class NumericalFlux(Protocol):
    """An approximate Riemann solver: a subclass, or any function of the same form. Give it to `Solver` as `flux`.

    It must be pointwise, and between equal states it must give the equation's flux. With a non-conservative product,
    it is the flux that the left cell sees, and the right cell sees it less the product.
    """

    def __call__(self, riemann: RiemannProblem, /) -> Sequence[Field]:
        """The flux through each face.

        Args:
            riemann: The states on its two sides.

        Returns:
            One field per variable, [node, *face, sample].
        """


def rusanov(riemann: RiemannProblem) -> State:
    """The local Lax–Friedrichs flux of Rusanov (1962), doi:10.1016/0041-5553(62)90062-9."""
    speed, columns = riemann.fastest_wave(), zip(*riemann.fluxes(), riemann.jumps(), strict=True)
    return tuple(0.5 * ((left + right) - speed * jump) for left, right, jump in columns)


def hll(riemann: RiemannProblem) -> State:
    """The two-wave flux of Harten, Lax and van Leer (1983), doi:10.1137/1025002."""
    (slowest, fastest), columns = riemann.wave_speeds(), zip(*riemann.fluxes(), riemann.jumps(), strict=True)
    # The floor makes the flux central where no wave moves, in place of 0/0.
    backward, forward = (-slowest).clamp(min=1e-15), fastest.clamp(min=1e-15)
    weight = backward / (backward + forward)
    return tuple(weight * ((right - left) - forward * jump) + left for left, right, jump in columns)


FLUXES: dict[str, NumericalFlux] = {"rusanov": rusanov, "hll": hll}


def product_across(equation: Equation, axis: int, left: State, right: State, at: Point) -> Values:
    """∫B·dw on the straight path from one state to the other. Empty for an equation with no product.

    It makes the scheme path-conservative in the sense of Parés (2006), doi:10.1137/050628052.
    """
    if not has_product(equation):
        return ()
    ends = zip(equation.product_variables(left, at), equation.product_variables(right, at), strict=True)
    half_jump = tuple(0.5 * (after - before) for before, after in ends)
    states = (tuple(a + fraction * (b - a) for a, b in zip(left, right, strict=True)) for fraction in _PATH_NODES)
    halves = (equation.nonconservative_product(u, half_jump, at, axis) for u in states)
    return [first + second for first, second in zip(*halves, strict=True)]


def larger(first: Field | float, second: Field | float) -> Field | float:
    if isinstance(first, torch.Tensor):
        return torch.maximum(first, second) if isinstance(second, torch.Tensor) else first.clamp(min=second)
    return second.clamp(min=first) if isinstance(second, torch.Tensor) else max(first, second)


def conserved(equation: Equation, u: Sequence[Field], at: Point) -> State:
    """κ·u."""
    pairs = zip(equation.capacity_functions(at), u, strict=True)
    return tuple(value if is_one(capacity) else capacity * value for capacity, value in pairs)


def states_between(left: State, right: State, nonconvex: NonConvex | None, axis: int) -> list[State]:
    """Those at which to look for faster waves. In a sample whose flux is convex they are all `left`."""
    if nonconvex is None:
        return []
    jumps = [nonconvex.flag * (after - before) for before, after in zip(left, right, strict=True)]
    states = [tuple(u + fraction * jump for u, jump in zip(left, jumps, strict=True)) for fraction in _FRACTIONS]
    low, high = left[0] - (-jumps[0]).relu(), left[0] + jumps[0].relu()
    return states + [(torch.minimum(torch.maximum(low, u), high),) for u in nonconvex.inflections[axis]]


@torch.no_grad()
def find_nonconvex(
    equation: Equation, states: Float[Tensor, "variable state sample"], sizes: State, at: Point, dimension: int
) -> NonConvex | None:
    """From the initial and boundary states of a run, tried at a few points, [point, sample]."""
    if len(states) > 1:
        flags = [_outruns_its_ends(equation, states, at, axis) for axis in range(dimension)]
    else:
        grid = _scalar_grid(states[0], sizes[0], _COARSE)
        flags = [_has_inflection(equation, grid, at, axis) for axis in range(dimension)]
    flag = torch.stack(flags).any(dim=0) | (equation.convex is False)
    if not flag.any():
        return None
    inflections = (
        _inflections(equation, states[0], sizes[0], at, axis) if len(states) == 1 else () for axis in range(dimension)
    )
    return NonConvex(flag.to(states), tuple(inflections))


def _scalar_grid(states: Float[Tensor, "state sample"], size: Field, count: int) -> Line:
    """Even over the data's range, and geometric beyond it, where a source may take the state."""
    low, high = states.aminmax(dim=0)
    high = torch.where(high - low > 1e-3 * size, high, low + 1e-3 * size)
    beyond = size * torch.logspace(-2, 2, count // 2).to(states)[:, None]
    within = low + (high - low) * torch.linspace(0, 1, count).to(states)[:, None]
    return torch.cat([low - beyond.flip(0), within, high + beyond])[:, None]


def _speeds(equation: Equation, u: Sequence[Line], at: Point, axis: int) -> tuple[Line, Line]:
    """Towards lower coordinates, and towards higher."""
    slowest, fastest = (as_field(speed, at) + 0 * u[0] for speed in equation.wave_speeds(tuple(u), at, axis))
    return -slowest, fastest


def _humps(values: Line, error: Line | float = 0.0) -> Line:
    """How far each value rises above some value on either side of it."""
    upper = (values + error).nan_to_num(torch.inf)
    floor = torch.maximum(upper.cummin(dim=0).values, upper.flip(0).cummin(dim=0).values.flip(0))
    return (values - error - floor).nan_to_num(0.0, 0.0, 0.0)


def _has_inflection(equation: Equation, grid: Line, at: Point, axis: int) -> Bool[Tensor, " sample"]:
    """The flux's own slopes count too, since the wave speeds may be mere bounds."""
    flux = as_field(next(iter(equation.flux((grid,), at, axis))), at) + 0 * grid
    slopes = flux.diff(dim=0) / grid.diff(dim=0)
    error = _SCALAR_SLACK * slopes.abs() + 1e-12 * flux[1:].abs() / grid.diff(dim=0)
    humps = [_humps(slopes, error), _humps(-slopes, error)]
    humps += [_humps(speed, _SCALAR_SLACK * speed.abs()) for speed in _speeds(equation, [grid], at, axis)]
    return torch.stack([(hump > 0).flatten(0, 1).any(dim=0) for hump in humps]).any(dim=0)


def _inflections(equation: Equation, states: Float[Tensor, "state sample"], size: Field, at: Point, axis: int) -> State:
    """The states at which the wave speed peaks in each direction: within the data's range, if it peaks there."""
    grid, (low, high), found = _scalar_grid(states, size, _FINE), states.aminmax(dim=0), []
    for speed in _speeds(equation, [grid], at, axis):
        humps = _humps(speed)
        within = _humps(speed.where((grid >= low) & (grid <= high), torch.nan))
        score = torch.where(within.amax(dim=(0, 1)) > 0, within, humps)
        score = torch.where(score > 0, speed, -torch.inf).amax(dim=1, keepdim=True)
        found.append(grid.gather(0, score.argmax(dim=0, keepdim=True))[0, 0])
    return tuple(found)


def _outruns_its_ends(
    equation: Equation, states: Float[Tensor, "variable state sample"], at: Point, axis: int
) -> Bool[Tensor, " sample"]:
    """On the chord from the state with each variable's least value to that with its greatest."""
    fractions, found = torch.linspace(0, 1, _CHORD).to(states)[:, None, None], []
    for values in states:
        ends = (states.gather(1, index.expand(len(states), 1, -1)) for index in (values.argmin(0), values.argmax(0)))
        speeds = torch.stack(_speeds(equation, [a + fractions * (b - a) for a, b in zip(*ends, strict=True)], at, axis))
        at_ends = speeds[:, [0, -1]]
        slack = _SYSTEM_SLACK * at_ends.abs().amax(dim=(0, 1))
        found.append((speeds > at_ends.amax(dim=1, keepdim=True) + slack).flatten(0, 2).any(dim=0))
    return torch.stack(found).any(dim=0)
