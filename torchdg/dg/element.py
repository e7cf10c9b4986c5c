"""The reference cell: quadrature, orthonormal Legendre modes, and the matrices of the weak form."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.polynomial import legendre
from torch import Tensor

from torchdg._utils.limits import MAX_NODES, check_choice, check_integer
from torchdg.stencil import Dense, Face, factored_product

FAMILIES = ("lobatto", "legendre")
ELEMENTS = ("total", "tensor")
ENDS = (np.array([-1.0]), np.array([1.0]))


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


class Matrix:
    """A constant matrix that all cells share, as a product of sparse factors, the first of which acts first."""

    def __init__(self, *factors: Float[np.ndarray, "row column"]) -> None:
        # Exact zeros cost a generated kernel nothing.
        self.factors = [np.where(abs(f) < 1e-14 * abs(f).max(initial=0), 0.0, f) for f in factors]
        self.array: Float[np.ndarray, "row column"] = self.factors[0]
        for factor in self.factors[1:]:
            self.array = factor @ self.array
        self._is_identity = np.array_equal(self.array, np.eye(len(self.array)))
        self._tensors: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}

    def __matmul__(self, values: Dense) -> Dense:
        if self._is_identity:
            return values
        return factored_product(values, *self._like(values))

    def _like(self, values: Tensor) -> list[Tensor]:
        key = (values.dtype, values.device)
        if key not in self._tensors:
            with torch.inference_mode(False):  # they outlive this call
                self._tensors[key] = [torch.tensor(f, dtype=key[0], device=key[1]) for f in (self.array, *self.factors)]
        return self._tensors[key]


class ViscousMatrices(NamedTuple):
    """Along one axis of the unit cell. The first two act on the values at the nodes, and then on the two faces."""

    slopes: Matrix
    face_slopes: Matrix
    lifting: Matrix
    """From a change on the two faces to the projection of its slope, at the nodes."""
    along_face: Matrix
    """From the values on one face to their slope along it."""


class Element:
    """Nodes are a tensor product, flattened with x slowest. Integrals are means over the cell or the face.

    The modes are those of total degree ≤ q; or, in a tensor-product element, of degree ≤ q along each axis.
    """

    def __init__(self, dimension: int, degree: int, rule: Rule, is_tensor_product: bool = False) -> None:
        self.dimension, self.degree, self.rule, self.is_tensor_product = dimension, degree, rule, is_tensor_product
        exponents = itertools.product(range(degree + 1), repeat=dimension)
        self.exponents = sorted((powers for powers in exponents if is_tensor_product or sum(powers) <= degree), key=sum)
        self.modes, self.nodes = len(self.exponents), len(rule.nodes) ** dimension
        self.faces: list[Face] = [(axis, side) for axis in range(dimension) for side in (0, 1)]
        # Normalised by the rule itself, so that the mass matrix is the identity even with q+1 Lobatto nodes.
        self._scale = 1 / np.sqrt(rule.weights @ legendre.legvander(rule.nodes, degree) ** 2)
        self._scale[0] = 1.0

        # The nodes whose wave speeds set the time step: those nearest the centre and the corners.
        last, shape = len(rule.nodes) - 1, [len(rule.nodes)] * dimension
        places = [
            p for line in ((0, last), (last // 2, (last + 1) // 2)) for p in itertools.product(line, repeat=dimension)
        ]
        self.probes = sorted({int(np.ravel_multi_index(place, shape)) for place in places})
        self.centre = int(np.ravel_multi_index([last // 2] * dimension, shape))

        self.values = self.values_at([rule.nodes] * dimension)
        self._values_on = {rule: self.values}
        weighted = rule.weights[:, None] * self.line_table(rule.nodes)
        self.moments = self._tested([weighted] * dimension)
        self._flux_moments = [self._slope_moments(weighted, axis) for axis in range(dimension)]
        self.traces = {face: self.values_at(self._on_face(face)) for face in self.faces}
        # 2D: a face's nodal values to their moments along it. In 1D a face is one point.
        self.face_moments = Matrix(weighted.T if dimension == 2 else np.eye(1))
        self._lifts = [Matrix(np.hstack([self._lift((axis, 0)), self._lift((axis, 1))])) for axis in range(dimension)]
        self.mean = Matrix(_product([rule.weights[None]] * dimension))
        self.face_mean = Matrix(_product([rule.weights[None]] * (dimension - 1)))
        # Modes 1.. less their values at the centre: together they span the monomials of degree 1..q.
        centred = np.eye(self.modes)
        centred[0] = -self.values_at([np.zeros(1)] * dimension).array[0]
        centred[0, 0] = 0.0
        self.from_centred, self.to_centred = Matrix(centred), Matrix(centred.T[1:])
        self.running_mean = Matrix(integration(rule.nodes) / 2)

    @property
    def linear_modes(self) -> list[int]:
        """By axis, the mode that is a plain slope along it."""
        return [self.exponents.index(tuple(powers)) for powers in np.eye(self.dimension, dtype=int).tolist()]

    def weak_divergence(self, axis: int, flux: Dense, low: Dense, high: Dense) -> Dense:
        """The modes of −∂F along an axis of the unit cell, from F at the nodes and its moments on the two faces."""
        return self._flux_moments[axis] @ flux + self._lifts[axis] @ torch.cat([low, high])

    def values_at(self, points: Sequence[Float[np.ndarray, " point"]]) -> Matrix:
        """Modes to values on the tensor product of `points`, one axis at a time."""
        return Matrix(*self._factors([self.line_table(line) for line in points]))

    def values_on(self, rule: Rule) -> Matrix:
        """Modes to values at the nodes of any rule."""
        if rule not in self._values_on:
            self._values_on[rule] = self.values_at([rule.nodes] * self.dimension)
        return self._values_on[rule]

    def table(self, local: Sequence[Float[Tensor, " point"]]) -> Float[Tensor, "mode point"]:
        """Each mode at scattered points."""
        tables = []
        for xi in local:
            rows = [torch.ones_like(xi), xi]
            for n in range(1, self.degree):
                rows.append(((2 * n + 1) * xi * rows[n] - n * rows[n - 1]) / (n + 1))
            tables.append([row * scale for row, scale in zip(rows, self._scale.tolist(), strict=False)])
        modes = ([table[n] for table, n in zip(tables, powers, strict=True)] for powers in self.exponents)
        return torch.stack([reduce(torch.mul, factors) for factors in modes])

    def line_table(self, points: np.ndarray) -> Float[np.ndarray, "*point power"]:
        """The polynomials along one axis, whose products are the modes."""
        return legendre.legvander(points, self.degree) * self._scale

    @cached_property
    def differentiation(self) -> list[Matrix]:
        """By axis: values at the nodes, and then on any faces that are not among them, to their interpolant's slope.

        Using it for the prior's slope makes the test function a polynomial, so that integration by parts
        stays exact, and spares the prior from being differentiable.
        """
        parts = [differentiation(self.rule.nodes)]
        if not self.rule.has_end_nodes:
            full = differentiation(np.concatenate([ENDS[0], self.rule.nodes, ENDS[1]]))[1:-1]
            parts = [full[:, 1:-1], full[:, :1], full[:, -1:]]
        return [Matrix(np.hstack([self._along(axis, part) for part in parts])) for axis in range(self.dimension)]

    @cached_property
    def weak_slopes(self) -> list[Matrix]:
        """By axis: values at the nodes, and then on the two faces, to the slope at the nodes of the unit cell.

        It is the slope's projection, found by parts. So it sees a change that falls between two nodes.
        """
        nodes, weights = self.rule.nodes, self.rule.weights[:, None]
        inner = -2 * differentiation(nodes).T * weights.T / weights
        ends = [sign * interpolation(nodes, end).T / weights for sign, end in zip((-1, 1), ENDS, strict=True)]
        return [
            Matrix(np.hstack([self._along(axis, part) for part in (inner, *ends)])) for axis in range(self.dimension)
        ]

    @cached_property
    def viscous_matrices(self) -> list[ViscousMatrices]:
        """By axis. The slopes are those of the interpolant, as in `differentiation`."""
        nodes, count = self.rule.nodes, len(self.rule.nodes)
        if self.rule.has_end_nodes:
            slopes = np.pad(2 * differentiation(nodes)[[*range(count), 0, -1]], ((0, 0), (0, 2)))
        else:
            slopes = 2 * differentiation(np.concatenate([nodes, *ENDS]))
        kernel = legendre.legvander(nodes, self.degree) * (2 * np.arange(self.degree + 1) + 1)
        lifting = np.hstack([end * kernel @ legendre.legvander(end, self.degree).T for end in ENDS])
        inner, ends = slice(count), [slice(count, count + 1), slice(count + 1, None)]

        def blocks(axis: int, matrix: np.ndarray, rows: Sequence[slice], columns: Sequence[slice]) -> Matrix:
            return Matrix(np.block([[self._along(axis, matrix[row, column]) for column in columns] for row in rows]))

        return [
            ViscousMatrices(
                blocks(axis, slopes, [inner], [inner, *ends]),
                blocks(axis, slopes, ends, [inner, *ends]),
                blocks(axis, lifting, [inner], [slice(1), slice(1, 2)]),
                Matrix(2 * differentiation(nodes)),
            )
            for axis in range(self.dimension)
        ]

    @cached_property
    def slopes(self) -> list[Matrix]:
        """By axis: modes to their slope at the nodes of the unit cell."""
        return [Matrix(2 * self._slope(axis).T, *self.values.factors) for axis in range(self.dimension)]

    @cached_property
    def everywhere(self) -> Matrix:
        """Modes to values at points that bound those at the nodes and on the faces. A plane's peak is on a face."""
        nodes = [self.values] if self.degree > 1 or self.rule.has_end_nodes else []
        faces = [] if self.rule.has_end_nodes else self.traces.values()
        return Matrix(np.vstack([matrix.array for matrix in (*nodes, *faces)]))

    @cached_property
    def bernstein(self) -> Matrix:
        """Modes to Bernstein coefficients, which bound the values all over the cell."""
        points, powers = np.linspace(0, 1, self.degree + 1)[:, None], np.arange(self.degree + 1)
        binomials = np.array([math.comb(self.degree, power) for power in powers])
        table = binomials * points**powers * (1 - points) ** powers[::-1]
        return Matrix(*self._factors([np.linalg.solve(table, self.line_table(2 * points[:, 0] - 1))] * self.dimension))

    def modes_along(self, axis: int) -> list[int]:
        """Those that vary along this axis alone, by rising degree."""
        return [mode for mode, powers in enumerate(self.exponents) if 0 < powers[axis] == sum(powers)]

    @cached_property
    def line_means(self) -> list[Matrix]:
        """By axis: nodal values to their means along it, at the nodes of a face."""
        return [Matrix(self._along(axis, self.rule.weights[None])) for axis in range(self.dimension)]

    @cached_property
    def first_node_defect(self) -> Matrix:
        """1D: the value extrapolated to the first node from the others, less the value there."""
        nodes = self.rule.nodes
        return Matrix(np.concatenate([[[-1.0]], interpolation(nodes[1:], nodes[:1])], axis=1))

    def _along(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        """What acts on one line of nodes, as it acts on all the lines along an axis."""
        return _product([matrix if other == axis else np.eye(len(self.rule.nodes)) for other in range(self.dimension)])

    def _on_face(self, face: Face) -> list[np.ndarray]:
        return [ENDS[face[1]] if axis == face[0] else self.rule.nodes for axis in range(self.dimension)]

    def _factors(self, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Sum factorisation of the product of one [point, power] table per axis. The shortest acts first."""
        factors, parts = [], [np.eye(self.degree + 1)] * self.dimension
        kept = np.ravel_multi_index(tuple(np.transpose(self.exponents)), [self.degree + 1] * self.dimension)
        for axis in sorted(range(self.dimension), key=lambda axis: len(tables[axis])):
            for table in _by_parity(tables[axis]):
                factors.append(_product([table if other == axis else part for other, part in enumerate(parts)]))
            parts[axis] = np.eye(len(tables[axis]))
        return [factors[0][:, kept], *factors[1:]]

    def _tested(self, tables: Sequence[np.ndarray]) -> Matrix:
        return Matrix(*(factor.T for factor in reversed(self._factors(tables))))

    def _slope_moments(self, weighted: Float[np.ndarray, "node power"], axis: int) -> Matrix:
        along = [0, *self.modes_along(axis)]
        slopes = 2 * weighted @ self._slope(axis)[np.ix_(along, along)].T
        return self._tested([slopes if other == axis else weighted for other in range(self.dimension)])

    def _lift(self, face: Face) -> Float[np.ndarray, "mode moment"]:
        """The moments of the flux through a face, as a rate of change of the modes."""
        (axis, side), along = face, np.eye(self.degree + 1 if self.dimension == 2 else 1)
        inward = (1 - 2 * side) * self.line_table(ENDS[side])[0]
        return np.array([inward[powers[axis]] * along[sum(powers) - powers[axis]] for powers in self.exponents])

    def _slope(self, axis: int) -> Float[np.ndarray, "mode mode"]:
        """Each mode's derivative along the axis, as a combination of the modes."""
        slope = np.zeros((self.modes, self.modes))
        for row, powers in enumerate(self.exponents):
            for lower in range(powers[axis] - 1, -1, -2):
                column = self.exponents.index((*powers[:axis], lower, *powers[axis + 1 :]))
                slope[row, column] = (2 * lower + 1) * self._scale[powers[axis]] / self._scale[lower]
        return slope


@cache
def reference_element(dimension: int, degree: int, rule: Rule, is_tensor_product: bool = False) -> Element:
    return Element(dimension, degree, rule, is_tensor_product)


def sums_and_differences(size: int) -> Float[np.ndarray, "part point"]:
    """Of the values at mirrored points."""
    identity, evens = np.eye(size), (size + 1) // 2
    return np.vstack([np.maximum(identity, identity[::-1])[:evens], (identity - identity[::-1])[: size // 2]])


def _by_parity(table: Float[np.ndarray, "point power"]) -> list[np.ndarray]:
    """The even–odd decomposition, which halves the products.

    The first factor gives the even and the odd part at half of the points, and the second their sums and differences.
    """
    points, slack = len(table), 1e-14 * abs(table).max()
    is_even, is_odd = ((abs(table[::-1] - sign * table) <= slack).all(axis=0) for sign in (1, -1))
    if min(table.shape) < 3 or not (is_even | is_odd).all():
        return [table]
    halves = np.vstack([table[: (points + 1) // 2] * is_even, table[: points // 2] * ~is_even])
    return [halves, sums_and_differences(points).T]


def _product(matrices: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, matrices, np.ones((1, 1)))
