"""The norm of a state's error against a reference."""

from collections.abc import Iterable
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import mse_loss

from torchdg.dg.assembled import Coefficients
from torchdg.dg.assembly import Assembler
from torchdg.dg.bases import Multiplicative
from torchdg.dg.element import Element, Matrix, Rule, quadrature_rule, reference_element
from torchdg.dg.evaluation import OnRule
from torchdg.equations.point import Point, StateFunction, memoized
from torchdg.stencil import Dense, PerSample

NORMS = ("l2", "nodal")
PerVariable = Float[Tensor, "variable sample"]


class Norm:
    """`l2` is on one Gauss rule that all bases share, up to the `highest` degree of those that are compared.

    `nodal` is the paper's: √(Σ |cell|·(u_h − u)²) on as many Lobatto nodes as the scheme has, with no weights.
    """

    def __init__(self, name: str, assembler: Assembler, enriched_nodes: int, highest: int) -> None:
        self.name, self.assembler, self._highest, mesh = name, assembler, highest, assembler.mesh
        own_nodes = len(assembler.element.rule.nodes)
        self.rule: Rule = (
            quadrature_rule("lobatto", max(2, own_nodes))
            if name == "nodal"
            else quadrature_rule("legendre", max(enriched_nodes, highest + 3))
        )
        line = torch.from_numpy(self.rule.weights if name == "l2" else self.rule.weights**0)
        self._weights = line if mesh.dimension == 1 else torch.kron(line, line)
        # A mapping may be singular on the boundary, so a cell's volume is found on Gauss's nodes.
        self._within = self.rule if name == "l2" else quadrature_rule("legendre", 4)
        self._volumes = torch.from_numpy(mesh.volumes()).flatten()

    def of(self, at: Point, function: StateFunction) -> PerVariable:
        def compute() -> PerVariable:
            return self._roots(self._integral(at, values.square()) for values in self._sampled(at, function))

        norms: PerVariable = memoized(at, (function, self.assembler.mesh, self.rule, self.name), compute)
        return norms

    def of_error(self, at: Point, c: Coefficients, reference: StateFunction, time: float | Tensor) -> PerVariable:
        assembler, operator, squares = self.assembler.at_time(time), self.assembler.operator, []
        places = OnRule(assembler.mesh, assembler.element, self.rule)
        if self.name != "l2" or not assembler.has_smooth_cells or assembler.mesh.jacobian(at, self._within) is not None:
            # One variable at a time, which keeps it in the cache.
            pairs = zip(assembler.evaluate(at, c, places), self._sampled(at, reference), strict=True)
            return self._roots(self._distance(at, values, exact) for values, exact in pairs)
        priors = assembler.evaluation_data(at, places).prior or [None] * len(operator.spaces)
        columns = zip(operator.spaces, operator.split(c.double()), priors, self._sampled(at, reference), strict=True)
        for index, (space, modes, prior, exact) in enumerate(columns):
            if isinstance(space, Multiplicative):
                squares.append(self._distance(at, space.values(modes, places, prior), exact))
            else:
                key = reference, assembler.prior if space.uses_prior else None, index
                squares.append(self._by_parseval(at, key, modes, prior if space.uses_prior else None, exact))
        return self._roots(squares)

    def _by_parseval(
        self, at: Point, key: tuple[object, ...], c: Dense, prior: Dense | None, exact: Dense
    ) -> PerSample:
        """The squared error in the modes of the highest degree, plus what those cannot hold. All degrees share that."""
        own, mesh = self.assembler.element, self.assembler.mesh
        shared = reference_element(own.dimension, self._highest, self.rule, own.is_tensor_product)

        def projected() -> tuple[Dense, PerSample]:
            modes = shared.moments @ (target := exact if prior is None else exact - prior)
            return modes, self._distance(at, shared.values @ modes, target)

        modes, remainder = memoized(at, (*key, mesh, shared), projected)
        embedded = _embedding(own, shared) @ c
        return remainder + self._volumes.to(c) @ mse_loss(embedded, modes, reduction="none").sum(dim=0).flatten(0, -2)

    def _sampled(self, at: Point, function: StateFunction) -> Iterable[Dense]:
        return self.assembler.sample(function, "the reference", at, self.rule)

    def _distance(self, at: Point, values: Dense, exact: Dense) -> PerSample:
        """Squared."""
        return self._integral(at, mse_loss(values.expand_as(exact), exact, reduction="none"))

    def _integral(self, at: Point, values: Dense) -> PerSample:
        if (jacobian := self.assembler.mesh.jacobian(at, self._within)) is not None:
            values = values * (jacobian if self.name == "l2" else reference_element(2, 0, self._within).mean @ jacobian)
        return torch.outer(self._weights, self._volumes).flatten().to(values.device) @ values.flatten(0, -2)

    def _roots(self, squares: Iterable[PerSample]) -> PerVariable:
        return torch.stack(list(squares)).sqrt()


@cache
def _embedding(element: Element, wider: Element) -> Matrix:
    """The modes of one element, as those of another."""
    return Matrix(wider.moments.array @ element.values_on(wider.rule).array)
