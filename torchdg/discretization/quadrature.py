"""Quadrature rules and polynomial operators on the reference cell [−1, 1]."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from torchdg.limits import MAX_NODES, check_choice, check_integer

FAMILIES = ("lobatto", "legendre")


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes, and weights that sum to one: the rule gives a cell's mean."""

    nodes: Float[np.ndarray, " node"]
    weights: Float[np.ndarray, " node"]

    @property
    def has_end_nodes(self) -> bool:
        return bool(self.nodes[0] == -1)


def quadrature_rule(family: str, size: int) -> Rule:
    check_choice("quadrature", family, FAMILIES)
    return _rule(family, check_integer("nodes", size, 2 if family == "lobatto" else 1, MAX_NODES))


@cache
def _rule(family: str, size: int) -> Rule:
    if family == "legendre":
        nodes, weights = legendre.leggauss(size)
    else:
        last = legendre.Legendre.basis(size - 1)
        inner = last.deriv().roots().real
        inner -= last.deriv()(inner) / last.deriv(2)(inner)
        nodes = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
        weights = 1 / last(nodes) ** 2
    weights = weights + weights[::-1]
    return Rule(nodes, weights / weights.sum())


def to_legendre(nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, "mode node"]:
    """Nodal values to the Legendre coefficients of their interpolant."""
    return np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))


def interpolation(nodes: Float[np.ndarray, " node"], points: np.ndarray) -> Float[np.ndarray, "point node"]:
    return legendre.legvander(points, len(nodes) - 1) @ to_legendre(nodes)


def differentiation(nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, "node node"]:
    return legendre.legval(nodes, legendre.legder(to_legendre(nodes))).T


def integration(nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, "node node"]:
    """Nodal values to their interpolant's integral from −1 to each node."""
    return legendre.legval(nodes, legendre.legint(to_legendre(nodes), lbnd=-1)).T
