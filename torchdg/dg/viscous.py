"""The viscous flux, by the second scheme of Bassi and Rebay (BR2).

Each jump on a face is lifted into its two cells, as a correction to their gradients. The flux within a cell takes the
liftings of all its faces; the flux through a face takes only that face's own, so a cell needs its neighbours alone.
Arnold, Brezzi, Cockburn and Marini (2002), doi:10.1137/S0036142901384162, prove its order q + 1.

It works on values at the nodes and on the faces, and so serves every basis.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre

from torchdg.dg.assembled import Assembled
from torchdg.dg.boundaries import Boundary
from torchdg.dg.element import Element
from torchdg.equations.base import Equation, Gradient
from torchdg.equations.mapped import area_of, in_unit_frame
from torchdg.equations.point import Point, State, as_state, shaped_like, without_time
from torchdg.stencil import Dense, Face, PerSample, both_sides, cut, end_of, of_each_cell, padded, stored


class ViscousFlux(NamedTuple):
    """Along one axis: at the nodes, and through the K+1 faces. Both are empty for an equation that has none."""

    nodes: State = ()
    faces: State = ()


def penalty(element: Element) -> float:
    """The factor on a face's own lifting. It is the least that keeps the energy estimate, and is right at degree 0.

    In a tensor-product element, cross diffusion couples the liftings of two axes. That was found to need up to 1.6.
    """
    is_coupled = element.is_tensor_product and element.dimension > 1
    return 2.0 if is_coupled else (element.degree + 2) / (element.degree + 1)


class BassiRebay:
    """`conditions` are those of the boundaries that are not periodic, each with its data."""

    def __init__(
        self, equation: Equation, element: Element, data: Assembled, conditions: Mapping[Face, tuple[Boundary, State]]
    ) -> None:
        self.equation, self.element, self.data, self.conditions = equation, element, data, conditions
        self.axes = range(element.dimension)

    def fluxes(self, u: State, traces: Mapping[Face, State]) -> list[ViscousFlux]:
        """By axis. `traces` are the values on each face of every cell."""
        element, data = self.element, self.data
        traces = {face: _kept(values) for face, values in traces.items()}
        common = {face: u_hat for axis in self.axes for face, u_hat in self._numerical_traces(traces, axis).items()}
        jumps = {face: tuple(a - b for a, b in zip(common[face], traces[face], strict=True)) for face in traces}
        gradient, through = [], []
        for axis, inverse_width in enumerate(data.inverse_widths):
            ends, matrices = [(axis, 0), (axis, 1)], element.viscous_matrices[axis]
            slopes, on_ends = [], []
            for index, nodal in enumerate(u):
                # A constant then has no slope, to the last bit.
                line = torch.cat([nodal, *(traces[face][index] for face in ends)]) - nodal[:1]
                lifted = matrices.lifting @ torch.cat([jumps[face][index] for face in ends])
                slopes.append((matrices.slopes @ line + lifted) * inverse_width)
                on_ends.append((matrices.face_slopes @ line).chunk(2))
            gradient.append(tuple(slopes))
            sides = [
                self._gradient_on(face, [pair[face[1]] for pair in on_ends], traces[face], jumps[face]) for face in ends
            ]
            through.append(self._through_faces(axis, [common[face] for face in ends], sides))
        at = data.at_nodes()
        return [
            ViscousFlux(shaped_like(u, self.equation.viscous_flux(u, gradient, at, axis)), through[axis])
            for axis in self.axes
        ]

    def _weights(self, axis: int) -> Dense:
        """The part of the cell on the left of each face in the two widths together.

        Means with these weights suit a mesh that is not uniform: Ern, Stephansen and Zunino (2009),
        doi:10.1093/imanum/drm050.
        """
        inverse = self.data.inverse_widths[axis]
        left, right = both_sides(inverse, inverse, axis, wraps=(axis, 0) not in self.conditions)
        return right / (left + right)

    def _numerical_traces(self, traces: Mapping[Face, State], axis: int) -> dict[Face, State]:
        """On the two faces of every cell across an axis, û: the state that the cells on both sides agree on."""
        low, high, weights = (axis, 0), (axis, 1), self._weights(axis)
        ends = [self._boundary_state(traces[face], face) for face in (low, high) if face in self.conditions]
        sides = _left_and_right(traces[low], traces[high], ends, axis)
        states = _kept([left.lerp(right, weights) for left, right in sides])
        return {face: tuple(of_each_cell(value, face) for value in states) for face in (low, high)}

    def _boundary_state(self, traces: State, face: Face) -> State:
        (boundary, given), inside = self.conditions[face], tuple(end_of(trace, face) for trace in traces)
        at = without_time(self.data.at_boundary(face))
        state = boundary.viscous_state(self.equation, inside, shaped_like(inside, given), at, face)
        return shaped_like(inside, as_state(state, at, self.equation.variables, "a viscous state"))

    def _gradient_on(self, face: Face, across: Sequence[Dense], traces: State, jumps: State) -> Gradient:
        (axis, side), degree, widths = face, self.element.degree, self.data.inverse_widths
        weight = (2 * side - 1) * penalty(self.element) * (degree + 1) ** 2
        normal = tuple((slope + weight * jump) * widths[axis] for slope, jump in zip(across, jumps, strict=True))
        if len(self.axes) == 1:
            return [normal]
        matrix = self.element.viscous_matrices[axis].along_face
        tangential = tuple((matrix @ (trace - trace[:1])) * widths[1 - axis] for trace in traces)
        return [tangential, normal] if axis else [normal, tangential]

    def _through_faces(self, axis: int, states: Sequence[State], gradients: Sequence[Gradient]) -> State:
        """From the state and the gradient on the two faces of every cell."""
        faces, weights = [(axis, 0), (axis, 1)], self._weights(axis)
        points = [Point(self.data.parameters | self.data.one_sided[face]) for face in faces]
        lower, upper = (
            _kept(shaped_like(u, self.equation.viscous_flux(u, gradient, at, axis)))
            for u, gradient, at in zip(states, gradients, points, strict=True)
        )
        ends = list(map(self._boundary_flux, faces, states, gradients)) if faces[0] in self.conditions else []
        return tuple(right.lerp(left, weights) for left, right in _left_and_right(lower, upper, ends, axis))

    def _boundary_flux(self, face: Face, states: State, gradient: Gradient) -> State:
        (boundary, given), data = self.conditions[face], self.data
        own = Point({name: end_of(value, face) for name, value in data.one_sided[face].items()})
        u, *slopes = (tuple(end_of(value, face) for value in values) for values in (states, *gradient))
        at, slopes_in_frame = data.at_boundary(face), in_unit_frame(slopes, own, face[0])
        flux = boundary.viscous_flux(self.equation, u, slopes_in_frame, shaped_like(u, given), at, face)
        flux = as_state(flux, at, self.equation.variables, "a boundary's viscous flux")
        return shaped_like(u, [area_of(own, face[0]) * value for value in flux])


def _left_and_right(lower: State, upper: State, ends: Sequence[State], axis: int) -> list[tuple[Dense, Dense]]:
    """By variable, on the K+1 faces. Both sides of a boundary have its value in `ends`; a periodic axis has none."""
    if not ends:
        return [both_sides(*pair, axis, wraps=True) for pair in zip(lower, upper, strict=True)]
    sides = []
    for low, high, first, last in zip(lower, upper, *ends, strict=True):
        left, right = padded(high, axis, before=first), padded(low, axis, after=last)
        left, right = cut(left, axis, None, -1), cut(right, axis, 1, None)
        sides.append((padded(left, axis, after=last), padded(right, axis, before=first)))
    return sides


def _kept(values: Sequence[Dense]) -> State:
    return tuple(stored(torch.cat(list(values))).chunk(len(values)))


@cache
def spectral_radius(element: Element) -> float:
    """Of the scheme for ∂ₓₓu on cells of unit width. Its fastest mode is beside a boundary whose value is given."""
    degree, powers, radii = element.degree, np.arange(element.degree + 1), []
    modes = np.diag(np.sqrt(2.0 * powers + 1))
    slopes, (nodes, weights) = 2 * legendre.legder(modes), legendre.leggauss(degree + 1)
    nodal = legendre.legval(nodes, slopes)
    for cells in (1, 2, 8):
        matrix, unit = np.kron(np.eye(cells), nodal * weights / 2 @ nodal.T), np.eye(cells + 2)[:, 1:-1]
        for face in range(cells + 1):
            weight = 1.0 if face in (0, cells) else 0.5
            (left, right), (slope_left, slope_right) = (
                [np.kron(unit[face + side], legendre.legval(1 - 2 * side, series)) for side in (0, 1)]
                for series in (modes, slopes)
            )
            jump, mean = left - right, weight * (slope_left + slope_right)
            matrix += np.outer(jump, weight * penalty(element) * (degree + 1) ** 2 * jump - mean) - np.outer(mean, jump)
        radii.append(np.linalg.eigvalsh(matrix)[-1])
    return float(max(radii))


def has_cross_diffusion(equation: Equation, u: State, data: Assembled, time: PerSample) -> bool:
    """In 2D, whether the viscous flux along one axis depends on the slopes along the other."""
    at, zeros = data.at_time(time).at_nodes(), tuple(map(torch.zeros_like, u))
    slopes = tuple(value + index + 1 for index, value in enumerate(zeros))
    own, crossed, neither = (
        torch.stack(shaped_like(u, equation.viscous_flux(u, gradient, at, 0)))
        for gradient in ([slopes, zeros], [zeros, slopes], [zeros, zeros])
    )
    scale = (own - neither).abs().amax(dim=list(range(1, own.ndim)), keepdim=True)
    return bool(((crossed - neither).abs() > 1e-3 * scale).any())
