"""The scaling of a network's outputs to its problem's steady states, so that their units do not matter."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.equations.base import with_fields
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import Point, State, as_field, expand
from torchdg.priors.network import Prior
from torchdg.problems.definition import boundary_fields, distance_from_anchor, steady_fields
from torchdg.problems.scales import Scales, survey_points

_CONSTANT = 1e-10  # of a variable's size
_FINE_AS_IT_IS = (1e-2, 1e2)  # the size of the outputs that an ansatz asks for


@torch.no_grad()
def scale_outputs(prior: Prior, scales: Scales) -> None:
    """An output that has nothing to learn gets the radius zero, so that its variable is exact."""
    at = survey_points(prior.problem)
    u = steady_fields(prior.problem, at)
    is_sound = torch.stack(u).isfinite().flatten(0, 1).all(dim=0)
    if is_sound.any():
        (_scale_variables if prior.gives_variables else _scale_for_ansatz)(prior, scales, u, at, is_sound)


@torch.no_grad()
def free_constant_outputs(prior: Prior, scales: Scales, which: Bool[Tensor, " output"]) -> None:
    """Let these outputs learn, if they could not. The prior's values stay as they are."""
    network = prior.network
    if prior.gives_variables:
        is_freed = which.to(network.output_radius.device) & (network.output_radius == 0)
        sizes = torch.where(network.is_logarithm, 1.0, network.output_radius.new_tensor(scales.size))
        network.output_radius[is_freed] = sizes[is_freed]
        network.weights[-1][is_freed] = network.biases[-1][is_freed] = 0.0


def _scale_variables(prior: Prior, scales: Scales, u: State, at: Point, is_sound: Bool[Tensor, " sample"]) -> None:
    problem, network = prior.problem, prior.network
    positives = expand([as_field(v, at) for v in problem.equation.positive(u, with_fields(problem.equation, at))], at)
    values = torch.stack(u)[..., is_sound]
    is_declared = [any(torch.equal(quantity[:, is_sound], value) for quantity in positives) for value in values]
    network.is_logarithm = is_logarithm = torch.tensor(is_declared) & (values > 0).flatten(1).all(dim=1)

    def learnt(values: Float[Tensor, "variable point sample"]) -> Float[Tensor, "variable point sample"]:
        return torch.where(is_logarithm[:, None, None], values.log(), values)

    if prior.is_anchored:
        start = torch.stack(expand(boundary_fields(problem, at), at))[..., is_sound]
        changes = (learnt(values) - learnt(start)) / distance_from_anchor(problem, at).clamp(min=0.5)
    else:
        # The mean of admissible states is admissible, so training starts from one.
        centre = learnt(values.mean(dim=(1, 2), keepdim=True))
        network.output_centre, changes = centre.flatten(), learnt(values) - centre
    radius, sizes = changes.abs().flatten(1).amax(dim=1), values.new_tensor(scales.size)
    network.output_radius = torch.where(radius > _CONSTANT * torch.where(is_logarithm, 1.0, sizes), radius, 0.0)


def _scale_for_ansatz(prior: Prior, scales: Scales, u: State, at: Point, is_sound: Bool[Tensor, " sample"]) -> None:
    """How large each output would have to be, to take the ansatz from its own guess to the steady state."""
    zeros, sizes = (torch.zeros_like(u[0]),) * prior.problem.network_outputs, u[0].new_tensor(scales.size)
    gap = (torch.stack(u, dim=-1) - torch.stack(expand(prior.from_outputs(zeros, at), at), dim=-1)) / sizes
    effect = pointwise_jacobian(lambda outputs: prior.from_outputs(outputs, at), zeros, at, len(u)) / sizes[:, None]
    strength, overlap = effect.square().sum(dim=-2)[:, is_sound], (effect * gap[..., None]).sum(dim=-2)[:, is_sound]
    radius = ((overlap.square() / strength).nansum(dim=(0, 1)) / strength.nansum(dim=(0, 1))).sqrt()
    is_odd = ((radius < _FINE_AS_IT_IS[0]) | (radius > _FINE_AS_IT_IS[1])) & (radius > 0) & radius.isfinite()
    prior.network.output_radius = torch.where(is_odd, radius, 1.0)
