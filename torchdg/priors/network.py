"""The network of a prior: the built-in perceptron or a user's module, between two fixed affine scalings."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, Self, cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn import functional

from torchdg._utils.limits import MAX_SEED, check_choice, check_integer
from torchdg.errors import InputError

MAX_WEIGHTS = 10_000_000
_POINTS_PER_PASS = 16384  # keeps a layer's activations in a CPU's cache

Columns = Float[Tensor, "unit point"]
ActivationName = Literal["tanh", "sin", "silu", "gelu", "softplus"]


class Activation(NamedTuple):
    """`slope` and `curvature`, its first two derivatives, are given the argument and the function's value there."""

    function: Callable[[Columns], Columns]
    slope: Callable[[Columns, Columns], Columns]
    curvature: Callable[[Columns, Columns], Columns]


def _normal_density(x: Columns) -> Columns:
    return (-x * x / 2).exp() / math.tau**0.5


def _logistic_density(x: Columns) -> Columns:
    return x.sigmoid() * (-x).sigmoid()


# All are smooth, since a kink in the prior would defeat the scheme's quadrature.
ACTIVATIONS = {
    "tanh": Activation(torch.tanh, lambda x, y: 1 - y * y, lambda x, y: 2 * y * (y * y - 1)),
    "sin": Activation(torch.sin, lambda x, y: x.cos(), lambda x, y: -y),
    "silu": Activation(
        functional.silu, lambda x, y: y + x.sigmoid() * (1 - y), lambda x, y: _logistic_density(x) * (2 + x - 2 * y)
    ),
    "gelu": Activation(
        functional.gelu,
        lambda x, y: torch.special.ndtr(x) + x * _normal_density(x),
        lambda x, y: (2 - x * x) * _normal_density(x),
    ),
    "softplus": Activation(
        lambda x: -functional.logsigmoid(-x), lambda x, y: x.sigmoid(), lambda x, y: _logistic_density(x)
    ),
}


class Network(nn.Module):
    """It is float64. Some outputs may be a variable's logarithm."""

    input_centre: Float[Tensor, " input"]
    input_radius: Float[Tensor, " input"]
    output_centre: Float[Tensor, " output"]
    output_radius: Float[Tensor, " output"]
    is_logarithm: Bool[Tensor, " output"]

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        for side, width in (("input", inputs), ("output", outputs)):
            self.register_buffer(f"{side}_centre", torch.zeros(width, dtype=torch.float64))
            self.register_buffer(f"{side}_radius", torch.ones(width, dtype=torch.float64))
        self.register_buffer("is_logarithm", torch.zeros(outputs, dtype=torch.bool))
        self.register_load_state_dict_pre_hook(_from_format_1)

    def bytes_per_point(self, device: torch.device) -> int:
        """The widest layer's input, its activation and its output. A CPU holds these for few points at a time."""
        widths = (len(weight) for weight in self.parameters() if weight.ndim)
        return 0 if device.type == "cpu" else 3 * 8 * max(widths, default=1)

    def forward(self, inputs: Float[Tensor, "input point"]) -> Float[Tensor, "output point"]:
        scaled = (inputs - self.input_centre.to(inputs)[:, None]).div_(self.input_radius.to(inputs)[:, None])
        if inputs.is_cpu and inputs.shape[1] > _POINTS_PER_PASS:
            outputs = torch.cat([self._map(part) for part in scaled.split(_POINTS_PER_PASS, dim=1)], dim=1)
        else:
            outputs = self._map(scaled)
        return torch.addcmul(self.output_centre.to(inputs)[:, None], self.output_radius.to(inputs)[:, None], outputs)

    def zero_outputs(self, which: Bool[Tensor, " output"]) -> None:
        """Make these zero before their scaling, if the architecture is known."""

    def _map(self, scaled: Columns) -> Columns:
        raise NotImplementedError


class Perceptron(Network):
    def __init__(self, widths: Sequence[int], activation: str, seed: int) -> None:
        super().__init__(widths[0], widths[-1])
        if sum((a + 1) * b for a, b in pairwise(widths)) > MAX_WEIGHTS:
            raise InputError(f"the hidden layers {tuple(widths[1:-1])} have more than {MAX_WEIGHTS:,} weights")
        self.activation = check_choice("activation", activation, ACTIVATIONS)
        generator = torch.Generator().manual_seed(check_integer("seed", seed, 0, MAX_SEED))
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer, (inputs, outputs) in enumerate(pairwise(widths), start=2):
            # A small last layer starts the prior at the ansatz's own guess.
            spread = (0.01 if layer == len(widths) else 0.7) / math.sqrt(inputs)
            draw = torch.randn(outputs, inputs + 1, generator=generator, dtype=torch.float64)
            self.weights.append(spread * draw[:, 1:].contiguous())
            self.biases.append(spread * draw[:, 0].contiguous())

    def zero_outputs(self, which: Bool[Tensor, " output"]) -> None:
        self.weights[-1][which] = self.biases[-1][which] = 0.0

    def _map(self, scaled: Columns) -> Columns:
        # A kernel is traced on one point, and has a fast tanh of its own.
        if self.activation == "tanh" and scaled.is_cpu and scaled.dtype == torch.float64 and scaled.shape[1] > 1:
            return self._map_by_sigmoid(scaled)
        hidden, function = scaled, ACTIVATIONS[self.activation].function
        for layer, (weight, bias) in enumerate(self._layers(scaled)):
            hidden = torch.addmm(bias, weight, function(hidden) if layer else hidden)
        return hidden

    def _map_by_sigmoid(self, hidden: Columns) -> Columns:
        """tanh x = 2σ(2x) − 1, which takes a CPU about half the time. The weights take in the factors."""
        layers = self._layers(hidden)
        for layer, (weight, bias) in enumerate(layers):
            bias, twice = bias - weight.sum(dim=1, keepdim=True) if layer else bias, 1 + (layer < len(layers) - 1)
            hidden = torch.addmm(
                bias, weight, hidden.sigmoid_() if layer else hidden, alpha=twice << (layer > 0), beta=twice
            )
        return hidden

    def _layers(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        # A ParameterList's own iterator takes longer than a small layer.
        pairs = zip(self.weights._parameters.values(), self.biases._parameters.values(), strict=True)
        return [
            (weight.to(like), bias.to(like).unsqueeze(1))
            for weight, bias in cast(Iterable[tuple[Tensor, Tensor]], pairs)
        ]


class OwnNetwork(Network):
    """A user's module from [point, input] to [point, output]. It stays in evaluation mode, to be a fixed function."""

    def __init__(self, module: nn.Module, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        if not isinstance(module, nn.Module):
            raise InputError(f"network must be an instance of torch.nn.Module, not {module!r:.60}")
        self.module = module.double().eval()
        _check_map(module, inputs, outputs)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self

    def _map(self, scaled: Columns) -> Columns:
        return self.module(scaled.T.double()).T.to(scaled.dtype)


@torch.no_grad()
def _check_map(module: nn.Module, inputs: int, outputs: int) -> None:
    device = next((weight.device for weight in module.parameters()), None)
    points = torch.arange(7.0 * inputs, dtype=torch.float64, device=device).square().sin().view(-1, inputs)
    must = f"the network must map [point, {inputs}], the problem's network_inputs, to [point, {outputs}]"
    try:
        together, apart = module(points), module(points[1:3])
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{must}, but it raised {type(error).__name__}: {error}") from error
    if not isinstance(together, Tensor) or together.shape != (len(points), outputs):
        found = list(together.shape) if isinstance(together, Tensor) else f"a {type(together).__name__}"
        raise InputError(f"{must}, but for {len(points)} points it gave {found}")
    if not together.isfinite().all():
        raise InputError("the network must be finite on inputs between −1 and 1, to which the problem's are scaled")
    if not torch.allclose(together[1:3], apart, rtol=1e-9, atol=1e-12):
        raise InputError("the network must act on each point alone, and give the same result each time")


def _from_format_1(network: Network, state: dict[str, Tensor], prefix: str, *details: object) -> None:
    """It had no logarithms."""
    state.setdefault(f"{prefix}is_logarithm", torch.zeros_like(network.is_logarithm))
