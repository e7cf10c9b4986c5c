"""The check that autodiff sees all of a 1D flux. One detached for NumPy would give a wrong steady state, in silence."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.point import Point, State, expand
from torchdg.equations.sizes import natural_sizes
from torchdg.errors import InputError
from torchdg.problems.definition import Definition, boundary_fields, lengths_of
from torchdg.problems.derived import flux_jacobian, flux_near
from torchdg.problems.parameters import ensemble

_POINTS, _STEP = 64, 1e-7


@torch.no_grad()
def check_flux_derivatives(problem: Definition) -> None:
    (low, high), box = problem.intervals[0], problem.parameters
    fractions = (torch.arange(1, _POINTS + 1, dtype=torch.float64)[:, None] * 0.618034).frac()  # these miss any kink
    at = ensemble(box, box.sample(1)).replace(x=low + (high - low) * fractions)
    try:
        is_right = _matches_differences(problem, expand(boundary_fields(problem, at), at), at)
    except RuntimeError as error:
        if "numpy" not in str(error):
            raise
        is_right = False
    if not is_right:
        raise InputError(
            f"torch cannot differentiate the flux of {problem.name}, as when it goes through NumPy or SciPy, so its "
            "steady state cannot be integrated. Write it in torch; or drop boundary_value, and give both ends a "
            "condition in `boundaries`"
        )


def _matches_differences(problem: Definition, u: State, at: Point) -> bool:
    equation, jacobian = problem.equation, flux_jacobian(problem.equation, u, at)

    def flux(argument: int, step: float) -> Float[Tensor, "point 1 variable"]:
        moved = tuple(value + step * (index == argument) for index, value in enumerate((*u, at.x)))
        return torch.stack(expand(flux_near(equation, u, at)(moved), at), dim=-1)

    sizes = natural_sizes(equation, u, at, lengths_of(problem)).variables.flatten().tolist()
    noise = 1e-12 * flux(0, 0.0).abs().sum(dim=0)
    for argument, size in enumerate([*sizes, *lengths_of(problem)]):
        change = (flux(argument, _STEP * size) - flux(argument, -_STEP * size)) / 2
        defect = jacobian[..., argument] * _STEP * size - change
        if (defect.abs().sum(dim=0) > 0.01 * change.abs().sum(dim=0) + noise).any():
            return False
    return True
