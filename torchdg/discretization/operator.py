"""The DG operator: coefficients to their time derivative, in 1D and 2D, for any equation and basis."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.bases import Load, Polynomial
from torchdg.discretization.blocks import Block, Dense, densify, each, fold, join, pick, plus, pointwise
from torchdg.discretization.boundaries import Boundary, Periodic
from torchdg.discretization.element import Element, Face
from torchdg.discretization.fluxes import NumericalFlux
from torchdg.discretization.layout import View, cut, end_of
from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State

Coefficients = Float[Tensor, "variable_mode *cell sample"]

# A source's rate counts this much against λ/Δx in the time step: then Δt·rate ≤ 1.5 at the default CFL number.
_SOURCE_RATE_WEIGHT = 0.2


class Operator:
    """Holds what is the same for every mesh and batch. The rest comes in a `View` of the assembled tensors."""

    def __init__(
        self,
        equation: Equation,
        element: Element,
        spaces: Sequence[Polynomial],
        flux: NumericalFlux,
        boundaries: Mapping[Face, Boundary],
    ) -> None:
        self.equation, self.element, self.spaces = equation, element, list(spaces)
        self.flux, self.boundaries = flux, dict(boundaries)
        self.dimension = element.dimension
        self._origin_defect = element.first_node_defect() if element.rule.has_end_nodes else None

    def split(self, block: Block) -> list[Block]:
        """The modes of each variable."""
        modes = self.element.modes
        return [block[index * modes : (index + 1) * modes] for index in range(len(self.spaces))]

    def values(self, c: Sequence[Block], view: View, face: Face | None = None) -> list[Block]:
        """Each variable at the nodes, or on one face of every cell."""
        matrix = self.element.values if face is None else self.element.traces[face]
        return [space.values(c[index], matrix, view.prior(index, face)) for index, space in enumerate(self.spaces)]

    def rates(self, c: Sequence[Block], view: View, time: Float[Tensor, " sample"]) -> list[Block]:
        """The time derivative of each variable's modes."""
        u, at = self.values(c, view), view.at("nodes")
        axes = range(self.dimension)
        fluxes = [pointwise(partial(self._flux, axis), at, u) for axis in axes]
        through = [self._face_fluxes(c, view, axis) for axis in axes]
        sources = self._sources(u, at | {"t": time}, view)
        rates = [
            space.solve(Load(sources[i], [f[i] for f in fluxes], [f[i] for f in through]), view.local(i))
            for i, space in enumerate(self.spaces)
        ]
        if "balance" in view.tensors:
            return [rate - offset for rate, offset in zip(rates, self.split(view["balance"]), strict=True)]
        return rates

    def frequency(self, c: Sequence[Block], view: View) -> Float[Tensor, " sample"]:
        """Each sample's largest Σ λ/Δx, which sets its time step. NaN if it is not finite and admissible."""
        axes = range(self.dimension)

        def in_cell(u: State, at: Point) -> State:
            speeds = (self.equation.fastest_wave(u, at, axis) * at[f"_inverse_width{axis}"] for axis in axes)
            total, relaxation = reduce(torch.add, speeds), self.equation.relaxation_rate(u, at)
            is_stiff = isinstance(relaxation, Tensor) or relaxation
            return (total + _SOURCE_RATE_WEIGHT * relaxation if is_stiff else total,)

        u, at, probes = self.values(c, view), view.at("nodes"), self.element.probes
        at_probes = {name: value if name in view.parameters else pick(value, probes) for name, value in at.items()}
        widths = {f"_inverse_width{axis}": view[f"inverse_width:{axis}"] for axis in axes}
        (nodal,) = pointwise(in_cell, at_probes | widths, [pick(block, probes) for block in u])
        per_cell = each(_unless_broken, fold(torch.maximum, nodal), fold(torch.add, join(c)))
        for quantity in self.positive(u, view, None):
            per_cell = each(_if_positive, per_cell, fold(torch.minimum, quantity))
        frequency = _largest(densify(per_cell))
        for face, boundary in self.boundaries.items():
            if f"boundary:{face[0]}:{face[1]}" in view.tensors and not isinstance(boundary, Periodic):
                frequency = torch.maximum(frequency, self._inflow_frequency(c, view, face))
        return frequency

    def is_inadmissible(self, c: Sequence[Block], view: View) -> Float[Tensor, " sample"]:
        """Whether something that must be positive is a number and is not, at a node or on a face."""
        worst = torch.zeros_like(c[0].flatten(0, -2)[0], dtype=torch.bool)
        for face in (None, *self.element.faces):
            for quantity in self.positive(self.values(c, view, face), view, face):
                worst |= (quantity <= 0).flatten(0, -2).any(dim=0)
        return worst

    def positive(self, u: Sequence[Block], view: View, face: Face | None) -> list[Block]:
        """The equation's positive quantities, for values at the nodes or on one face of every cell."""
        if face is None:
            return pointwise(self.equation.positive, view.at("nodes"), u)
        return pointwise(self.equation.positive, view.at_each_cell(face), u)

    def _flux(self, axis: int, u: State, at: Point) -> Sequence[Field | float]:
        return self.equation.flux(u, at, axis)

    def _face_fluxes(self, c: Sequence[Block], view: View, axis: int) -> list[Block]:
        """The numerical flux on the K+1 faces across an axis."""
        traces = [self.values(c, view, (axis, side)) for side in (0, 1)]
        inside = [self._ends(traces[side], (axis, side)) for side in (0, 1)]
        periodic = isinstance(self.boundaries[axis, 0], Periodic)
        outside = inside[::-1] if periodic else [self._outside(inside[side], view, (axis, side)) for side in (0, 1)]

        along, dimension = axis - self.dimension - 1, self.dimension
        flux = partial(self.flux, self.equation, axis)

        def chain(*parts: Tensor) -> Tensor:
            return torch.cat(parts, dim=along)

        if not view.unrolled or dimension == 2 or view.tensors["y"].shape[along] == 1:
            left = [each(chain, *parts) for parts in zip(outside[0], traces[1], strict=True)]
            right = [each(chain, *parts) for parts in zip(traces[0], outside[1], strict=True)]
            return pointwise(flux, view.at(axis), left, right)
        # A compiler stores whatever is chained. So it is given the fluxes to chain, and not the traces. In 2D
        # the two more copies of the flux would double the time to compile.
        left, right = (
            [each(partial(cut, axis=axis, dimension=dimension, start=a, stop=b), block) for block in blocks]
            for blocks, a, b in ((traces[1], None, -1), (traces[0], 1, None))
        )
        first = pointwise(flux, view.at(axis, 0), outside[0], inside[0])
        last = pointwise(flux, view.at(axis, 1), inside[1], outside[1])
        inner = pointwise(flux, view.at_inner_faces(axis), left, right)
        return [each(chain, *parts) for parts in zip(first, inner, last, strict=True)]

    def _ends(self, blocks: Sequence[Block], face: Face) -> list[Block]:
        return [each(partial(end_of, face=face, dimension=self.dimension), block) for block in blocks]

    def _outside(self, inside: Sequence[Block], view: View, face: Face) -> list[Block]:
        key = f"boundary:{face[0]}:{face[1]}"
        data = [view.nodal(block) for block in view.tensors[key].unbind()] if key in view.tensors else []

        def outside(inside: State, data: State, at: Point) -> State:
            return self.boundaries[face].outside(self.equation, inside, data, at, face[0])

        return pointwise(outside, view.at(*face), inside, data)

    def _inflow_frequency(self, c: Sequence[Block], view: View, face: Face) -> Float[Tensor, " sample"]:
        """λ/Δx of the state outside one side, whose waves may be faster than any inside."""
        outside = self._outside(self._ends(self.values(c, view, face), face), view, face)
        (speed,) = pointwise(lambda u, at: [self.equation.fastest_wave(u, at, face[0])], view.at(*face), outside)
        (width,) = self._ends([view[f"inverse_width:{face[0]}"]], face)
        return _largest(densify(fold(torch.maximum, outside[0] * 0.0 if speed is None else speed) * width))

    def _sources(self, u: Sequence[Block], at: dict[str, Block], view: View) -> list[Block | None]:
        names: list[str] = []

        def integrands(u: State, at: Point) -> State:
            named = self.equation.integrands(u, at)
            names[:] = named
            return tuple(named.values())

        blocks = pointwise(integrands, at, u)
        integrals = {name: self._running_integral(block, view) for name, block in zip(names, blocks, strict=True)}
        sources = pointwise(self.equation.source, at | integrals, u)
        geometric = pointwise(self.equation.geometric_source, at, u)
        return [plus(source, self._over_radius(term, view)) for source, term in zip(sources, geometric, strict=True)]

    def _running_integral(self, integrand: Block, view: View) -> Block:
        scaled = each(torch.div, integrand, view["inverse_width:0"])
        whole = self.element.mean.apply(scaled)
        before = each(lambda whole: whole.cumsum(dim=-2) - whole, whole)
        return self.element.running_mean.apply(scaled) + before

    def _over_radius(self, term: Block | None, view: View) -> Block | None:
        """term/x. A node at x = 0 gets the limit, by extrapolation from the cell's other nodes."""
        if term is None:
            return None
        quotient = term * view["inverse_radius"]
        if self._origin_defect is None:
            return quotient
        first = each(torch.addcmul, quotient[:1], view["origin"], self._origin_defect.apply(quotient))
        return join([first, quotient[1:]])


def _unless_broken(value: Tensor, checksum: Tensor) -> Tensor:
    return torch.where(checksum.abs() < torch.inf, value, torch.nan)


def _if_positive(value: Tensor, quantity: Tensor) -> Tensor:
    return torch.where(quantity > 0, value, torch.nan)


def _largest(block: Dense) -> Float[Tensor, " sample"]:
    return block.amax(dim=list(range(block.ndim - 1)))
