"""The assembled tensors of a batch, by name, and their reading as blocks.

Every tensor ends in the axes [*cell, sample] or [sample], any of which may have size one to broadcast. So a
batch can be split, moved, cast or handed to a compiled kernel without knowing what each tensor means.
"""

from torch import Tensor

from torchdg.discretization.bases import LocalData
from torchdg.discretization.blocks import Block, Dense, unroll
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
        self._blocks: dict[object, Block] = {}

    def block(self, tensor: Dense) -> Block:
        return unroll(tensor) if self.unrolled else tensor

    def __getitem__(self, name: str) -> Block:
        if name not in self._blocks:
            self._blocks[name] = self.block(self.tensors[name])
        return self._blocks[name]

    def at(self, place: int | str, side: int | None = None) -> dict[str, Block]:
        """The values of `at` at the nodes, on all faces across an axis, or on the domain's `side` only."""
        values: dict[str, Block] = {}
        for key, tensor in self.tensors.items():
            if key.startswith("mu:"):
                values[key.removeprefix("mu:")] = tensor
            elif key.startswith(prefix := f"at:{place}:"):
                block = (
                    self[key]
                    if side is None
                    else self.block(end_of(tensor, (int(place), side), self.dimension))
                )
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
            self._blocks[variable, face] = self.block(of_each_cell(on_faces, face, self.dimension))
        return self._blocks[variable, face]

    def local(self, variable: int) -> LocalData:
        return LocalData(
            inverse_width=lambda axis: self[f"inverse_width:{axis}"],
            prior=lambda face: self.prior(variable, face),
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
