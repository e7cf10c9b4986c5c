"""The network at many points, recorded so that each point's own gradient in the weights can be found."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, cast

import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call, grad, jvp, vmap

from torchdg.equations.calculus import Pointwise, derivative_by_any_means
from torchdg.equations.point import COORDINATES, Point, State, as_field, expand
from torchdg.priors.network import ACTIVATIONS, Columns, Perceptron
from torchdg.priors.prior import Prior
from torchdg.problems.definition import extents_of

NamedWeights = Mapping[str, Tensor]
Streams = dict[tuple[str, ...], Columns]
"""Values under (), and first and second derivatives under the coordinates that they are taken in."""


class Inputs(NamedTuple):
    """What the network sees at some points, and the derivatives of that which are wanted."""

    at: Point
    streams: Streams

    @classmethod
    def of(cls, prior: Prior, at: Point, order: int = 0) -> "Inputs":
        """Enough for the prior's derivatives up to that order. With potentials, they take one more."""
        extents = extents_of(prior.problem)

        def derivative(names: tuple[str, ...], at: Point) -> State:
            if not names:
                return tuple(as_field(value, at) for value in prior.network_inputs(at))
            (low, high), axis = extents[names[0]], COORDINATES.index(names[0])
            return derivative_by_any_means(partial(derivative, names[1:]), at, axis, high - low)[1]

        orders = range(1 + order + prior.has_potentials)
        wanted = [names for count in orders for names in combinations_with_replacement(extents, count)]
        if not prior.has_potentials:  # no law has a second derivative in time
            wanted = [names for names in wanted if len(names) < 2 or "t" not in names]
        found = {names: torch.stack(expand(derivative(names, at), at)) for names in wanted}
        centre, radius = prior.network.input_centre[:, None], prior.network.input_radius[:, None]
        return cls(at, {names: (values if names else values - centre) / radius for names, values in found.items()})


class _Product(NamedTuple):
    layer: int
    has_bias: bool
    input: Columns
    output: Columns


class Tape(ABC):
    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        self.prior, self.weights = prior, weights

    def outputs(self, inputs: Inputs) -> Pointwise:
        """The network's outputs, as their Taylor polynomial about these points."""
        streams = self._outputs(inputs.streams)

        def outputs(at: Point) -> State:
            total = streams[()]
            for names, term in list(streams.items())[1:]:
                for name in names:
                    term = term * (at[name] - inputs.at[name])
                total = total + (term / 2 if len(set(names)) < len(names) else term)
            return tuple(total)

        return outputs

    def state(self, inputs: Inputs) -> Pointwise:
        """The prior at these points; and, to the order of the inputs, about them."""
        return partial(self.prior.from_outputs, self.outputs(inputs))

    @abstractmethod
    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        """Of a pointwise function to what was recorded. None if no weight moves it."""

    @abstractmethod
    def write_gradients(self, sensitivities: Sequence[Columns], out: Float[Tensor, "weight point"]) -> None: ...

    @abstractmethod
    def _outputs(self, streams: Streams) -> Streams:
        """As `Network.forward`, with the derivatives carried along."""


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

    def _outputs(self, streams: Streams) -> Streams:
        for layer in range(self._layers):
            streams = self._activated(streams) if layer else streams
            weight, bias = (self.weights[f"network.{kind}.{layer}"] for kind in ("weights", "biases"))
            for names, given in streams.items():
                output = weight @ given if names else torch.addmm(bias[:, None], weight, given)
                self._products.append(_Product(layer, not names, given, output))
            streams = {names: p.output for names, p in zip(streams, self._products[-len(streams) :], strict=True)}
        centre, radius = self.prior.network.output_centre[:, None], self.prior.network.output_radius[:, None]
        return {names: radius * values if names else centre + radius * values for names, values in streams.items()}

    def _activated(self, streams: Streams) -> Streams:
        """By the chain rule."""
        x, order = streams[()], max(map(len, streams))
        values = self._activation.function(x)
        slope = self._activation.slope(x, values) if order else values
        curvature = self._activation.curvature(x, values) if order > 1 else values
        found = {names: slope * stream if names else values for names, stream in streams.items()}
        for names in streams:
            if len(names) == 2:
                found[names] = found[names].addcmul(curvature * streams[names[:1]], streams[names[1:]])
        return found


class _ModuleTape(Tape):
    """For any network. A point's gradient comes from `torch.func`, mapped over the points."""

    def __init__(self, prior: Prior, weights: NamedWeights) -> None:
        super().__init__(prior, weights)
        self._calls: list[tuple[Streams, Streams]] = []

    def sensitivities(self, misfit: Float[Tensor, " point"]) -> Sequence[Columns] | None:
        if not misfit.requires_grad:
            return None
        outputs = [stream for _, streams in self._calls for stream in streams.values()]
        found = torch.autograd.grad(misfit.sum(), outputs, retain_graph=True, materialize_grads=True)
        is_learnt = self.prior.network.output_radius != 0
        return found if any(values[is_learnt].any() for values in found) else None

    @torch.no_grad()
    def write_gradients(self, sensitivities: Sequence[Columns], out: Float[Tensor, "weight point"]) -> None:
        def weighted(weights: NamedWeights, calls: list[Streams], factors: list[Columns]) -> Float[Tensor, ""]:
            outputs = [stream for streams in calls for stream in self._evaluated(weights, streams).values()]
            return (torch.stack(outputs) * torch.stack(factors)).sum()

        # Each point is a batch of one.
        calls = [{names: stream.T[..., None] for names, stream in streams.items()} for streams, _ in self._calls]
        found = vmap(grad(weighted), (None, 0, 0))(dict(self.weights), calls, [s.T[..., None] for s in sensitivities])
        for block, gradient in zip(out.split([w.numel() for w in self.weights.values()]), found.values(), strict=True):
            block.copy_(gradient.reshape(out.shape[1], -1).T)
        out.nan_to_num_(0, 0, 0)

    def _outputs(self, streams: Streams) -> Streams:
        # Views, so that a slope that was computed from the values does not count in their sensitivity.
        found = self._evaluated(self.weights, streams)
        self._calls.append((streams, {names: stream.view_as(stream) for names, stream in found.items()}))
        return self._calls[-1][1]

    def _evaluated(self, weights: NamedWeights, streams: Streams) -> Streams:
        network, own = self.prior.network, {name.removeprefix("network."): value for name, value in weights.items()}

        def outputs(scaled: Columns) -> Columns:
            return functional_call(network, own, network.input_centre[:, None] + network.input_radius[:, None] * scaled)

        def along(function: Callable[[Columns], Columns], direction: Columns, scaled: Columns) -> Columns:
            return cast(Columns, jvp(function, (scaled,), (direction,))[1])

        found = {
            names: along(outputs, stream, streams[()]) if names else outputs(stream)
            for names, stream in streams.items()
        }
        for names in streams:
            if len(names) == 2:
                found[names] = found[names] + along(
                    partial(along, outputs, streams[names[:1]]), streams[names[1:]], streams[()]
                )
        return found
