"""The variables' values at any places. What no step changes there is found once, as a `Sight`."""

from collections.abc import Iterable
from typing import NamedTuple

from torchdg.discretization.assembled import Assembled, Coefficients
from torchdg.discretization.jumps import without_lost_jumps
from torchdg.discretization.operator import Operator
from torchdg.discretization.places import Places
from torchdg.equations.point import State
from torchdg.stencil import Dense


class Sight(NamedTuple):
    """At some places: the prior, and the sum of its jumps. A problem's own scheme has only its `own`."""

    prior: State | None = None
    steps: State | None = None
    own: tuple[object, ...] = ()


def read_values(
    operator: Operator, c: Coefficients, data: Assembled | None, places: Places, sight: Sight
) -> Iterable[Dense]:
    """Only a prior with jumps needs the `data`."""
    priors = sight.prior or [None] * len(operator.spaces)
    columns = zip(operator.spaces, operator.split(places.of_cells(c).double()), priors, strict=True)
    u = (space.values(modes, places, prior if space.uses_prior else None) for space, modes, prior in columns)
    if sight.steps is None:
        return u
    assert data is not None and data.jumps is not None
    modes, is_lost = places.of_cells(data.jumps.modes), places.of_cells(operator.has_lost_jump(c, data))
    return without_lost_jumps(tuple(u), sight.steps, operator.split(modes), places, is_lost)
