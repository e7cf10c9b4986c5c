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

from torchdg.discretization.quadrature import integration, quadrature_rule, to_legendre
from torchdg.equations.base import Equation, with_fields
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import Field, Point, State, as_field
from torchdg.problems.derived import steady_slope, steady_system
from torchdg.problems.ode import Positions, Trajectory, Values

Modes = Float[Tensor, "mode variable sample"]

_NODES = quadrature_rule("legendre", 11).nodes  # an odd count: an even one would leave a singular solution free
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
        first = replace(self.before, arrived=self.before.arrived | self.after.arrived & self.pass_it)
        parts = zip(
            first(torch.where(self.pass_it & (s > low), start + length * low, x)),
            self.bridge(start + length * s.clamp(low, high)),
            self.after(start + length * s.maximum(high)),
            strict=True,
        )
        is_past = self.pass_it & (s > low)
        return tuple(torch.where(is_past, torch.where(s > high, late, middle), early) for early, middle, late in parts)


def through_sonic_point(
    equation: Equation, at: Point, path: Trajectory, resume: Callable[[Values, Positions], Trajectory]
) -> Callable[[Field], State]:
    """The path; or, for the samples that meet a sonic point and can pass it smoothly, its continuation."""
    whole, length = replace(path, arrived=torch.ones_like(path.arrived)), path.stop - path.start
    with torch.no_grad():
        place, is_sonic = _slowest_place(equation, at, whole, path.arrived)
    if not is_sonic.any():
        return path
    pass_it, edges = torch.zeros_like(is_sonic), torch.stack([torch.zeros_like(place), torch.ones_like(place)])
    with torch.no_grad():
        for half_width in _HALF_WIDTHS:
            trial = torch.stack([place - half_width, place + half_width]).clamp(0, 1)
            modes = _collocated(equation, at, whole, trial)
            sizes = modes[0].abs().maximum(1e-3 * modes[0].abs().amax(dim=0))
            fits = is_sonic & ~pass_it & (modes[-2:].abs() <= _SMOOTH * sizes).flatten(0, 1).all(dim=0)
            pass_it, edges = pass_it | fits, torch.where(fits, trial, edges)
            if (pass_it == is_sonic).all():
                break
    if not pass_it.any():
        return path
    # The others get a harmless panel at the start, so that no NaN reaches a gradient.
    edges = torch.where(pass_it, edges, edges.new_tensor([[0.0], [1e-6]]))
    modes = _collocated(equation, at, whole, edges)
    end, arrived = modes.sum(dim=0), torch.ones_like(pass_it)
    bridge = Trajectory(path.start, path.stop, edges, modes[:, :, None], arrived, path.start + length * edges[1], end)
    return Passage(path, bridge, resume(end, torch.where(pass_it, edges[1], 1.0)), pass_it)


def _slowest_place(
    equation: Equation, at: Point, path: Trajectory, arrived: Bool[Tensor, " sample"]
) -> tuple[Positions, Bool[Tensor, " sample"]]:
    """The share of the way at which a wave is slowest, and whether it stands still there."""
    at = with_fields(equation, at.replace(x=path.start + (path.stop - path.start) * path.edges))
    u = path(at.x)
    speeds = torch.stack([as_field(speed, at).abs().expand_as(at.x) for speed in equation.wave_speeds(u, at, 0)])
    slowest, edge = (speeds.amin(dim=0) / speeds[:, 0].amax(dim=0)).nan_to_num(1.0).min(dim=0)
    place = path.edges.gather(0, edge[None])[0]
    return place, (slowest < torch.where(arrived, _GRAZING, _STALLING)) & (place > 0) & (place < 1)


def _collocated(equation: Equation, at: Point, path: Trajectory, edges: Float[Tensor, "2 sample"]) -> Modes:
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
        with torch.no_grad():
            direct = torch.einsum("ij,isvw->sivjw", identity, steady_system(equation, u, nodes)[0])
            carried = torch.einsum("ij,s,isvw->sivjw", integral, half, pointwise_jacobian(residual, u, nodes))
        load = torch.stack(residual(u), dim=-1).transpose(0, 1).flatten(1)
        step = torch.linalg.solve_ex((direct + carried).flatten(3).flatten(1, 2), load[..., None])[0]
        return slopes - step.view(len(half), len(_NODES), -1).transpose(0, 1)

    with torch.no_grad():
        slopes = torch.stack(steady_slope(equation, tuple(start), at.replace(x=first)), dim=-1).expand(
            len(_NODES), -1, -1
        )
        for _ in range(_ITERATIONS):
            slopes = improved(slopes)
    to_modes = half.new_tensor(legendre.legint(to_legendre(_NODES), lbnd=-1))
    modes = half * torch.einsum("mj,jsv->mvs", to_modes, improved(slopes))  # this last step carries the gradient
    return torch.cat([modes[:1] + start, modes[1:]])
