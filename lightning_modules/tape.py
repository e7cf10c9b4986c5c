"""The network at many points, recorded so that each point's own gradient in the weights can be found."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call, grad, jvp, vmap

from torchdg.equations.calculus import derivative_by_any_means
from torchdg.equations.point import AXES, Point, State, StateFunction, as_field, expand
from torchdg.priors.network import ACTIVATIONS, Columns, Perceptron
from torchdg.priors.prior import Prior
from torchdg.problems.definition import lengths_of

NamedWeights = Mapping[str, Tensor]


class Inputs(NamedTuple):
    """What the network sees at some points: its inputs and then, if they are wanted, their slopes along each axis."""

    at: Point
    streams: list[Columns]

    @classmethod
    def of(cls, prior: Prior, at: Point, *, with_slopes: bool) -> "Inputs":
        def inputs(at: Point) -> State:
            return tuple(as_field(value, at) for value in prior.problem.network_inputs(at))

        lengths = lengths_of(prior.problem) if with_slopes else []
        slopes = [derivative_by_any_means(inputs, at, axis, length)[1] for axis, length in enumerate(lengths)]
        values, *rest = (torch.stack(expand(fields, at)) for fields in (inputs(at), *slopes))
        centre, radius = prior.network.input_centre[:, None], prior.network.input_radius[:, None]
        return cls(at, [(values - centre) / radius, *(slope / radius for slope in rest)])


class _Product(NamedTuple):
    layer: int
    has_bias: bool
    input: Columns
    output: Columns


class Tape(ABC):
    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        self.prior, self.weights = prior, weights

    def state(self, inputs: Inputs) -> StateFunction:
        """The prior at these points; and, if the inputs have slopes, to first order about them."""
        values, *slopes = self._outputs(inputs.streams)

        def state(at: Point) -> State:
            outputs = values
            for name, slope in zip(AXES, slopes, strict=False):
                outputs = outputs + slope * (at[name] - inputs.at[name])
            return self.prior.from_outputs(tuple(outputs), at)

        return state

    @abstractmethod
    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        """Of a pointwise function to what was recorded. None if no weight moves it."""

    @abstractmethod
    def write_gradients(self, sensitivities: Sequence[Columns], out: Float[Tensor, "weight point"]) -> None: ...

    @abstractmethod
    def _outputs(self, streams: list[Columns]) -> list[Columns]:
        """As `Network.forward`, with the slopes carried along."""


def tape_of(prior: Prior, weights: NamedWeights) -> Tape:
    """`weights` take the place of the prior's own. Any that they leave out are frozen."""
    is_whole = len(weights) == len(list(prior.parameters()))
    return (_PerceptronTape if isinstance(prior.network, Perceptron) and is_whole else _ModuleTape)(prior, weights)


class _PerceptronTape(Tape):
    """A point's gradient is one outer product per layer."""

    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        super().__init__(prior, weights)
        self._layers, self._activation = len(weights) // 2, ACTIVATIONS[str(prior.activation)]
        self._products: list[_Product] = []

    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        if not misfit.requires_grad:
            return None
        outputs = [product.output for product in self._products]
        found = torch.autograd.grad(misfit.sum(), outputs, retain_graph=True, materialize_grads=True)
        last = [found[index] for index, product in enumerate(self._products) if product.layer == self._layers - 1]
        return found if any(values.any() for values in last) else None

    @torch.no_grad()
    def write_gradients(self, sensitivities: Sequence[Columns], out: Float[Tensor, "weight point"]) -> None:
        blocks = dict(zip(self.weights, out.split([value.numel() for value in self.weights.values()]), strict=True))
        written = set()
        for (layer, has_bias, given, _), values in zip(self._products, sensitivities, strict=True):
            block = blocks[f"network.weights.{layer}"].unflatten(0, (len(values), len(given)))
            bias, given = blocks[f"network.biases.{layer}"], given.nan_to_num(0, 0, 0)
            if layer not in written:
                torch.mul(values[:, None], given, out=block)
                bias.copy_(values)
                written.add(layer)
            else:
                block.addcmul_(values[:, None], given)
                bias.add_(values, alpha=int(has_bias))

    def _outputs(self, streams: list[Columns]) -> list[Columns]:
        for layer in range(self._layers):
            if layer:
                values = self._activation.function(streams[0])
                steepness = self._activation.slope(streams[0], values) if streams[1:] else values
                streams = [values, *(steepness * slope for slope in streams[1:])]
            weight, bias = (self.weights[f"network.{kind}.{layer}"] for kind in ("weights", "biases"))
            outputs = [torch.addmm(bias[:, None], weight, streams[0]), *(weight @ slope for slope in streams[1:])]
            for index, pair in enumerate(zip(streams, outputs, strict=True)):
                self._products.append(_Product(layer, index == 0, *pair))
            streams = outputs
        centre, radius = self.prior.network.output_centre[:, None], self.prior.network.output_radius[:, None]
        return [centre + radius * streams[0], *(radius * slope for slope in streams[1:])]


class _ModuleTape(Tape):
    """For any network. A point's gradient comes from `torch.func`, mapped over the points."""

    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        super().__init__(prior, weights)
        self._calls: list[tuple[list[Columns], list[Columns]]] = []

    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        if not misfit.requires_grad:
            return None
        outputs = [stream for _, streams in self._calls for stream in streams]
        found = torch.autograd.grad(misfit.sum(), outputs, retain_graph=True, materialize_grads=True)
        is_learnt = self.prior.network.output_radius != 0
        return found if any(values[is_learnt].any() for values in found) else None

    @torch.no_grad()
    def write_gradients(self, sensitivities: Sequence[Columns], out: Float[Tensor, "weight point"]) -> None:
        def weighted(weights: NamedWeights, calls: list[list[Columns]], factors: list[Columns]) -> Float[Tensor, ""]:
            outputs = [stream for streams in calls for stream in self._evaluated(weights, streams)]
            return (torch.stack(outputs) * torch.stack(factors)).sum()

        # Each point is a batch of one.
        calls = [[stream.T[..., None] for stream in streams] for streams, _ in self._calls]
        found = vmap(grad(weighted), (None, 0, 0))(dict(self.weights), calls, [s.T[..., None] for s in sensitivities])
        for block, gradient in zip(out.split([w.numel() for w in self.weights.values()]), found.values(), strict=True):
            block.copy_(gradient.reshape(out.shape[1], -1).T)
        out.nan_to_num_(0, 0, 0)

    def _outputs(self, streams: list[Columns]) -> list[Columns]:
        # Views, so that a slope that was computed from the values does not count in their sensitivity.
        self._calls.append((streams, [stream.view_as(stream) for stream in self._evaluated(self.weights, streams)]))
        return self._calls[-1][1]

    def _evaluated(self, weights: NamedWeights, streams: list[Columns]) -> list[Columns]:
        network, own = self.prior.network, {name.removeprefix("network."): value for name, value in weights.items()}

        def outputs(scaled: Columns) -> Columns:
            return functional_call(network, own, network.input_centre[:, None] + network.input_radius[:, None] * scaled)

        pairs = [jvp(outputs, (streams[0],), (slope,)) for slope in streams[1:]]
        return [pairs[0][0], *(pair[1] for pair in pairs)] if pairs else [outputs(streams[0])]
