"""The bed and the rest of a problem's physics, as it gives them and as they are assembled for a batch of μ.

A cell's heights count from its floor, which is the bed at its lowest node. So they keep their digits at any altitude.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.assembled import Assembled, Fields
from torchdg.dg.element import Element
from torchdg.dg.evaluation import OnRule, Places
from torchdg.dg.mesh import Mesh
from torchdg.equations.base import Equation
from torchdg.equations.point import AXES, Field, Point, State, StateFunction, as_field, as_state, expand, like, memoized
from torchdg.models.shallow_water.equation import ShallowWater, Value, WaterPresentation
from torchdg.models.shallow_water.friction import manning_factor
from torchdg.models.shallow_water.wet_dry.raster import Raster
from torchdg.stencil import Dense, Face, of_each_cell
from torchdg.writers.data import Coverage

FILM = 1e-6
"""In metres. Thinner water is brought to rest."""
_WALL_HEIGHT = 1e5  # m, above the rest of the bed: no water gets there


class Widths(NamedTuple):
    """Of a river. The width weighs every mean and projection."""

    nodes: Dense
    faces: Dense
    mode_means: Dense
    inverse_mass: Float[Tensor, "mode_by_mode cell sample"]


class Bed(NamedTuple):
    """The level at which a cell holds the mean depth h̄ is the least of `spreads`·h̄ + `offsets`."""

    nodes: Dense
    modes: Dense
    relief: Dense
    """The rms of its polynomial about the mean."""
    dip: Dense
    """How far that polynomial goes below the floor."""
    spreads: Dense
    offsets: Dense


class Remainder(NamedTuple):
    """What the prior has beyond its projection; and so the bed, and the friction. Zero where the prior is not deep."""

    state: dict[Face | None, State]
    """On each face, and for None at the nodes."""
    bed: dict[Face, Dense]
    surface_slopes: tuple[Dense, ...]
    friction: State
    least_depth: Dense
    """That of the projection, or zero if the cell has no remainder."""


class Topography(NamedTuple):
    """`rises`, `outfalls` and `ends` are by axis."""

    bed: Bed
    floor: Dense
    rises: tuple[Dense, ...]
    """On each face, from the floor below it to the one above."""
    outfalls: tuple[Dense, ...]
    """On each face, a height that is added to the drop from its right to its left. Only an open, dry side has one."""
    ends: tuple[tuple[Dense, Dense], ...]
    """1 in the first layer of cells, and 1 in the last."""
    is_open: Dense | None
    """0 in a cell that is a wall."""
    widths: Widths | None
    roughness: Dense | None
    """g·n²"""
    rain: Dense | None
    """If it does not change in time."""
    remainder: Remainder | None
    boundaries: dict[Face, Fields]
    always_active: Dense | None = None
    """Not zero in the cells that a step must visit even while they are dry. None stands for all."""


def topography_of(data: Assembled) -> Topography:
    assert isinstance(data.extra, Topography)
    return data.extra


@dataclass(frozen=True, kw_only=True)
class Physics:
    """Its functions find the mesh's `bed` in `at`, and each of the `maps`."""

    gravity: float
    bed: Raster | Callable[[Point], Field]
    maps: Mapping[str, Raster] = field(default_factory=dict)
    manning: Value = 0.0
    drag: float = 0.0
    """The rate of a friction that is linear in the discharge."""
    rain: Value | None = None
    width: Callable[[Point], Field] | None = None
    """1D. With it, the variable Q is the whole discharge."""
    direction: int = 1
    """−1 if Q is above zero where water flows against x."""
    kinks: Sequence[float] = ()
    """The times at which a forcing bends. Steps land on them."""
    lake: StateFunction | None = None
    """The problem's steady state, if that is a lake at rest."""
    least_nodes: int = 1


class WettingAndDrying(ShallowWater):
    """Shallow water that may run dry. Its scheme takes its terms from the `physics`."""

    physics: Physics
    # 1 mm is far above the films that a front leaves, and far below a flood that matters.
    presentation = WaterPresentation(Coverage("h", 1e-3, name="wet", words="under water", bare=("level",)))


def physics_of(equation: Equation) -> Physics:
    assert isinstance(equation, WettingAndDrying)
    return equation.physics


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


def resistance(depth: Dense, topo: Topography) -> Dense | None:
    """Manning's friction on the discharge q is this times |q|·q."""
    if topo.roughness is None:
        return None
    depth, banks = depth.clamp(min=FILM), None if topo.widths is None else 2 / topo.widths.nodes
    return topo.roughness * (1 / depth) * manning_factor(depth, banks)
