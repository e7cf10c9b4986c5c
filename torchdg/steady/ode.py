"""Batched integration of y′ = f(x, y) to round-off, with dense output.

Gauss collocation, on panels whose widths each sample adapts for itself. It is solved by fixed-point iteration; or, for
a stiff f, by Newton's method. The nodes are interior, so f may be singular at the start.
It is differentiable in whatever f closes over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy.polynomial import legendre
from torch import Tensor

from torchdg.dg.element import integration, quadrature_rule, to_legendre
from torchdg.equations.point import Field, State

Slope = Callable[[Float[Tensor, "node sample"], State], Sequence[Field]]
Values = Float[Tensor, "variable sample"]
Nodal = Float[Tensor, "variable node sample"]
Positions = Float[Tensor, " sample"]
Span = Float[Tensor, "2 sample"]

_NODES = quadrature_rule("legendre", 14).nodes
_TO_MODES = to_legendre(_NODES)
_TO_INTEGRAL_MODES = legendre.legint(_TO_MODES, lbnd=-1)
_TO_INTEGRAL = integration(_NODES)
_FROM_INTEGRAL = np.linalg.inv(_TO_INTEGRAL)
_MAX_ITERATIONS = 30  # empirical: a panel that needs more is too wide
_MAX_ATTEMPTS = 5000  # beyond one per breakpoint
_SMALLEST_PANEL = 1e-7  # of the interval: a sample that needs less has met a singularity


@dataclass(frozen=True)
class Trajectory:
    """Piecewise polynomials in the fraction s of the way from `start` to `stop`."""

    start: float
    stop: float
    edges: Float[Tensor, "edge sample"]
    modes: Float[Tensor, "mode variable panel sample"]
    arrived: Bool[Tensor, " sample"]
    last_position: Positions
    last_values: Values

    def __call__(self, x: Field) -> State:
        """The solution at x, or NaN for a sample that did not arrive."""
        shape = np.broadcast_shapes(x.shape, self.arrived.shape)
        s = ((x - self.start) / (self.stop - self.start)).expand(shape).reshape(-1, len(self.arrived))
        inner = s.detach().clamp(0, 1 - torch.finfo(s.dtype).eps).T.contiguous()
        panel = torch.searchsorted(self.edges.T.contiguous(), inner, right=True).T - 1
        panel = panel.clamp(0, len(self.edges) - 2)
        left, right = self.edges.gather(0, panel), self.edges.gather(0, panel + 1)
        local = 2 * (s - left) / torch.where(right > left, right - left, 1.0) - 1
        panel = panel.expand(self.modes.shape[1], -1, -1)
        # Clenshaw's recurrence for a Legendre series.
        current = previous = s.new_zeros(())
        for n in reversed(range(len(self.modes))):
            term = self.modes[n].gather(1, panel) + (2 * n + 1) / (n + 1) * local * current
            current, previous = term - (n + 1) / (n + 2) * previous, current
        return tuple(torch.where(self.arrived, current, torch.nan).reshape(-1, *shape))


def integrate(
    slope: Slope,
    initial: Values,
    start: float,
    stop: float,
    breakpoints: Sequence[float] = (),
    span: Span | None = None,
    *,
    is_stiff: bool = False,
) -> Trajectory:
    """Integrate from `start` to `stop`, in either direction. f may have kinks at the `breakpoints`.

    `span` gives each sample a part of its own: the fractions of the way at which it begins and ends.
    """
    length = stop - start

    def scaled_slope(s: Tensor, y: Tensor) -> Tensor:
        return length * torch.stack([value.expand_as(s) for value in slope(start + length * s, tuple(y))])

    fractions = sorted({s for x in breakpoints if 0 < (s := (x - start) / length) < 1} | {1.0})
    if span is None:
        span = torch.stack([torch.zeros_like(initial[0]), torch.ones_like(initial[0])])
    panel = partial(_panel, scaled_slope, is_stiff)
    with torch.no_grad():
        edges, modes = _adapt(panel, initial, span, initial.new_tensor(fractions))
    arrived = edges[-1] == span[1]
    first_nodes = _nodes(edges[0], edges[0] + _SMALLEST_PANEL)
    if initial.requires_grad or scaled_slope(first_nodes, _spread(initial)).requires_grad:
        # Rejected panels hold NaN, which would reach the gradient: differentiate a replay of the others.
        modes, y = [], initial
        for left, right in pairwise(edges):
            modes.append(panel(y, left, right)[0])
            y = modes[-1].sum(dim=0)
    return Trajectory(
        start, stop, edges, torch.stack(modes, dim=2), arrived, start + length * edges[-1], modes[-1].sum(dim=0)
    )


def _adapt(
    panel: Callable[[Values, Positions, Positions], tuple[Tensor, Positions]],
    y: Values,
    span: Span,
    stops: Float[Tensor, " stop"],
) -> tuple[Float[Tensor, "edge sample"], list[Float[Tensor, "mode variable sample"]]]:
    """Panel edges and modes. Where a sample's attempt was rejected, it has a panel of width zero."""
    (position, last), width = span, y.new_full(y.shape[1:], 0.25)
    edges = [position]
    panels: list[Tensor] = []
    for _ in range(_MAX_ATTEMPTS + len(stops)):
        running = (position < last) & (width >= _SMALLEST_PANEL)
        if panels and not running.any():
            break
        next_stop = stops[torch.searchsorted(stops, position, right=True).clamp(max=len(stops) - 1)]
        end = torch.where(running, torch.minimum(position + width, next_stop).minimum(last), position)
        modes, error = panel(y, position, end)
        accepted = running & (error <= 1)
        tried = end - position
        width = torch.where(accepted, torch.maximum(width, torch.where(error < 0.1, 2 * tried, 1.2 * tried)), tried / 3)
        if accepted.any() or not panels:
            constant = torch.cat([y[None], torch.zeros_like(modes[1:])])
            panels.append(torch.where(accepted, modes, constant))
            position, y = torch.where(accepted, end, position), panels[-1].sum(dim=0)
            edges.append(position)
    return torch.stack(edges), panels


def _panel(
    slope: Callable[[Tensor, Tensor], Tensor], is_stiff: bool, y: Values, left: Positions, right: Positions
) -> tuple[Float[Tensor, "mode variable sample"], Float[Tensor, " sample"]]:
    """One panel's Legendre modes, and its error as a multiple of the tolerance."""
    epsilon = torch.finfo(y.dtype).eps
    nodes, half_width = _nodes(left, torch.where(right > left, right, left + epsilon)), (right - left) / 2
    to_integral, values = y.new_tensor(_TO_INTEGRAL), _spread(y)
    for _ in range(_MAX_ITERATIONS):
        slopes = half_width * slope(nodes, values)
        values, previous = y[:, None] + to_integral @ slopes, values
        if is_stiff:
            values = previous + _newton_step(
                lambda y: half_width * slope(nodes, y), previous, slopes, values - previous
            )
            slopes = y.new_tensor(_FROM_INTEGRAL) @ (values - y[:, None])  # f's own would have its round-off
        size = values.detach().abs().amax(dim=1)
        # A variable that stays near zero is judged against the others, whose round-off it inherits.
        round_off = (64 if is_stiff else 8) * epsilon
        tolerance = round_off * torch.maximum(size, 1e-3 * size.amax(dim=0)) + torch.finfo(y.dtype).tiny
        change = ((values - previous).detach().abs().amax(dim=1) / tolerance).amax(dim=0)
        if not (change > 1).any():
            break
    modes = (y.new_tensor(_TO_INTEGRAL_MODES) @ slopes).transpose(0, 1)
    tail = (modes[-2:].detach().abs().amax(dim=0) / (8 * tolerance)).amax(dim=0)
    return torch.cat([modes[:1] + y, modes[1:]]), torch.maximum(tail, change / 8)


def _newton_step(slope: Callable[[Nodal], Nodal], values: Nodal, slopes: Nodal, defect: Nodal) -> Nodal:
    """For the collocation equations. The Jacobian is by differences, since f may itself take derivatives."""
    with torch.no_grad():
        sizes = values.abs().amax(dim=1, keepdim=True)
        steps = 1e-7 * torch.maximum(sizes, 1e-3 * sizes.amax(dim=0)).where(sizes.amax(dim=0) > 0, 1.0)
        units = torch.eye(len(values)).to(values)[..., None, None]
        columns = torch.stack(
            [(slope(values + unit * steps) - slopes) / step for unit, step in zip(units, steps, strict=True)]
        )
        matrix = torch.einsum("mn,jins->simjn", values.new_tensor(_TO_INTEGRAL), columns).flatten(3).flatten(1, 2)
        matrix = torch.eye(matrix.shape[-1]).to(matrix) - matrix
    return torch.linalg.solve_ex(matrix, defect.flatten(0, 1).T[..., None])[0][..., 0].T.reshape(defect.shape)


def _nodes(left: Positions, right: Positions) -> Float[Tensor, "node sample"]:
    return left + (right - left) * left.new_tensor((_NODES + 1) / 2)[:, None]


def _spread(y: Values) -> Nodal:
    return y[:, None].expand(-1, len(_NODES), -1)
