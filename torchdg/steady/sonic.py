"""The passage of an integrated steady state through a sonic point, as in a Laval nozzle.

There A·u′ = b is singular, and no integrator arrives. But the smooth solution is found by collocation on one panel
that straddles the point, and the integration goes on from its far end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from numpy.polynomial import legendre
from torch import Tensor

from torchdg._utils.autograd import first_order_only, no_derivatives
from torchdg.dg.element import integration, quadrature_rule, to_legendre
from torchdg.equations.base import Equation, with_fields
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import Field, Point, State, as_field
from torchdg.steady.ode import Positions, Span, Trajectory, Values
from torchdg.steady.residual import steady_slope, steady_system

Modes = Float[Tensor, "mode variable sample"]

_NODES = quadrature_rule("legendre", 11).nodes  # an odd count: an even one would leave a singular solution free
# These values are empirical. Judge a change to one by tests/problems/test_sonic_points.py.
_HALF_WIDTHS = (0.03, 0.006, 0.001)  # of the domain: the first that fits is taken
_GRAZING, _STALLING = 1e-4, 0.05  # a wave's speed at a sonic point, over the fastest at the start
_SMOOTH = 1e-5  # the last modes, over a variable's size
_ITERATIONS = 8


@dataclass(frozen=True)
class Passage:
    """The samples that `pass_it` leave `before` for the `bridge`, and that for `after`."""

    before: Trajectory
    bridge: Trajectory
    after: Trajectory
    pass_it: Bool[Tensor, " sample"]

    def __call__(self, x: Field) -> State:
        start, length = self.before.start, self.before.stop - self.before.start
        s, (low, high) = (x - start) / length, self.bridge.edges
        is_past = self.pass_it & (s > low)
        parts = zip(
            self.before(torch.where(is_past, start, x)),
            self.bridge(start + length * s.clamp(low, high)),
            self.after(start + length * s.maximum(high)),
            strict=True,
        )
        u = (torch.where(is_past, torch.where(s > high, late, middle), early) for early, middle, late in parts)
        return tuple(torch.where(self.after.arrived, value, torch.nan) for value in u)


@no_derivatives()
def find_passages(equation: Equation, at: Point, path: Trajectory) -> tuple[Span, Bool[Tensor, " sample"]]:
    """Which samples meet a sonic point and can pass it smoothly, and the panel that takes them across."""
    whole = replace(path, arrived=torch.ones_like(path.arrived))
    place, is_sonic = _slowest_place(equation, at, whole, path.arrived)
    # The others get a harmless panel at the start, so that no NaN reaches a gradient.
    pass_it, edges = torch.zeros_like(is_sonic), place.new_tensor([[0.0], [1e-6]]).expand(2, len(place))
    for half_width in _HALF_WIDTHS:
        if (pass_it == is_sonic).all():
            break
        trial = torch.stack([place - half_width, place + half_width]).clamp(0, 1)
        modes = _collocated(equation, at, whole, trial)
        sizes = modes[0].abs().maximum(1e-3 * modes[0].abs().amax(dim=0))
        fits = is_sonic & ~pass_it & (modes[-2:].abs() <= _SMOOTH * sizes).flatten(0, 1).all(dim=0)
        pass_it, edges = pass_it | fits, torch.where(fits, trial, edges)
    return edges, pass_it


def through_sonic_points(
    equation: Equation,
    at: Point,
    initial: Values,
    integrated: Callable[[Values, Span], Trajectory],
    edges: Span,
    pass_it: Bool[Tensor, " sample"],
) -> Passage:
    """From the initial values, over the panels that `find_passages` gave."""
    (low, high), everyone = torch.where(pass_it, edges, 1.0), torch.ones_like(pass_it)
    before = integrated(initial, torch.stack([torch.zeros_like(low), low]))
    modes = _collocated(equation, at, replace(before, arrived=everyone), edges)
    bridge = replace(before, edges=edges, modes=modes[:, :, None], arrived=everyone)
    return Passage(before, bridge, integrated(modes.sum(dim=0), torch.stack([high, torch.ones_like(high)])), pass_it)


def _slowest_place(
    equation: Equation, at: Point, path: Trajectory, arrived: Bool[Tensor, " sample"]
) -> tuple[Positions, Bool[Tensor, " sample"]]:
    """The fraction of the way at which a wave is slowest, and whether it stands still there."""
    at = with_fields(equation, at.replace(x=path.start + (path.stop - path.start) * path.edges))
    u = path(at.x)
    speeds = torch.stack([as_field(speed, at).abs().expand_as(at.x) for speed in equation.wave_speeds(u, at, 0)])
    slowest, edge = (speeds.amin(dim=0) / speeds[:, 0].amax(dim=0)).nan_to_num(1.0).min(dim=0)
    place = path.edges.gather(0, edge[None])[0]
    return place, (slowest < torch.where(arrived, _GRAZING, _STALLING)) & (place > 0) & (place < 1)


def _collocated(equation: Equation, at: Point, path: Trajectory, edges: Span) -> Modes:
    """From the path's values at the first edge, by Newton's method on the slopes at the nodes."""
    first, last = path.start + (path.stop - path.start) * edges
    half, start = (last - first) / 2, torch.stack(path(first))
    nodes = at.replace(x=first + half * (1 + half.new_tensor(_NODES)[:, None]))
    integral, identity = half.new_tensor(integration(_NODES)), torch.eye(len(_NODES)).to(half)

    def improved(slopes: Float[Tensor, "node sample variable"]) -> Float[Tensor, "node sample variable"]:
        def residual(u: State) -> State:
            matrix, force = steady_system(equation, u, nodes)
            return (matrix @ slopes[..., None] - force)[..., 0].unbind(dim=-1)

        u = (start.T + half[:, None] * torch.einsum("ij,jsv->isv", integral, slopes)).unbind(dim=-1)
        with no_derivatives():
            direct = torch.einsum("ij,isvw->sivjw", identity, steady_system(equation, u, nodes)[0])
            carried = torch.einsum("ij,s,isvw->sivjw", integral, half, pointwise_jacobian(residual, u, nodes))
        load = torch.stack(residual(u), dim=-1).transpose(0, 1).flatten(1)
        step = torch.linalg.solve_ex((direct + carried).flatten(3).flatten(1, 2), load[..., None])[0]
        return slopes - step.view(len(half), len(_NODES), -1).transpose(0, 1)

    with no_derivatives():
        slopes = torch.stack(steady_slope(equation, tuple(start), at.replace(x=first)), dim=-1).expand(
            len(_NODES), -1, -1
        )
        for _ in range(_ITERATIONS):
            slopes = improved(slopes)
    to_modes = half.new_tensor(legendre.legint(to_legendre(_NODES), lbnd=-1))
    modes = half * torch.einsum("mj,jsv->mvs", to_modes, improved(slopes))  # this last step carries the gradient
    return first_order_only(torch.cat([modes[:1] + start, modes[1:]]), "a steady state that passes a sonic point")
