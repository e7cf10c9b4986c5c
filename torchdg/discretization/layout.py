"""The assembled tensors of a batch, by name, and their reading as blocks.

Every tensor ends in the axes [*cell, sample] or [sample], any of which may have size one to broadcast. So a
batch can be split, moved, cast or handed to a compiled kernel without knowing what each tensor means.
"""

from functools import partial

from torch import Tensor

from torchdg.discretization.bases import LocalData
from torchdg.discretization.blocks import Block, Dense, Stacked, each, unroll
from torchdg.discretization.element import Face

Tensors = dict[str, Tensor]
"""
- `at:<place>:<name>`: coordinates and fields, where the place is `nodes` or the axis of the faces;
- `mu:<name>`: parameters;
- `prior:<place>:<variable>`, `prior_slope:<axis>:<variable>` and `inverse_mass:<variable>`;
- `inverse_width:<axis>`, `boundary:<axis>:<side>`, `inverse_radius`, `origin` and `balance`.
"""


def cut(tensor: Tensor, axis: int, dimension: int, start: int | None, stop: int | None) -> Tensor:
    """A slice along one cell axis."""
    return tensor[(..., slice(start, stop), *[slice(None)] * (dimension - axis))]


class View:
    """Reads the tensors as dense or as unrolled blocks."""

    def __init__(self, tensors: Tensors, dimension: int, unrolled: bool) -> None:
        self.tensors, self.dimension, self.unrolled = tensors, dimension, unrolled
        self.parameters = {key[3:]: tensor for key, tensor in tensors.items() if key.startswith("mu:")}
        self._blocks: dict[object, Block] = {}

    def nodal(self, tensor: Dense) -> Block:
        """Values at the nodes of cells or of faces."""
        if not self.unrolled:
            return tensor
        return unroll(tensor) if self.dimension == 1 else Stacked([tensor])

    def __getitem__(self, name: str) -> Block:
        if name not in self._blocks:
            tensor = self.tensors[name]
            if name.startswith(("at:", "prior")):
                self._blocks[name] = self.nodal(tensor)
            else:
                self._blocks[name] = unroll(tensor) if self.unrolled else tensor
        return self._blocks[name]

    def at(self, place: int | str, side: int | None = None) -> dict[str, Block]:
        """The values of `at` at the nodes, on all faces across an axis, or on the domain's `side` only."""
        return self._at(place, None if side is None else (-1, None) if side else (None, 1))

    def at_inner_faces(self, axis: int) -> dict[str, Block]:
        return self._at(axis, (1, -1))

    def at_each_cell(self, face: Face) -> dict[str, Block]:
        """On one face of every cell."""
        return self._at(face[0], (1, None) if face[1] else (None, -1))

    def _at(self, place: int | str, span: tuple[int | None, int | None] | None) -> dict[str, Block]:
        values: dict[str, Block] = dict(self.parameters)
        for key, tensor in self.tensors.items():
            if key.startswith(prefix := f"at:{place}:"):
                if span is None or tensor.shape[int(place) - self.dimension - 1] == 1:
                    block = self[key]
                else:
                    block = self.nodal(cut(tensor, int(place), self.dimension, *span))
                values[key.removeprefix(prefix)] = block
        return values

    def prior(self, variable: int, face: Face | None) -> Block | None:
        """At the nodes or on one face of each cell. None for a variable that has no prior."""
        if f"prior:nodes:{variable}" not in self.tensors:
            return None
        if face is None:
            return self[f"prior:nodes:{variable}"]
        if (variable, face) not in self._blocks:
            on_faces = self.tensors[f"prior:{face[0]}:{variable}"]
            self._blocks[variable, face] = self.nodal(of_each_cell(on_faces, face, self.dimension))
        return self._blocks[variable, face]

    def local(self, variable: int) -> LocalData:
        return LocalData(
            inverse_width=lambda axis: self[f"inverse_width:{axis}"],
            of_each_cell=lambda block, face: each(partial(of_each_cell, face=face, dimension=self.dimension), block),
            prior=lambda place: self[f"prior:{place}:{variable}"],
            prior_slope=lambda axis: self[f"prior_slope:{axis}:{variable}"],
            inverse_mass=lambda: self[f"inverse_mass:{variable}"],
        )


def of_each_cell(on_faces: Tensor, face: Face, dimension: int) -> Tensor:
    """Values on the K+1 faces across an axis, as values on one face of each of the K cells."""
    axis, side = face
    return cut(on_faces, axis, dimension, 1, None) if side else cut(on_faces, axis, dimension, None, -1)


def end_of(tensor: Tensor, face: Face, dimension: int) -> Tensor:
    """The first or the last layer along an axis."""
    axis, side = face
    return cut(tensor, axis, dimension, -1, None) if side else cut(tensor, axis, dimension, None, 1)
