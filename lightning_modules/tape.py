"""The network at many points, recorded so that each point's gradient in the weights is one outer product per layer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.calculus import derivative_by_any_means
from torchdg.equations.point import AXES, Point, State, StateFunction, as_field, expand
from torchdg.priors.network import Prior
from torchdg.problems.definition import lengths_of

Columns = Float[Tensor, "unit point"]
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


class Tape:
    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        self.prior, self.weights = prior, weights
        self._layers = len(prior.network.weights)
        self._products: list[_Product] = []

    def state(self, inputs: Inputs) -> StateFunction:
        """The prior at these points; and, if the inputs have slopes, to first order about them."""
        values, *slopes = self._outputs(inputs.streams)

        def state(at: Point) -> State:
            outputs = values
            for name, slope in zip(AXES, slopes, strict=False):
                outputs = outputs + slope * (at[name] - inputs.at[name])
            return self.prior.from_outputs(tuple(outputs), at)

        return state

    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        """Of a pointwise function to the output of each product. None if no weight moves it."""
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
        """As `Network.forward`, with the slopes carried along."""
        for layer in range(self._layers):
            if layer:
                values = streams[0].tanh()
                steepness = 1 - values * values if streams[1:] else values
                streams = [values, *(steepness * slope for slope in streams[1:])]
            weight, bias = (self.weights[f"network.{kind}.{layer}"] for kind in ("weights", "biases"))
            outputs = [torch.addmm(bias[:, None], weight, streams[0]), *(weight @ slope for slope in streams[1:])]
            for index, pair in enumerate(zip(streams, outputs, strict=True)):
                self._products.append(_Product(layer, index == 0, *pair))
            streams = outputs
        centre, radius = self.prior.network.output_centre[:, None], self.prior.network.output_radius[:, None]
        return [centre + radius * streams[0], *(radius * slope for slope in streams[1:])]
