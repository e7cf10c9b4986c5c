"""The ghost state of `ZeroGradient`, which is a characteristic, non-reflecting condition.

A copy of the trace would extrapolate the waves that enter, and those would then grow as polynomials in time. So only
the waves that leave are copied. Those that enter come from a far-field state: as a rule the initial one. See
Thompson (1987), doi:10.1016/0021-9991(87)90041-6, for conditions of this kind.

The mean of the boundary's own cell takes its place where a source changes the whole flow, as friction slows a uniform
one, and while a strong wave has taken the state far away. That needs a level start: on a slope, it would drive a flow.
It does so on the whole of a boundary along which waves run, so that a planar wave stays planar.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients, OpenBoundary
from torchdg.dg.element import Element
from torchdg.dg.fluxes import larger, product_across
from torchdg.equations.base import Equation
from torchdg.equations.point import Point, State
from torchdg.stencil import Dense, Face, end_of, largest

# These values are empirical. Judge a change to one by tests/dg/test_open_boundaries.py.
_LEVEL, _STEADY = 1e-9, 1e-7  # of a variable's size
_STRONG = 0.5  # the change in the two outer wave speeds, over their spread
_DOMINANT, _NOTABLE = 10.0, 0.01  # ratios of the change along a boundary to that across it, and to that anywhere


def open_boundary(
    element: Element, nodal: State, inside: State, change: Dense, level_change: Dense, data: Assembled, face: Face
) -> OpenBoundary:
    """From the initial state, at the nodes and on the boundary.

    `change` is how fast each cell would change with no wave from across the boundary's cells, and `level_change`
    the same if those were level too.
    """
    slopes = [u - mean for u, mean in zip(inside, _cell_means(element, nodal, data, face), strict=True)]
    is_level = torch.stack([u.abs() <= _LEVEL * size for u, size in zip(slopes, data.sizes, strict=True)]).all(dim=0)
    actual, level = end_of(change, face), end_of(level_change, face)
    along, across = largest(torch.minimum(actual, level)), largest((actual - level).abs())
    # The tail of a hump that reaches the boundary is no wave along it.
    is_notable = (_DOMINANT * along > across) & (along > _NOTABLE * largest(change))
    has_tangential_wave = (along > _STEADY) & ((along > _DOMINANT * across) | is_notable) & (element.dimension > 1)
    follows = has_tangential_wave | (is_level & (actual > _STEADY))
    offsets = tuple(torch.where(_DOMINANT * actual < level, slope, 0.0) for slope in slopes)
    return OpenBoundary(inside, offsets, is_level.to(change), follows.to(change))


def without_waves_near(c: Coefficients, face: Face) -> Coefficients:
    """The second cell from the boundary is a copy of the first, so that no wave from further in changes the first."""
    (axis, side), c = face, c.clone()
    layers = c.movedim(1 + axis, 0)
    if len(layers) > 1:
        layers[-2 if side else 1] = layers[-1 if side else 0]
    return c


def levelled(element: Element, c: Coefficients, face: Face) -> Coefficients:
    """With no mode that varies across the boundary."""
    is_kept = c.new_tensor([not powers[face[0]] for powers in element.exponents])
    return c * is_kept.repeat(len(c) // element.modes).view(-1, *[1] * (c.ndim - 1))


def open_ghost_state(
    equation: Equation, element: Element, nodal: State, inside: State, data: Assembled, face: Face
) -> State:
    (axis, side), (start, offsets, is_level, follows), at = face, data.open_boundaries[face], data.at_boundary(face)
    speeds, first_speeds = (_outward_speeds(equation, u, at, face) for u in (inside, start))
    is_far = (speeds - first_speeds).abs().sum(dim=0) > _STRONG * (first_speeds[1] - first_speeds[0])
    follows = (follows > 0) | ((is_level > 0) & is_far)
    columns = zip(_cell_means(element, nodal, data, face), offsets, start, strict=True)
    far = tuple(torch.where(follows, mean + offset, first) for mean, offset, first in columns)

    # Split the change between the fastest waves in each direction, as the HLL flux does.
    slowest, fastest = (speeds + _outward_speeds(equation, far, at, face)) / 2
    inward, outward = (-slowest).relu(), fastest.relu()
    products = product_across(equation, axis, inside, far, at) or [0.0] * len(inside)
    fluxes = zip(equation.flux(inside, at, axis), equation.flux(far, at, axis), products, strict=True)
    ghost = []
    for u, u_far, (f, f_far, product), capacity in zip(
        inside, far, fluxes, equation.capacity_functions(at), strict=True
    ):
        outflow = (2 * side - 1) * (f_far - f + product) / capacity
        entering = (outward * (u_far - u) - outflow) / larger(outward + inward, 1e-15)
        ghost.append(torch.where(speeds[0] < 0, torch.where(outward > 0, u + entering, u_far), u))
    return tuple(ghost)


def _outward_speeds(equation: Equation, u: State, at: Point, face: Face) -> Float[Tensor, "2 entry *cell sample"]:
    """The smallest and the largest."""
    slowest, fastest = (speed + torch.zeros_like(u[0]) for speed in equation.wave_speeds(u, at, face[0]))
    return torch.stack([slowest, fastest] if face[1] else [-fastest, -slowest])


def _cell_means(element: Element, nodal: State, data: Assembled, face: Face) -> State:
    """The values on a boundary, if its cells' deviation from the prior were level across it."""
    means = []
    for index, u in enumerate(nodal):
        prior, on_face = data.prior(index, None), data.prior(index, face)
        mean = element.line_means[face[0]] @ end_of(u if prior is None else u - prior, face)
        means.append(mean if on_face is None else mean + end_of(on_face, face))
    return tuple(means)
