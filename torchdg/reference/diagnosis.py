"""Why some boundaries do not single out one steady state."""

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.boundaries import SIDES, Periodic, by_name
from torchdg.discretization.characteristics import incoming_projector
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import State
from torchdg.reference.linear import Factors, Jacobian
from torchdg.reference.system import System
from torchdg.stencil import Face, end_of

_SLOWEST_DECAY = 1e-6  # per crossing of the domain. A change that fades more slowly is taken to stay


def loose_sides(system: System, c: Coefficients) -> dict[str, Bool[Tensor, " sample"]]:
    """By side, the samples in which a wave enters there that the condition does not set."""
    sides = by_name(system.problem.sides).items()
    return {name: _is_loose(system, c, SIDES[name]) for name, side in sides if not isinstance(side, Periodic)}


def free_wave(system: System, c: Coefficients) -> str | None:
    """What to say if one sample has a loose side."""
    if names := [name for name, is_loose in loose_sides(system, c).items() if is_loose.any()]:
        return (
            f"a wave enters through the {names[0]} side, whose condition does not set it, so there are many steady "
            "states. Give that side a value, as with OutflowDepth, or Dirichlet for a supercritical inflow"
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


def _is_loose(system: System, c: Coefficients, face: Face) -> Bool[Tensor, " sample"]:
    operator, at = system.operator, system.data.at_side(face)
    inside = tuple(end_of(values, face) for values in operator.values(c, system.data, face))
    data = operator.prescribed(system.data, c.new_zeros(1), face)

    def outside(u: State) -> State:
        return operator.boundaries[face].outside(operator.equation, u, data, at, face[0])

    # On the side itself, nothing crosses a wall.
    between = tuple((u + beyond) / 2 for u, beyond in zip(inside, outside(inside), strict=True))
    speed = max(system.problem.lengths) / system.sizes.crossing_time
    entering, identity = incoming_projector(operator.equation, between, at, face, speed), torch.eye(len(inside))
    response = identity - pointwise_jacobian(outside, inside, at)
    return (
        (torch.linalg.det(entering @ response @ entering + identity - entering).abs() < 1e-6).flatten(0, -2).any(dim=0)
    )
