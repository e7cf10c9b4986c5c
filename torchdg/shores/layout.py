"""A problem's bed and maps as one mesh has them, and its functions at any places of that mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.element import Element
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.places import OnRule, Places
from torchdg.equations.point import AXES, Point, State, as_field, as_state, expand, like, memoized
from torchdg.shores.physics import Physics
from torchdg.shores.raster import Raster
from torchdg.stencil import Dense, Face, of_each_cell

_WALL_HEIGHT = 1e5  # m, above the rest of the bed: no water gets there


@dataclass(frozen=True)
class OnFace:
    """The places on one face of every cell."""

    mesh: Mesh
    element: Element
    face: Face

    def __matmul__(self, modes: Dense) -> Dense:
        return self.element.traces[self.face] @ modes

    def of_cells(self, values: Dense) -> Dense:
        return values

    def placed(self, at: Point) -> Point:
        on_faces = self.mesh.place(at, self.element.rule.nodes, self.face[0])
        return at.replace(**{name: of_each_cell(on_faces[name], self.face) for name in AXES[: self.mesh.dimension]})


class Layout:
    def __init__(self, physics: Physics, mesh: Mesh, element: Element, variables: Sequence[str]) -> None:
        self.physics, self.mesh, self.element, self.variables = physics, mesh, element, variables
        self.nodes = OnRule(mesh, element, element.rule)
        gaps = physics.bed.has_gaps(mesh) if isinstance(physics.bed, Raster) else None
        self._walls = gaps if gaps is not None and gaps.any() else None

    def is_open(self, at: Point) -> Dense | None:
        return None if self._walls is None else (~self._walls).to(like(at))

    def placed(self, at: Point, places: Places) -> Point:
        """With the coordinates, the `bed` and the maps."""
        placed, bed = places.placed(at), self.physics.bed
        rasters = {**self.physics.maps, **({"bed": bed} if isinstance(bed, Raster) else {})}
        fields = {}
        for name, raster in rasters.items():
            modes = places.of_cells(self._modes(raster, at))
            fields[name] = modes if raster.is_stepped else places @ modes
        if "bed" not in fields:
            coordinates = (placed[name] for name in AXES[: self.mesh.dimension])
            fields["bed"] = torch.broadcast_tensors(as_field(bed(placed), at), *coordinates)[0]
        return placed.replace(**fields)

    def state(self, function: StateFunction, what: str, at: Point, places: Places) -> State:
        def compute() -> State:
            placed = self.placed(at, places)
            return expand(as_state(function(placed), placed, self.variables, what), placed)

        return memoized(at, (self, function, places), compute)

    def _modes(self, raster: Raster, at: Point) -> Dense:
        def compute() -> Dense:
            modes = raster.modes(self.mesh, self.element).nan_to_num()
            if raster is self.physics.bed and self._walls is not None:
                wall = torch.zeros(len(modes), *[1] * (modes.ndim - 1), dtype=modes.dtype)
                wall[0] = modes.detach()[0].max() + _WALL_HEIGHT
                modes = torch.where(self._walls, wall, modes)
            return modes.to(like(at))

        return memoized(at, (self, raster), compute)
