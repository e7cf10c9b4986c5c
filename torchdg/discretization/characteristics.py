"""The waves of a state at a side of the domain, for any equation."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.base import Equation, local_flux
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import AXES, Field, Point, State, as_field
from torchdg.stencil import Face

_STANDING = 1e-8  # of the fastest wave: a slower one does not enter
_SIGN_ITERATIONS = 36  # each halves an eigenvalue's distance from ±1, and the last few square it


def incoming_projector(
    equation: Equation, u: State, at: Point, face: Face, typical_speed: Field | float = 0.0
) -> Float[Tensor, "*point variable variable"]:
    """It keeps the part of a change to u that enters the domain through a side.

    The matrix sign function needs no eigenvectors, which equal wave speeds would leave undefined.
    """
    axis, side = face
    jacobian = pointwise_jacobian(lambda varied: local_flux(equation, varied, u, at, at, axis), u, at)
    capacities = torch.broadcast_tensors(*(as_field(value, at) for value in equation.capacity_functions(at)))
    inward = (1 - 2 * side) * jacobian / torch.stack(capacities, dim=-1)[..., None]
    # A flow along the side has only round-off across it, so the other axis counts too.
    speeds = (equation.fastest_wave(u, at, other) for other, name in enumerate(AXES) if name in at)
    fastest = as_field(sum(speeds) + typical_speed, at).detach()
    identity = torch.eye(len(u)).to(inward)
    sign = inward / torch.where(fastest > 0, fastest, 1.0)[..., None, None] - _STANDING * identity
    for _ in range(_SIGN_ITERATIONS):
        sign = (sign + torch.linalg.inv_ex(sign)[0]) / 2
    return (identity + sign) / 2
