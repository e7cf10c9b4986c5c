"""The scheme for shores as a problem's `own_scheme`: its defaults, and how it is put together."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchdg.discretization.assembly import Assembler
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.operator import Operator
from torchdg.discretization.scheme import Scheme
from torchdg.shores.assembly import ShoreAssembler
from torchdg.shores.physics import Physics
from torchdg.shores.scheme import ShoreScheme

_CFL = (0.45, 0.3, 0.13, 0.1)  # by degree: a little below what is stable and keeps each cell's mean depth above zero


@dataclass
class Shores:
    """Polynomials keep a `lake` exactly. So if that is the prior, the shifted basis is theirs."""

    physics: Physics
    default_degree: int
    lake: StateFunction | None = None
    least_nodes: int = 1
    bases: Sequence[str] = ("polynomial", "shifted")

    def default_cfl(self, degree: int) -> float:
        return _CFL[degree] if degree < len(_CFL) else 1.6 / (degree + 1) ** 2

    def default_nodes(self, degree: int, prior: StateFunction | None) -> int:
        return max(self.least_nodes, degree + (1 if prior in (None, self.lake) else 3))

    def build(
        self, operator: Operator, mesh: Mesh, prior: StateFunction | None, limiters: Sequence[str]
    ) -> tuple[Assembler, Scheme]:
        scheme = ShoreScheme(operator, limiters, self.physics)
        return ShoreAssembler(scheme, mesh, None if prior == self.lake else prior), scheme
