"""A curved mesh: the image of a Cartesian one.

Its metric terms are those of the mapping's interpolant in each cell, of a degree that the cell's quadrature integrates
exactly. So they meet the metric identities, and a uniform flow stays uniform: Kopriva (2006),
doi:10.1007/s10915-005-9070-8.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.element import ENDS, Matrix, Rule, differentiation, interpolation, quadrature_rule
from torchdg.dg.fluxes import NumericalFlux, RiemannProblem
from torchdg.dg.geometry import Curved, Geometry
from torchdg.dg.mesh import Found, Mesh
from torchdg.equations.base import Equation
from torchdg.equations.mapped import AREAS, JACOBIAN, NORMALS, Mapped, metric_terms, unit_frame
from torchdg.equations.point import COORDINATES, Field, Point, memoized, values_of
from torchdg.errors import InputError
from torchdg.stencil import Dense, Face, both_sides, end_of, padded

_SINGULAR = 1e-9  # of a cell's mean Jacobian
_MOST_NODES = 16  # along an axis: past these, round-off grows faster than the error falls
_GAP = 1e-6  # of a cell's face: how far its two sides, or two periodic ones, may differ


class CurvedMesh(Mesh):
    reads_user_code = True

    def __init__(self, edges: Sequence[Float[np.ndarray, " edge"]], geometry: Curved) -> None:
        super().__init__(edges)
        self.geometry, self.lengths, self._key = geometry, geometry.lengths, (*self._key, geometry.mapping)
        self._plain = Mesh(edges)

    def place(self, at: Point, nodes: Float[np.ndarray, " node"], face_axis: int | Face | None = None) -> Point:
        return self.mapped(self._plain.place(at, nodes, face_axis))

    def mapped(self, at: Point) -> Point:
        return self.geometry.mapped(at)

    def find(self, at: Point, coordinates: Sequence[Field]) -> Found:
        reference = self.geometry.unmapped(at, coordinates)
        is_inside = reference[0].isfinite()
        within = [line.where(is_inside, edges[0]) for line, edges in zip(reference, self.edges, strict=True)]
        return super().find(at, within)._replace(is_inside=is_inside)

    def survey(self, at: Point) -> Point:
        return self.with_metrics(at, quadrature_rule("legendre", 1))

    def transformed(self, equation: Equation) -> Equation:
        return Mapped(equation)

    def on_faces(self, flux: NumericalFlux) -> NumericalFlux:
        return _AlongNormal(flux)

    def metrics(self, at: Point, rule: Rule, face_axis: int | Face | None = None) -> dict[str, Dense]:
        terms = memoized(at, (self, rule, "metrics"), lambda: self._in_cells(at, rule))
        if not isinstance(face_axis, int):
            return dict(terms[face_axis])
        lower, upper = terms[face_axis, 0], terms[face_axis, 1]
        shared = {name: padded(lower[name], face_axis, after=end_of(upper[name], (face_axis, 1))) for name in lower}
        # On a face it only scales the wave speeds for the time step. The cells' own is never zero.
        mean = terms[None][JACOBIAN].mean(dim=0, keepdim=True)
        return shared | {JACOBIAN: torch.minimum(*both_sides(mean, mean, face_axis, wraps=False))}

    def check_periodic(self, at: Point, rule: Rule, axis: int) -> None:
        first, last = (self._area_vectors(at, rule, (axis, side)) for side in (0, 1))
        first, last = end_of(first, (axis, 0)), end_of(last, (axis, 1))
        differs = (first - last).abs() > _GAP * first.abs().amax(dim=(0, 1, 2))
        if not differs.is_meta and differs.any():
            sides, sample = ("left and right", "bottom and top")[axis], int(differs.nonzero()[0, -1])
            raise InputError(
                f"the {sides} boundaries are Periodic, but the mapping gives them different shapes or directions"
                f"{_for_sample(at, sample)}. They must meet, as in a whole ring, or be the same but for a shift"
            )

    def _area_vectors(self, at: Point, rule: Rule, face: Face) -> Dense:
        terms = self.metrics(at, rule, face)
        return torch.cat([terms[AREAS[face[0]]] * terms[name] for name in NORMALS[face[0]]])

    def _in_cells(self, at: Point, rule: Rule) -> dict[Face | None, dict[str, Dense]]:
        """At the nodes, and on each face of every cell."""
        points, sign = _interpolation_nodes(rule), self.geometry.orientation(at)
        reference = self._plain.place(at, points)
        positions = self.geometry.position(at, (reference.x, reference.y))
        changes = [line - line[:1] for line in positions]  # so that a small cell keeps its digits
        inverse_widths = [changes[0].new_tensor(1 / self.widths(axis)) for axis in range(2)]

        def terms_on(place: Face | None) -> dict[str, Dense]:
            pairs = zip(_slope_matrices(rule, place), inverse_widths, strict=True)
            along_xi, along_eta = ([matrix @ line * inverse for line in changes] for matrix, inverse in pairs)
            return metric_terms(along_xi, along_eta, sign)

        terms = {place: terms_on(place) for place in (None, (0, 0), (0, 1), (1, 0), (1, 1))}
        mean = terms[None][JACOBIAN].mean(dim=0, keepdim=True).detach()
        if not mean.is_meta:
            self._check(at, rule, terms[None][JACOBIAN].detach() / mean.abs(), positions)
        for place, found in terms.items():
            if place is not None:  # where it is singular, the face has no area
                found[JACOBIAN] = found[JACOBIAN].where(found[JACOBIAN] > _SINGULAR * mean, mean)
        return terms

    def _check(self, at: Point, rule: Rule, jacobian: Dense, positions: tuple[Dense, Dense]) -> None:
        """`jacobian` is at the nodes, over its cell's mean. A fold may lie between them, so faces are tried too."""
        points = _interpolation_nodes(rule)
        is_finite = torch.stack(positions).isfinite().all(dim=0)
        self._refuse(at, points, ~is_finite, "is not finite")
        reference = self._plain.place(at, points)
        exact = self.geometry.jacobian(at, (reference.x, reference.y))
        self._refuse(at, points, exact < -_GAP * exact.abs().amax(dim=(0, 1, 2)), "folds over")
        advice = "Gauss's nodes, with quadrature='legendre', avoid a singular point on the boundary"
        self._refuse(
            at, rule.nodes, ~(jacobian > _SINGULAR), "is singular", f"Use more cells, if it bends fast. {advice}"
        )
        grids = torch.stack(positions).detach().unflatten(1, (len(points), -1))
        for axis in range(2):
            lower, upper = (grids.select(1 + axis, end).flatten(0, 1) for end in (0, -1))
            gaps = (lower - both_sides(lower, upper, axis, wraps=False)[0].narrow(1 + axis, 0, self.shape[axis])).abs()
            is_torn = gaps.amax(dim=0, keepdim=True) > _GAP * (upper - lower).abs().amax(dim=0, keepdim=True)
            self._refuse(at, ENDS[0], is_torn, "jumps", "It must be continuous")

    def _refuse(self, at: Point, nodes: np.ndarray, is_wrong: Tensor, fault: str, advice: str = "") -> None:
        if not is_wrong.any():
            return
        # The middle one of the faulty points, so that it is clearly so.
        rows = is_wrong[..., (sample := int(is_wrong.flatten(0, -2).any(dim=0).nonzero()[0]))].nonzero()
        index, reference = (*rows[len(rows) // 2].tolist(), sample), self._plain.place(at, nodes)
        lines = reference.x, reference.y, *self.geometry.position(at, (reference.x, reference.y))
        xi, eta, x, y = (float(line.detach().expand(is_wrong.shape)[index]) for line in lines)
        which = _for_sample(at, sample) if is_wrong.shape[-1] > 1 or self.geometry.depends_on_mu else ""
        raise InputError(
            f"the mapping {fault} near xi={xi:.4g}, eta={eta:.4g}, which it takes to x={x:.4g}, y={y:.4g}{which}. "
            + (advice or "It must be one-to-one, with a Jacobian of one sign")
        )


def mesh_on(geometry: Geometry, mesh: Mesh) -> Mesh:
    """The image of a mesh of the rectangle."""
    return CurvedMesh(mesh.edges, geometry) if isinstance(geometry, Curved) else mesh


@dataclass(frozen=True)
class _AlongNormal:
    """A numerical flux sees the law at its physical scale, along the normal. The face's area then weighs it."""

    flux: NumericalFlux

    def __call__(self, riemann: RiemannProblem) -> Sequence[Field]:
        at, area = Point(values_of(riemann.at) | unit_frame(riemann.at, riemann.axis)), riemann.at[AREAS[riemann.axis]]
        product = [term / torch.where(area > 0, area, 1.0) for term in riemann.product]
        return [area * flux for flux in self.flux(riemann._replace(at=at, product=product))]


def _interpolation_nodes(rule: Rule) -> Float[np.ndarray, " node"]:
    """Lobatto's, so that neighbours share their face. There are as many as the rule allows at any degree."""
    return quadrature_rule("lobatto", min(len(rule.nodes) + (0 if rule.has_end_nodes else 2), _MOST_NODES)).nodes


@cache
def _slope_matrices(rule: Rule, face: Face | None) -> list[Matrix]:
    """By axis: from the values at the interpolation nodes, to the slope on the unit cell at the rule's, or a face's."""
    points = _interpolation_nodes(rule)
    values = [interpolation(points, ENDS[face[1]] if face and face[0] == axis else rule.nodes) for axis in range(2)]
    slopes = [2 * matrix @ differentiation(points) for matrix in values]
    return [Matrix(np.kron(slopes[0], values[1])), Matrix(np.kron(values[0], slopes[1]))]


def _for_sample(at: Point, sample: int) -> str:
    mu = [(name, value) for name, value in values_of(at).items() if name not in COORDINATES and value.ndim == 1]
    return ", for " + ", ".join(f"{name}={float(value.detach()[sample % len(value)]):.4g}" for name, value in mu[:8])
