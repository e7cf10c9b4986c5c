"""Everything that is computed once per batch: fields, priors, mass matrices, boundary data, initial modes."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchdg.discretization.assembled import Assembled, Coefficients, Fields, Radius, SampledPrior
from torchdg.discretization.bases import Load, Multiplicative
from torchdg.discretization.boundaries import StateFunction, ZeroGradient, prescribed_values, steady_values
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.operator import Operator
from torchdg.discretization.quadrature import Rule
from torchdg.equations.point import AXES, Point, State, as_field, as_state, expand, like, memoized, values_of
from torchdg.stencil import Dense, Face, end_of, of_each_cell


class Assembler:
    """What is dear is remembered on `at`, so that the bases and degrees of a study share it."""

    def __init__(self, operator: Operator, mesh: Mesh, prior: StateFunction | None) -> None:
        self.operator, self.mesh, self.prior = operator, mesh, prior
        self.element, self.equation = operator.element, operator.equation

    def assemble(self, at: Point) -> Assembled:
        """For the μ of `at`."""
        axes = range(self.mesh.dimension)
        nodes, faces = self._fields(at, None), tuple(self._fields(at, axis) for axis in axes)
        inverse_widths = tuple(torch.from_numpy(1 / self.mesh.widths(axis)).to(like(at)) for axis in axes)
        x, (boundary_values, boundary_fields) = nodes["x"], self._sides(at, faces)
        return Assembled(
            parameters=dict(values_of(at)),
            nodes=nodes,
            faces=faces,
            inverse_widths=inverse_widths,
            radius=Radius(1 / torch.where(x == 0, torch.inf, x), (x[:1] == 0).to(x)) if len(axes) == 1 else None,
            priors=tuple(self._prior(index, at, inverse_widths) for index in range(len(self.operator.spaces))),
            boundary_values=boundary_values,
            boundary_fields=boundary_fields,
        )

    def sample(
        self, function: StateFunction, what: str, at: Point, rule: Rule | None = None, face_axis: int | None = None
    ) -> State:
        """A function at the nodes of each cell, or of the faces across an axis. By default on the scheme's rule."""
        mesh, rule = self.mesh, rule or self.element.rule

        def compute() -> State:
            placed = mesh.place(at, rule.nodes, face_axis)
            return expand(as_state(function(placed), placed, self.equation.variables, what), placed)

        same_faces = face_axis is not None and mesh.dimension == 1
        return memoized(at, (function, mesh, None if same_faces else rule, face_axis), compute)

    def balance(self, steady: Coefficients, data: Assembled) -> Coefficients:
        """The operator's residual on the steady state, which is pure quadrature error."""
        unforced = replace(self.operator, boundaries=dict.fromkeys(self.operator.boundaries, ZeroGradient()))
        return unforced.rates(steady, data._replace(boundary_values={}), steady.new_zeros(steady.shape[-1]))

    def _fields(self, at: Point, face_axis: int | None) -> Fields:
        def compute() -> Fields:
            placed = self.mesh.place(at, self.element.rule.nodes, face_axis)
            values = {name: placed[name] for name in AXES[: self.mesh.dimension]} | self.equation.fields(placed)
            tensors = {name: as_field(value, at) for name, value in values.items()}
            return {name: value[(None,) * (placed.x.ndim - value.ndim)] for name, value in tensors.items()}

        return memoized(at, (self.equation, self.mesh, self.element.rule, face_axis), compute)

    def _sides(self, at: Point, faces: Sequence[Fields]) -> tuple[dict[Face, State], dict[Face, Fields]]:
        """The data of the sides that do not depend on time, and the fields of all."""
        values, fields, steady_state = {}, {}, self.operator.steady_state
        for face, boundary in self.operator.boundaries.items():
            side = at.replace(**{name: end_of(value, face) for name, value in faces[face[0]].items()})
            if (data := steady_values(boundary, self.equation, side, steady_state)) is not None:
                values[face] = data
            else:
                data = prescribed_values(boundary, self.equation, side.replace(t=0 * like(at)), steady_state)
            fields[face] = boundary.fields(self.equation, data, side, face)
        return values, fields

    def _prior(self, index: int, at: Point, inverse_widths: Sequence[Dense]) -> SampledPrior | None:
        space, axes = self.operator.spaces[index], range(self.mesh.dimension)
        if self.prior is None or not space.uses_prior:
            return None
        nodal, *faces = (self.sample(self.prior, "the prior", at, face_axis=axis)[index] for axis in (None, *axes))
        if not isinstance(space, Multiplicative):
            return SampledPrior(nodal, tuple(faces))
        slopes = memoized(
            at,
            ("slopes", self.prior, index, self.mesh, self.element.rule),
            lambda: tuple(self._slope(nodal, faces[axis], axis) * (2 * inverse_widths[axis]) for axis in axes),
        )
        return SampledPrior(nodal, tuple(faces), slopes, space.inverse_mass(nodal))

    def _slope(self, nodal: Dense, on_faces: Dense, axis: int) -> Dense:
        """Along an axis of the reference cell."""
        inner, *outer = self.element.differentiation(axis)
        slope = inner @ nodal
        for side, matrix in enumerate(outer):
            if matrix is not None:
                slope = slope + matrix @ of_each_cell(on_faces, (axis, side))
        return slope


def project(operator: Operator, values: Sequence[Dense], data: Assembled) -> Coefficients:
    """The L² projection of nodal values, by the scheme's own quadrature."""
    return torch.cat([
        space.solve(Load(value if prior is None else value - prior.nodes), prior)
        for space, value, prior in zip(operator.spaces, values, data.priors, strict=True)
    ])  # fmt: skip
