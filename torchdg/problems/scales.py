"""The typical sizes of a problem's variables, by which losses are made dimensionless."""

from typing import NamedTuple

import torch

from torchdg.equations.point import Point, State
from torchdg.equations.sizes import natural_sizes
from torchdg.problems.computed import first_guess
from torchdg.problems.definition import Definition, is_fixed_by_boundaries, lengths_of, on_grid, steady_fields
from torchdg.problems.parameters import ensemble, survey

_NEGLIGIBLE = 1e-9


class Scales(NamedTuple):
    """Per variable, over the whole domain and box: its size, and the size of its rate of change."""

    size: list[float]
    rate: list[float]


def survey_points(problem: Definition) -> Point:
    """A grid on the domain, for a few μ that span the box: [point, sample]."""
    at = ensemble(problem.parameters, survey(problem.parameters))
    return on_grid(problem, at, 65 if problem.dimension == 1 else 17)


def typical_state(problem: Definition, at: Point) -> State:
    """The steady state, or the first guess of one that would have to be computed."""
    return first_guess(problem, at) if is_fixed_by_boundaries(problem) else steady_fields(problem, at)


def measure_scales(problem: Definition) -> Scales:
    at = survey_points(problem)
    u = typical_state(problem, at)
    sizes, time = natural_sizes(problem.equation, u, at, lengths_of(problem))
    is_sound = torch.stack(u).isfinite().flatten(0, 1).all(dim=0)
    if is_sound.any():
        sizes, time = sizes[:, is_sound], time[is_sound]
    natural, own = sizes.amax(dim=1), torch.stack(u).nan_to_num(0, 0, 0).abs().flatten(1).amax(dim=1)
    return Scales(torch.where(own > _NEGLIGIBLE * natural, own, natural).tolist(), (sizes / time).amax(dim=1).tolist())
