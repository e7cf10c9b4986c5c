"""The prior: a small network inside the problem's ansatz, scaled so that its units do not matter."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchdg._utils.limits import MAX_SEED, check_integer
from torchdg.equations.base import with_fields
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import Point, State, as_field, as_state, expand
from torchdg.errors import InputError
from torchdg.problems.base import Problem, steady_state_of
from torchdg.problems.definition import boundary_fields, distance_from_anchor, has_own, on_grid, steady_fields
from torchdg.problems.parameters import ParameterBox
from torchdg.problems.steady_state import Scales, survey_points

MAX_WEIGHTS = 10_000_000
_POINTS_PER_PASS = 8192  # keeps a layer's activations in a CPU's cache
_CONSTANT = 1e-10  # of a variable's size
_FINE_AS_IT_IS = (1e-2, 1e2)  # the size of the outputs that an ansatz asks for


class Network(nn.Module):
    """A float64 tanh perceptron between two fixed affine scalings. Some outputs may be a variable's logarithm."""

    input_centre: Float[Tensor, " input"]
    input_radius: Float[Tensor, " input"]
    output_centre: Float[Tensor, " output"]
    output_radius: Float[Tensor, " output"]
    is_logarithm: Bool[Tensor, " output"]

    def __init__(self, widths: Sequence[int], seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(check_integer("seed", seed, 0, MAX_SEED))
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer, (inputs, outputs) in enumerate(pairwise(widths), start=2):
            # A small last layer starts the prior at the ansatz's own guess.
            spread = (0.01 if layer == len(widths) else 0.7) / math.sqrt(inputs)
            draw = torch.randn(outputs, inputs + 1, generator=generator, dtype=torch.float64)
            self.weights.append(spread * draw[:, 1:].contiguous())
            self.biases.append(spread * draw[:, 0].contiguous())
        for side, width in (("input", widths[0]), ("output", widths[-1])):
            self.register_buffer(f"{side}_centre", torch.zeros(width, dtype=torch.float64))
            self.register_buffer(f"{side}_radius", torch.ones(width, dtype=torch.float64))
        self.register_buffer("is_logarithm", torch.zeros(widths[-1], dtype=torch.bool))
        self.register_load_state_dict_pre_hook(_from_format_1)

    def bytes_per_point(self, device: torch.device) -> int:
        """A layer's input, its activation and its output. A CPU holds these for few points at a time."""
        return 0 if device.type == "cpu" else 3 * 8 * max(len(bias) for bias in self.biases)

    def forward(self, inputs: Float[Tensor, "input point"]) -> Float[Tensor, "output point"]:
        if inputs.device.type == "cpu" and inputs.shape[1] > _POINTS_PER_PASS:
            return torch.cat([self(part) for part in inputs.split(_POINTS_PER_PASS, dim=1)], dim=1)
        hidden = (inputs - self.input_centre.to(inputs)[:, None]) / self.input_radius.to(inputs)[:, None]
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.addmm(bias.to(inputs)[:, None], weight.to(inputs), hidden.tanh() if layer else hidden)
        return torch.addcmul(self.output_centre.to(inputs)[:, None], self.output_radius.to(inputs)[:, None], hidden)


def _from_format_1(network: Network, state: dict[str, Tensor], prefix: str, *details: object) -> None:
    """It had no logarithms."""
    state.setdefault(f"{prefix}is_logarithm", torch.zeros_like(network.is_logarithm))


class Prior(nn.Module):
    """A physics-informed network's approximation of a problem's steady states.

    `prior(at)` returns one tensor [*point, sample] per variable. `lightning_modules.PINN` trains it, after Raissi,
    Perdikaris and Karniadakis (2019), doi:10.1016/j.jcp.2018.10.045.

    Args:
        problem: It gives the network's inputs, and its ansatz.
        hidden: The widths of the tanh layers.
        hard_constraint: Whether the outputs pass through the problem's ansatz. If not, they are the variables, and
            only a boundary loss fixes the boundary value.
        seed: Seeds the initial weights.

    Attributes:
        box: The box of μ that it is trained on.

    Raises:
        InputError: If a width is out of range, or there would be over 10 million weights.
    """

    def __init__(
        self, problem: Problem, hidden: Sequence[int] = (16, 16, 16), *, hard_constraint: bool = True, seed: int = 0
    ) -> None:
        super().__init__()
        self.problem = problem
        self.hidden = tuple(check_integer("a hidden layer's width", width, 1, 4096) for width in hidden)
        self.hard_constraint = hard_constraint
        self.box: ParameterBox = problem.parameters

        at = survey_points(problem)
        inputs = torch.stack(torch.broadcast_tensors(*problem.network_inputs(at))).flatten(1)
        outputs = problem.network_outputs if hard_constraint else len(problem.equation.variables)
        widths = [len(inputs), *self.hidden, outputs]
        if sum((a + 1) * b for a, b in pairwise(widths)) > MAX_WEIGHTS:
            raise InputError(f"the hidden layers {self.hidden} have more than {MAX_WEIGHTS:,} weights")
        self.network = Network(widths, seed)

        low, high = inputs.nan_to_num(math.inf).amin(dim=1), inputs.nan_to_num(-math.inf).amax(dim=1)
        self.network.input_centre = (high + low) / 2
        self.network.input_radius = torch.where(high > low, (high - low) / 2, 1.0)
        if self.gives_variables:
            # A rough first scaling, which needs no reference. Training refines it.
            steady = steady_state_of(problem)
            u = boundary_fields(problem, at) if steady.is_anchored else steady.typical(on_grid(problem, at, 9))
            self.network.output_radius = inputs.new_tensor([float(v.nan_to_num(0, 0, 0).abs().max()) or 1 for v in u])
            if not self.is_anchored:
                self.network.output_centre = inputs.new_tensor([float(value.nanmean()) for value in u])

    @property
    def gives_variables(self) -> bool:
        """Whether each output stands for one variable, as it does unless the problem has its own ansatz."""
        return not (self.hard_constraint and has_own(self.problem, "ansatz"))

    @property
    def is_anchored(self) -> bool:
        """Whether the default ansatz builds in a boundary value."""
        return self.hard_constraint and self.gives_variables and steady_state_of(self.problem).is_anchored

    def forward(self, at: Point) -> State:
        inputs = torch.stack(torch.broadcast_tensors(*self.problem.network_inputs(at)))
        outputs = self.network(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        return self.from_outputs(tuple(outputs), at)

    def from_outputs(self, outputs: State, at: Point) -> State:
        problem = self.problem
        if not self.gives_variables:
            return as_state(problem.ansatz(outputs, at), at, problem.equation.variables, "the ansatz")
        pairs = list(zip(outputs, self.network.is_logarithm.tolist(), strict=True))
        if not self.is_anchored:
            return tuple(output.exp() if is_logarithm else output for output, is_logarithm in pairs)
        distance = distance_from_anchor(problem, at)
        return tuple(
            value * (distance * output).exp() if is_logarithm else value + distance * output
            for value, (output, is_logarithm) in zip(boundary_fields(problem, at), pairs, strict=True)
        )


@torch.no_grad()
def scale_outputs(prior: Prior, scales: Scales) -> None:
    """An output that has nothing to learn gets the radius zero, so that its variable is exact."""
    at = survey_points(prior.problem)
    u = steady_fields(prior.problem, at)
    is_valid = torch.stack(u).isfinite().flatten(0, 1).all(dim=0)
    if is_valid.any():
        (_scale_variables if prior.gives_variables else _scale_for_ansatz)(prior, scales, u, at, is_valid)


@torch.no_grad()
def free_constant_outputs(prior: Prior, scales: Scales, which: Bool[Tensor, " output"]) -> None:
    """Let these outputs learn, if they could not. The prior's values stay as they are."""
    network = prior.network
    if prior.gives_variables:
        is_freed = which.to(network.output_radius.device) & (network.output_radius == 0)
        sizes = torch.where(network.is_logarithm, 1.0, network.output_radius.new_tensor(scales.size))
        network.output_radius[is_freed] = sizes[is_freed]
        network.weights[-1][is_freed] = network.biases[-1][is_freed] = 0.0


def _scale_variables(prior: Prior, scales: Scales, u: State, at: Point, is_valid: Bool[Tensor, " sample"]) -> None:
    problem, network = prior.problem, prior.network
    positives = expand([as_field(v, at) for v in problem.equation.positive(u, with_fields(problem.equation, at))], at)
    values = torch.stack(u)[..., is_valid]
    is_declared = [any(torch.equal(quantity[:, is_valid], value) for quantity in positives) for value in values]
    network.is_logarithm = is_logarithm = torch.tensor(is_declared) & (values > 0).flatten(1).all(dim=1)

    def learnt(values: Float[Tensor, "variable point sample"]) -> Float[Tensor, "variable point sample"]:
        return torch.where(is_logarithm[:, None, None], values.log(), values)

    if prior.is_anchored:
        start = torch.stack(expand(boundary_fields(problem, at), at))[..., is_valid]
        changes = (learnt(values) - learnt(start)) / distance_from_anchor(problem, at).clamp(min=0.5)
    else:
        # The mean of admissible states is admissible, so training starts from one.
        centre = learnt(values.mean(dim=(1, 2), keepdim=True))
        network.output_centre, changes = centre.flatten(), learnt(values) - centre
    radius, sizes = changes.abs().flatten(1).amax(dim=1), values.new_tensor(scales.size)
    network.output_radius = torch.where(radius > _CONSTANT * torch.where(is_logarithm, 1.0, sizes), radius, 0.0)


def _scale_for_ansatz(prior: Prior, scales: Scales, u: State, at: Point, is_valid: Bool[Tensor, " sample"]) -> None:
    """How large each output would have to be, to take the ansatz from its own guess to the steady state."""
    zeros, sizes = (torch.zeros_like(u[0]),) * prior.problem.network_outputs, u[0].new_tensor(scales.size)
    gap = (torch.stack(u, dim=-1) - torch.stack(expand(prior.from_outputs(zeros, at), at), dim=-1)) / sizes
    effect = pointwise_jacobian(lambda outputs: prior.from_outputs(outputs, at), zeros, at, len(u)) / sizes[:, None]
    strength, overlap = effect.square().sum(dim=-2)[:, is_valid], (effect * gap[..., None]).sum(dim=-2)[:, is_valid]
    radius = ((overlap.square() / strength).nansum(dim=(0, 1)) / strength.nansum(dim=(0, 1))).sqrt()
    is_odd = ((radius < _FINE_AS_IT_IS[0]) | (radius > _FINE_AS_IT_IS[1])) & (radius > 0) & radius.isfinite()
    prior.network.output_radius = torch.where(is_odd, radius, 1.0)
