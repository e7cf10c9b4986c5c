"""How a problem brings a scheme of its own, as shallow water does where it may run dry."""

from collections.abc import Sequence
from typing import Protocol

from torchdg.discretization.assembly import Assembler
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.operator import Operator
from torchdg.discretization.scheme import Scheme


class OwnScheme(Protocol):
    bases: Sequence[str]
    default_degree: int

    def default_cfl(self, degree: int) -> float: ...

    def default_nodes(self, degree: int, prior: StateFunction | None) -> int:
        """Legendre's, per cell and axis."""

    def build(
        self, operator: Operator, mesh: Mesh, prior: StateFunction | None, limiters: Sequence[str]
    ) -> tuple[Assembler, Scheme]:
        """`operator` has the user's choices, and polynomial spaces."""
