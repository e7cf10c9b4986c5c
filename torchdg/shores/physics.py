"""What the scheme for shores must know of a problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from torchdg.equations.point import Field, Point
from torchdg.shores.raster import Raster
from torchdg.shores.sides import Value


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
