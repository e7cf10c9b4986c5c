"""What is computed once for a batch of μ, and then read at every stage.

Every tensor is [entry, *cell, sample] or [sample], and any axis may have size one to broadcast. So a batch can be
split, moved or cast without knowing what each tensor means.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torchdg.equations.point import Point, State, values_of
from torchdg.stencil import Dense, Face, PerSample, end_of, of_each_cell

Coefficients = Float[Tensor, "variable_mode *cell sample"]
Fields = dict[str, Dense]
"""The coordinates and the equation's fields, by the names that they have in `at`."""


class SampledPrior(NamedTuple):
    """One variable's prior. Only a basis that tests with it has its slopes, by axis, and an inverse mass matrix."""

    nodes: Dense
    faces: tuple[Dense, ...]
    slopes: tuple[Dense, ...] = ()
    inverse_mass: Float[Tensor, "mode_by_mode *cell sample"] | None = None


class Radius(NamedTuple):
    """1D: 1/x at the nodes, with zero at x = 0; and 1 in the cell whose first node is there."""

    inverse: Dense
    is_origin: Dense


class Capacity(NamedTuple):
    """Of a variable whose time derivative has the weight κ."""

    nodes: Dense
    correction: Float[Tensor, "mode_by_mode *cell sample"]
    """What the plain mass matrix gave, to what the weighted one gives."""
    mode_means: Dense
    """Each mode's weighted mean."""


class OpenBoundary(NamedTuple):
    """The state on it at the start, and how far that was from its cells' means because of a steady slope.

    The flags are 1 where the start was level across the boundary's cells, and where the far state follows their means.
    """

    start: State
    offset: State
    is_level: Dense
    follows: Dense


class Jumps(NamedTuple):
    """1D: the sum of the prior's jumps to the left of x. It has one entry for each variable."""

    nodes: State
    faces: State
    modes: Coefficients
    slack: Float[Tensor, "variable cell sample"]
    """A cell holds its jump while its modes sum to less, in size. It is infinite in a cell with none."""


class NonConvex(NamedTuple):
    """`flag` is 1 for a sample whose flux is not convex. A scalar law's wave speed peaks at its `inflections`."""

    flag: PerSample
    inflections: tuple[State, ...]
    """By axis."""


class Stiffness(NamedTuple):
    """Of a stiff source: the iterations of Newton's method, and the part of a prior's rate that no mode holds."""

    iterations: int = 0
    unresolved: Float[Tensor, "variable_node *cell sample"] | None = None


class RateWeights(NamedTuple):
    """How much each counts in the CFL rate.

    They are a source's rate, beside its part in the paper's step; in 2D the smaller of the two λ/Δx; and ν/Δx².
    """

    source: float = 1.0
    slower_axis: float = 1.0
    diffusion: float = 0.0

    def over_axes(self, rates: Sequence[Dense]) -> Dense:
        total = sum(rates[1:], rates[0])
        if len(rates) == 1 or self.slower_axis == 1:
            return total
        return total - (1 - self.slower_axis) * rates[0].minimum(rates[1])


class Assembled(NamedTuple):
    """`faces` and `inverse_widths` are by axis; `priors` and `capacities` by variable."""

    parameters: dict[str, PerSample]
    nodes: Fields
    faces: tuple[Fields, ...]
    inverse_widths: tuple[Dense, ...]
    radius: Radius | None
    priors: tuple[SampledPrior | None, ...]
    capacities: tuple[Capacity | None, ...]
    boundary_values: dict[Face, State]
    """Of the boundaries whose data do not depend on time."""
    boundary_fields: dict[Face, Fields]
    open_boundaries: dict[Face, OpenBoundary] = {}  # noqa: RUF012
    jumps: Jumps | None = None
    balance: Coefficients | None = None
    """A rate that is taken out: a steady prior's quadrature error, or the time derivative of one that is not steady."""
    extra: tuple[object, ...] = ()
    """What another scheme than the general one adds."""
    sizes: tuple[PerSample, ...] = ()
    """Each variable's natural size, for a scheme that takes differences of the physics."""
    nonconvex: NonConvex | None = None
    source_rate: PerSample | None = None
    """At the start, of a source whose equation declares none. No step is longer than this rate allows."""
    is_stiff: PerSample | None = None
    """1 for a sample in which that rate may outrun the waves. It is then estimated at each step."""
    rate_weights: RateWeights = RateWeights()
    stiffness: Stiffness | None = None
    one_sided: dict[Face, Fields] = {}  # noqa: RUF012
    """For a viscous flux: the fields on one face of every cell, as that cell sees them."""

    def at_time(self, time: PerSample) -> "Assembled":
        """The same data, whose points have `at.t`."""
        return self._replace(parameters=self.parameters | {"t": time})

    def at_nodes(self) -> Point:
        return Point(self.parameters | self.nodes)

    def at_node(self, node: int) -> Point:
        """At one node of every cell."""
        return Point(self.parameters | {name: value[node % len(value), None] for name, value in self.nodes.items()})

    def at_faces(self, axis: int) -> Point:
        return Point(self.parameters | self.faces[axis])

    def at_each_cell(self, face: Face | None) -> Point:
        """On one face of every cell; or, for None, at its nodes."""
        if face is None:
            return self.at_nodes()
        return Point(self.parameters | {name: of_each_cell(value, face) for name, value in self.faces[face[0]].items()})

    def at_last_faces(self, face: Face) -> Point:
        """On one boundary of the domain."""
        return Point(self.parameters | {name: end_of(value, face) for name, value in self.faces[face[0]].items()})

    def at_boundary(self, face: Face) -> Point:
        """The same, as its condition sees it."""
        return Point(values_of(self.at_last_faces(face)) | self.boundary_fields[face])

    def prior(self, variable: int, face: Face | None) -> Dense | None:
        """At the same points as `at_each_cell`. None for a variable that has no prior."""
        if (prior := self.priors[variable]) is None:
            return None
        return prior.nodes if face is None else of_each_cell(prior.faces[face[0]], face)
