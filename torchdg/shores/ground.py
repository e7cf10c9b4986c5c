"""What the scheme for shores computes once for a batch of μ. The shapes are those of `Assembled`.

A cell's heights count from its *floor*, the bed at its lowest node. So they keep their digits at any altitude.
"""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Assembled, Fields
from torchdg.equations.point import State
from torchdg.stencil import Dense, Face

FILM = 1e-6
"""In metres. Thinner water is brought to rest."""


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


class Ground(NamedTuple):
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
    sides: dict[Face, Fields]


def ground_of(data: Assembled) -> Ground:
    assert isinstance(data.own, Ground)
    return data.own
