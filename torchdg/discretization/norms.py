"""Error norms."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembly import sample
from torchdg.discretization.blocks import Dense
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.operator import Coefficients
from torchdg.discretization.quadrature import Rule, quadrature_rule
from torchdg.equations.point import Point, memoized
from torchdg.stepping.engine import Engine

NORMS = ("l2", "nodal")
PerVariable = Float[Tensor, "variable sample"]


def norm_rule(engine: Engine, norm: str, degree: int) -> Rule:
    """For `l2`, one Gauss rule that all bases share. For `nodal`, as many Lobatto nodes as the scheme has."""
    if norm == "nodal":
        return quadrature_rule("lobatto", max(2, len(engine.operator.element.rule.nodes)))
    return quadrature_rule("legendre", max(engine.problem.enriched_nodes, degree + 3))


def on_rule(engine: Engine, at: Point, c: Coefficients, rule: Rule) -> list[Dense]:
    """Each variable at the nodes of a rule."""
    operator, mesh = engine.operator, engine.mesh
    priors: Sequence[Dense | None] = [None] * len(operator.spaces)
    if engine.prior is not None:
        priors = sample(engine.prior.function, "the prior", engine.prior.variables, at, mesh, rule)
    matrix = operator.element.values_at([rule.nodes] * mesh.dimension)
    return [
        space.values(block, matrix, prior if space.uses_prior else None)
        for space, block, prior in zip(operator.spaces, operator.split(c.double()), priors, strict=True)
    ]


def errors(
    engine: Engine, at: Point, c: Coefficients, reference: StateFunction, norm: str, rule: Rule
) -> tuple[PerVariable, PerVariable]:
    """The norm of the error, and that of the reference itself.

    `nodal` is the paper's: √(Σ |cell|·(u_h − u)²) over the nodes, with no weights.
    """
    mesh = engine.mesh
    exact = sample(reference, "the reference", engine.problem.equation.variables, at, mesh, rule)
    line = torch.from_numpy(rule.weights) if norm == "l2" else torch.ones(len(rule.nodes), dtype=torch.float64)
    nodal = line if mesh.dimension == 1 else torch.kron(line, line)
    weights = torch.outer(nodal, torch.from_numpy(mesh.volumes()).flatten()).flatten().to(c.device)

    def measure(values: Sequence[Dense]) -> PerVariable:
        return torch.stack([(weights @ value.square().flatten(0, -2)).sqrt() for value in values])

    differences = [u - value for u, value in zip(on_rule(engine, at, c, rule), exact, strict=True)]
    return measure(differences), memoized(at, (reference, mesh, rule, norm), lambda: measure(exact))
