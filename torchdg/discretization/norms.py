"""Error norms."""

from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.assembly import Assembler
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.places import OnRule
from torchdg.discretization.quadrature import Rule, quadrature_rule
from torchdg.equations.point import Point, memoized
from torchdg.stencil import Dense

NORMS = ("l2", "nodal")
PerVariable = Float[Tensor, "variable sample"]


def norm_rule(norm: str, own_rule: Rule, enriched_nodes: int, degree: int) -> Rule:
    """For `l2`, one Gauss rule that all bases share. For `nodal`, as many Lobatto nodes as the scheme has."""
    if norm == "nodal":
        return quadrature_rule("lobatto", max(2, len(own_rule.nodes)))
    return quadrature_rule("legendre", max(enriched_nodes, degree + 3))


def errors(
    assembler: Assembler, at: Point, c: Coefficients, reference: StateFunction, norm: str, rule: Rule
) -> tuple[PerVariable, PerVariable]:
    """The norm of the error, and that of the reference itself.

    `nodal` is the paper's: √(Σ |cell|·(u_h − u)²) over the nodes, with no weights.
    """
    mesh, exact = assembler.mesh, assembler.sample(reference, "the reference", at, rule)
    line = torch.from_numpy(rule.weights) if norm == "l2" else torch.ones(len(rule.nodes), dtype=torch.float64)
    nodal = line if mesh.dimension == 1 else torch.kron(line, line)
    weights = torch.outer(nodal, torch.from_numpy(mesh.volumes()).flatten()).flatten().to(c.device)

    def measure(values: Iterable[Dense]) -> PerVariable:
        return torch.stack([(weights @ value.square().flatten(0, -2)).sqrt() for value in values])

    # One variable at a time, which keeps it in the cache.
    ours = assembler.evaluate(at, c, OnRule(mesh, assembler.element, rule))
    differences = (u - value for u, value in zip(ours, exact, strict=True))
    return measure(differences), memoized(at, (reference, mesh, rule, norm), lambda: measure(exact))
