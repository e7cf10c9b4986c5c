"""The prior: a small network inside the problem's ansatz."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchdg.equations.point import Point, State, as_state
from torchdg.errors import InputError
from torchdg.limits import MAX_SEED, check_integer
from torchdg.problems.base import Problem
from torchdg.problems.definition import on_grid
from torchdg.problems.parameters import ParameterBox, ensemble, survey
from torchdg.problems.scales import measure_scales

MAX_WEIGHTS = 10_000_000
_POINTS_PER_PASS = 8192  # keeps a layer's activations in a CPU's cache


class Network(nn.Module):
    """A float64 tanh perceptron between two fixed affine scalings."""

    input_centre: Float[Tensor, " input"]
    input_radius: Float[Tensor, " input"]
    output_centre: Float[Tensor, " output"]
    output_radius: Float[Tensor, " output"]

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


class Prior(nn.Module):
    """A network's approximation of a problem's steady states. `prior(at)` gives one field per variable.

    With `hard_constraint` the outputs pass through the problem's ansatz. Without, they are the variables, and
    only a boundary loss fixes the boundary value. `box` is the box of μ that it is trained on.
    """

    def __init__(
        self, problem: Problem, hidden: Sequence[int] = (16, 16, 16), *, hard_constraint: bool = True, seed: int = 0
    ) -> None:
        super().__init__()
        self.problem = problem
        self.hidden = tuple(check_integer("a hidden layer's width", width, 1, 4096) for width in hidden)
        self.hard_constraint = hard_constraint
        self.box: ParameterBox = problem.parameters
        self.scales = measure_scales(problem)

        at = on_grid(problem, ensemble(self.box, survey(self.box)), 65 if problem.dimension == 1 else 17)
        inputs = torch.stack(torch.broadcast_tensors(*problem.network_inputs(at))).flatten(1)
        outputs = problem.network_outputs if hard_constraint else len(problem.equation.variables)
        widths = [len(inputs), *self.hidden, outputs]
        if sum((a + 1) * b for a, b in pairwise(widths)) > MAX_WEIGHTS:
            raise InputError(f"the hidden layers {self.hidden} have more than {MAX_WEIGHTS:,} weights")
        self.network = Network(widths, seed)

        low, high = inputs.nan_to_num(math.inf).amin(dim=1), inputs.nan_to_num(-math.inf).amax(dim=1)
        self.network.input_centre = (high + low) / 2
        self.network.input_radius = torch.where(high > low, (high - low) / 2, 1.0)
        if not hard_constraint or type(problem).ansatz is Problem.ansatz:
            self.network.output_radius = inputs.new_tensor(self.scales.size)
            if not hard_constraint or problem.dimension == 2:
                self.network.output_centre = inputs.new_tensor(self.scales.mean)

    def forward(self, at: Point) -> State:
        inputs = torch.stack(torch.broadcast_tensors(*self.problem.network_inputs(at)))
        outputs = tuple(self.network(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:]))
        if not self.hard_constraint:
            return outputs
        return as_state(self.problem.ansatz(outputs, at), at, self.problem.equation.variables, "the ansatz")
