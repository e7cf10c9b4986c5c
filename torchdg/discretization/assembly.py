"""Everything that is computed once per batch: fields, priors, mass matrices, boundary data, initial modes."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.bases import Load, Multiplicative
from torchdg.discretization.blocks import Dense, join
from torchdg.discretization.boundaries import Dirichlet, StateFunction, ZeroGradient
from torchdg.discretization.element import Face
from torchdg.discretization.layout import Tensors, View, end_of, of_each_cell
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.operator import Coefficients, Operator
from torchdg.discretization.quadrature import Rule
from torchdg.equations.point import AXES, Point, State, as_field, as_state, expand, like, memoized, values_of


def sample(
    function: StateFunction,
    what: str,
    variables: Sequence[str],
    at: Point,
    mesh: Mesh,
    rule: Rule,
    face_axis: int | None = None,
) -> State:
    """A function's values on the mesh, computed once for the batch, whatever the basis and the degree."""

    def compute() -> State:
        placed = mesh.place(at, rule.nodes, face_axis)
        return expand(as_state(function(placed), placed, variables, what), placed)

    same_faces = face_axis is not None and mesh.dimension == 1
    return memoized(at, (function, mesh, None if same_faces else rule, face_axis), compute)


class Assembler:
    def __init__(
        self, operator: Operator, mesh: Mesh, steady_state: StateFunction, prior: StateFunction | None
    ) -> None:
        self.operator, self.mesh, self.steady_state, self.prior = operator, mesh, steady_state, prior
        self.element, self.equation = operator.element, operator.equation

    def assemble(self, at: Point) -> tuple[Tensors, list[Face]]:
        """The tensors for the μ of `at`, and the sides whose data depend on time."""
        tensors = {f"mu:{name}": value for name, value in values_of(at).items()}
        axes = range(self.mesh.dimension)
        for axis in axes:
            tensors[f"inverse_width:{axis}"] = torch.from_numpy(1 / self.mesh.widths(axis)).to(like(at))
        for place in (None, *axes):
            tensors |= self._fields(at, place)
        if self.mesh.dimension == 1:
            x = tensors["at:nodes:x"]
            tensors |= {"inverse_radius": 1 / torch.where(x == 0, torch.inf, x), "origin": (x[:1] == 0).to(x)}
        if self.prior is not None:
            tensors |= self._prior(self.prior, at, tensors)
        unsteady = []
        for face in self.element.faces:
            try:
                tensors |= self.boundary_data(tensors, face, at)
            except (AttributeError, KeyError):  # it asked for at.t; any other mistake is raised again below
                tensors |= self.boundary_data(tensors, face, at.replace(t=torch.zeros_like(like(at))))
                unsteady.append(face)
        return tensors, unsteady

    def boundary_data(self, tensors: Tensors, face: Face, at: Point) -> Tensors:
        axis, dimension = face[0], self.mesh.dimension
        at = at.replace(**{name: end_of(tensors[f"at:{axis}:{name}"], face, dimension) for name in AXES[:dimension]})
        boundary = self.operator.boundaries[face]
        values = boundary.data(at, self.steady_state)
        if isinstance(boundary, Dirichlet):
            values = as_state(values, at, self.equation.variables, "a Dirichlet value")
        if not values:
            return {}
        return {f"boundary:{axis}:{face[1]}": torch.stack(expand([as_field(value, at) for value in values], at))}

    def nodal(self, function: StateFunction, what: str, at: Point) -> State:
        return sample(function, what, self.equation.variables, at, self.mesh, self.element.rule)

    def project(self, values: Sequence[Dense], tensors: Tensors) -> Coefficients:
        """The L² projection of nodal values, by the scheme's own quadrature."""
        view, parts = View(tensors, self.mesh.dimension, unrolled=False), []
        for index, (space, value) in enumerate(zip(self.operator.spaces, values, strict=True)):
            prior = view.prior(index, None)
            parts.append(space.solve(Load(value if prior is None else value - prior), view.local(index)))
        return join(parts)

    def balance(self, tensors: Tensors, steady: Coefficients) -> Float[Tensor, "variable_mode *cell sample"]:
        """The operator's residual on the steady state, which is pure quadrature error."""
        operator = self.operator
        open_sides = dict.fromkeys(operator.boundaries, ZeroGradient())
        unforced = Operator(self.equation, self.element, operator.spaces, operator.flux, open_sides)
        time = torch.zeros_like(steady.flatten(0, -2)[0])
        return join(unforced.rates(operator.split(steady), View(tensors, self.mesh.dimension, False), time))

    def _fields(self, at: Point, face_axis: int | None) -> Tensors:
        def compute() -> Tensors:
            placed = self.mesh.place(at, self.element.rule.nodes, face_axis)
            values = {name: placed[name] for name in AXES[: self.mesh.dimension]} | self.equation.fields(placed)
            return {name: _with_rank(as_field(value, at), self.mesh.dimension + 2) for name, value in values.items()}

        values = memoized(at, (self.equation, self.mesh, self.element.rule, face_axis), compute)
        return {f"at:{'nodes' if face_axis is None else face_axis}:{name}": v for name, v in values.items()}

    def _prior(self, prior: StateFunction, at: Point, geometry: Tensors) -> Tensors:
        on: Callable[[int | None], State] = lambda face_axis: sample(  # noqa: E731
            prior, "the prior", self.equation.variables, at, self.mesh, self.element.rule, face_axis
        )
        tensors, dimension = {}, self.mesh.dimension
        for index, space in enumerate(self.operator.spaces):
            if not space.uses_prior:
                continue
            nodal = tensors[f"prior:nodes:{index}"] = on(None)[index].contiguous()
            for axis in range(dimension):
                on_faces = tensors[f"prior:{axis}:{index}"] = on(axis)[index].contiguous()
                if space.tests_with_prior:
                    inner, *outer = self.element.differentiation(axis)
                    slope = inner.apply(nodal)
                    for side, matrix in enumerate(outer):
                        if matrix is not None:
                            slope = matrix.apply(of_each_cell(on_faces, (axis, side), dimension), slope)
                    tensors[f"prior_slope:{axis}:{index}"] = slope * (2 * geometry[f"inverse_width:{axis}"])
            if isinstance(space, Multiplicative):
                tensors[f"inverse_mass:{index}"] = space.inverse_mass(nodal)
        return tensors


def _with_rank(tensor: Tensor, rank: int) -> Tensor:
    return tensor.reshape(*[1] * (rank - tensor.ndim), *tensor.shape)
