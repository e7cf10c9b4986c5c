"""Cartesian meshes, uniform or not. A curved mesh is the image of one."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchdg._utils.limits import MAX_CELLS, check_integer
from torchdg.dg.element import Rule
from torchdg.dg.fluxes import NumericalFlux
from torchdg.dg.geometry import Intervals
from torchdg.equations.base import Equation
from torchdg.equations.mapped import JACOBIAN
from torchdg.equations.point import AXES, Field, Point, like
from torchdg.errors import InputError
from torchdg.stencil import Dense, Face

_COARSE_NODES = np.linspace(-1, 1, 5)


class Found(NamedTuple):
    """Each point's cell, in row-major order; by axis, its place in [−1, 1] there; and whether it is in the domain."""

    cell: Int[Tensor, "*point #sample"]
    local: Sequence[Field]
    is_inside: Bool[Tensor, "*point #sample"]


class Mesh:
    """The cell edges along each axis."""

    def __init__(self, edges: Sequence[Float[np.ndarray, " edge"]]) -> None:
        self.edges = list(edges)
        self.shape = tuple(len(line) - 1 for line in edges)
        self.dimension, self.size = len(self.shape), math.prod(self.shape)
        self.lengths = [float(line[-1] - line[0]) for line in edges]
        self._key: tuple[object, ...] = tuple(line.tobytes() for line in edges)
        self._placed: dict[tuple[bytes, int | Face | None], dict[str, np.ndarray]] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @classmethod
    def uniform(cls, intervals: Intervals, cells: int | Sequence[int]) -> "Mesh":
        counts = list(cells) if isinstance(cells, tuple | list) else [cells] * len(intervals)
        if len(counts) != len(intervals):
            raise InputError(f"cells needs one count, or one for each of the {len(intervals)} axes, not {cells!r}")
        shape = [check_integer("cells", count, 1, MAX_CELLS) for count in counts]
        _check_size(shape)
        return cls([np.linspace(low, high, n + 1) for (low, high), n in zip(intervals, shape, strict=True)])

    @classmethod
    def from_edges(cls, intervals: Intervals, edges: Any) -> "Mesh":
        try:
            given = [edges] if len(intervals) == 1 else edges
            lines = [torch.as_tensor(line, dtype=torch.float64).detach().cpu().numpy().copy() for line in given]
        except (TypeError, ValueError):
            lines = []
        if len(lines) != len(intervals) or any(line.ndim != 1 or len(line) < 2 for line in lines):
            raise InputError("edges must be a list of two or more numbers, or in 2D a pair of such lists")
        _check_size([len(line) - 1 for line in lines])
        for line, (low, high) in zip(lines, intervals, strict=True):
            spans = np.allclose(line[[0, -1]], [low, high], rtol=0, atol=1e-6 * (high - low))
            line[[0, -1]] = low, high
            if not spans or not (np.diff(line) > 0).all():
                raise InputError(f"edges must rise strictly from {low:g} to {high:g}")
        return cls(lines)

    def widths(self, axis: int) -> Float[np.ndarray, "1 *cell 1"]:
        return self._along(axis, np.diff(self.edges[axis])[None])

    def volumes(self) -> Float[np.ndarray, "1 *cell 1"]:
        return np.asarray(math.prod(self.widths(axis) for axis in range(self.dimension)))

    def place(self, at: Point, nodes: Float[np.ndarray, " node"], face_axis: int | Face | None = None) -> Point:
        """`at` on each cell's nodes, [node, *cell, 1], or on those of the faces across `face_axis`.

        For a face, it is on that face of every cell, and within the cell by round-off.
        """
        if (key := (nodes.tobytes(), face_axis)) not in self._placed:
            self._placed[key] = self._coordinates(nodes, face_axis)
        return at.replace(**{name: like(at).new_tensor(values) for name, values in self._placed[key].items()})

    def mapped(self, at: Point) -> Point:
        """From a point in the coordinates of the `edges`, the same in physical ones."""
        return at

    def find(self, at: Point, coordinates: Sequence[Field]) -> Found:
        """Of physical points, for the μ of `at`. Any outside a rectangle are refused."""
        cells, local = zip(*(self.locate(axis, line) for axis, line in enumerate(coordinates)), strict=True)
        cell = cells[0] if self.dimension == 1 else cells[0] * self.shape[1] + cells[1]
        return Found(cell, local, torch.ones_like(cells[0], dtype=torch.bool))

    def metrics(self, at: Point, rule: Rule, face_axis: int | Face | None = None) -> dict[str, Dense]:
        """The metric terms, at the same points as `place`."""
        return {}

    def jacobian(self, at: Point, rule: Rule) -> Dense | None:
        """At the nodes: the factor on the cells' `volumes`, if there is one."""
        return self.metrics(at, rule).get(JACOBIAN)

    def with_metrics(self, at: Point, rule: Rule) -> Point:
        return self.place(at, rule.nodes).replace(**self.metrics(at, rule))

    def survey(self, at: Point) -> Point:
        """A few points all over the domain, with their metric terms."""
        return self._outline.place(at, _COARSE_NODES)

    def check_periodic(self, at: Point, rule: Rule, axis: int) -> None:
        """Refuse two boundaries that cannot be joined."""

    def transformed(self, equation: Equation) -> Equation:
        """The law in the coordinates of the `edges`."""
        return equation

    def on_faces(self, flux: NumericalFlux) -> NumericalFlux:
        """A numerical flux for that law."""
        return flux

    @cached_property
    def _outline(self) -> "Mesh":
        """The domain as one cell."""
        return Mesh([edges[[0, -1]] for edges in self.edges])

    def _coordinates(self, nodes: Float[np.ndarray, " node"], face_axis: int | Face | None) -> dict[str, np.ndarray]:
        across, side = face_axis if isinstance(face_axis, tuple) else (face_axis, 0)
        lines = [np.full(1, side) if axis == across else (nodes + 1) / 2 for axis in range(self.dimension)]
        coordinates = {}
        for axis, grid in enumerate(np.meshgrid(*lines, indexing="ij")):
            edges, fraction = self.edges[axis], grid.reshape(-1, 1)
            values = edges[None] if axis == face_axis else _within_cells(edges, fraction)
            coordinates[AXES[axis]] = self._along(axis, values)
        return coordinates

    def dense(self, values: Float[Tensor, "..."]) -> Dense:
        """With all the axes of the mesh, if only to broadcast."""
        return values[(None,) * (self.dimension + 2 - values.ndim)]

    def locate(self, axis: int, x: Float[Tensor, " point"]) -> tuple[Int[Tensor, " point"], Float[Tensor, " point"]]:
        """Each point's cell, and its place in [−1, 1] there. A point on an edge belongs to the upper cell."""
        edges = torch.from_numpy(self.edges[axis]).to(x)
        low, high = self.edges[axis][[0, -1]]
        slack = 1e-7 * max(high - low, abs(low), abs(high))  # room for float32 coordinates
        for outside in x[~((x >= low - slack) & (x <= high + slack))][:1].tolist():
            raise InputError(f"{AXES[axis]} = {outside:g} is outside the domain [{low:g}, {high:g}]")
        cell = (torch.searchsorted(edges, x.detach().contiguous(), right=True) - 1).clamp(0, len(edges) - 2)
        return cell, 2 * (x - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1

    def _along(self, axis: int, values: Float[np.ndarray, "node cell"]) -> Float[np.ndarray, "node *cell 1"]:
        return values.reshape(len(values), *(-1 if other == axis else 1 for other in range(self.dimension)), 1)


def _within_cells(
    edges: Float[np.ndarray, " edge"], fraction: Float[np.ndarray, "node 1"]
) -> Float[np.ndarray, "node cell"]:
    """A node on an inner edge moves into its own cell by round-off, so that each side of a jump there is read."""
    margin = np.pad(np.full(len(edges) - 2, 4 * np.spacing(abs(edges).max())), 1)
    return ((1 - fraction) * edges[:-1] + fraction * edges[1:]).clip((edges + margin)[:-1], (edges - margin)[1:])


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_CELLS:
        raise InputError(f"a mesh of {' × '.join(map(str, shape))} cells is past the limit of {MAX_CELLS:,} cells")
