"""The norm of a state's error against a reference."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.assembled import Coefficients
from torchdg.dg.assembly import Assembler
from torchdg.dg.bases import Polynomial
from torchdg.dg.element import Matrix, Rule, quadrature_rule, reference_element
from torchdg.dg.evaluation import OnRule
from torchdg.dg.fusion import in_cells
from torchdg.equations.point import Point, StateFunction, memoized
from torchdg.stencil import Dense

NORMS = ("l2", "nodal")
PerVariable = Float[Tensor, "variable sample"]


class Norm:
    """`l2` is on one Gauss rule that all bases share, up to the `highest` degree of those that are compared.

    `nodal` is the paper's: √(Σ |cell|·(u_h − u)²) on as many Lobatto nodes as the scheme has, with no weights.
    """

    def __init__(self, name: str, assembler: Assembler, enriched_nodes: int, highest: int) -> None:
        self.name, self.assembler, mesh = name, assembler, assembler.mesh
        own_nodes = len(assembler.element.rule.nodes)
        self.rule: Rule = (
            quadrature_rule("lobatto", max(2, own_nodes))
            if name == "nodal"
            else quadrature_rule("legendre", max(enriched_nodes, highest + 3))
        )
        line = self.rule.weights if name == "l2" else self.rule.weights**0
        self._weights = Matrix((line if mesh.dimension == 1 else np.kron(line, line))[None])
        # A mapping may be singular on the boundary, so a cell's volume is found on Gauss's nodes.
        self._within = self.rule if name == "l2" else quadrature_rule("legendre", 4)
        self._volumes = torch.from_numpy(mesh.volumes()).flatten()

    def of(self, at: Point, function: StateFunction) -> PerVariable:
        def compute() -> PerVariable:
            jacobian, sampled = self._jacobian(at), self._sampled(at, function)
            return self._roots(in_cells(at, (self.name, self.rule), self._squares, u, jacobian) for u in sampled)

        norms: PerVariable = memoized(at, (function, self.assembler.mesh, self.rule, self.name), compute)
        return norms

    def of_error(self, at: Point, c: Coefficients, reference: StateFunction, time: float | Tensor) -> PerVariable:
        assembler, operator, jacobian = self.assembler.at_time(time), self.assembler.operator, self._jacobian(at)
        places, sampled = OnRule(assembler.mesh, assembler.element, self.rule), self._sampled(at, reference)
        if not assembler.has_smooth_cells:
            pairs = zip(assembler.evaluate(at, c, places), sampled, strict=True)
            return self._roots(self._squares(values - exact, jacobian) for values, exact in pairs)
        priors, squares = assembler.evaluation_data(at, places).prior or [None] * len(operator.spaces), []
        for space, modes, prior, exact in zip(
            operator.spaces, operator.split(c.double()), priors, sampled, strict=True
        ):
            key, of_cell = (self.name, self.rule, type(space), space.element), partial(self._distances, space)
            squares.append(in_cells(at, key, of_cell, modes, prior if space.uses_prior else None, exact, jacobian))
        return self._roots(squares)

    def _distances(
        self, space: Polynomial, c: Dense, prior: Dense | None, exact: Dense, jacobian: Dense | None
    ) -> Dense:
        return self._squares(space.values(c, space.element.values_on(self.rule), prior) - exact, jacobian)

    def _sampled(self, at: Point, function: StateFunction) -> Iterable[Dense]:
        return self.assembler.sample(function, "the reference", at, self.rule)

    def _jacobian(self, at: Point) -> Dense | None:
        jacobian = self.assembler.mesh.jacobian(at, self._within)
        return (
            jacobian if jacobian is None or self.name == "l2" else reference_element(2, 0, self._within).mean @ jacobian
        )

    def _squares(self, values: Dense, jacobian: Dense | None) -> Dense:
        """Their weighted sum in each cell."""
        return self._weights @ (values.square() if jacobian is None else values.square() * jacobian)

    def _roots(self, squares: Iterable[Dense]) -> PerVariable:
        return torch.stack([self._volumes.to(in_cell) @ in_cell.flatten(0, -2) for in_cell in squares]).sqrt()
