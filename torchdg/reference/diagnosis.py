"""Why some boundaries do not single out one steady state."""

import torch

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.boundaries import SIDES, Periodic, ZeroGradient
from torchdg.discretization.characteristics import STANDING
from torchdg.equations.point import as_field
from torchdg.reference.linear import Factors, Jacobian
from torchdg.reference.system import System
from torchdg.stencil import end_of

_SLOWEST_DECAY = 1e-6  # per crossing of the domain. A change that fades more slowly is taken to stay


def open_inlet(system: System, c: Coefficients) -> str | None:
    """What to say of an open side through which a wave enters, if there is one."""
    for name, face in SIDES.items():
        boundary = system.problem.sides.get(face)
        if isinstance(boundary, ZeroGradient) and not isinstance(boundary, Periodic):
            u = tuple(end_of(values, face) for values in system.operator.values(c, system.data, face))
            at = system.data.at_side(face)
            inward = (1 - 2 * face[1]) * as_field(system.problem.equation.wave_speeds(u, at, face[0])[1 - face[1]], at)
            if (inward * system.sizes.crossing_time > STANDING * max(system.problem.lengths)).any():
                return (
                    f"a wave enters through the open {name} side, so there are many steady states. "
                    "Give that side a value, as with Dirichlet or OutflowDepth"
                )
    return None


def free_quantity(system: System, c: Coefficients) -> str | None:
    """What to say if a change to this steady state would stay, as more water does in a closed basin."""
    factors, change = Factors(Jacobian(system, c)), torch.arange(1.0, c.numel() + 1).sqrt().to(c).view(c.shape)
    for _ in range(3):
        change = factors.solve(change / change.norm())
    if change.norm() * _SLOWEST_DECAY < 1:
        return None
    return (
        "there are many steady states, as in a closed basin, which may hold any mass. "
        "Say which one in a method steady_state(self, at), or give a side a value"
    )
