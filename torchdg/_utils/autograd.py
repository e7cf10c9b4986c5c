"""What keeps derivatives right in each of torch's modes: reverse, forward, of higher order, and inference."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchdg.errors import InputError


def is_forward_mode() -> bool:
    """Whether any tensor may have a tangent, one that the physics closes over included."""
    return forward_ad._current_level >= 0


def is_tracked(values: Tensor) -> bool:
    """Whether a derivative is being taken through them, in either mode."""
    return values.requires_grad or forward_ad.unpack_dual(values).tangent is not None


def refuse_function_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise InputError(
            "a solve cannot run inside a torch.func transform. Use backward() or torch.autograd.grad for gradients, "
            "torch.autograd.functional for Jacobians and Hessians, and torch.autograd.forward_ad for tangents. "
            "In place of vmap, give the solver a batch of μ"
        )


@contextmanager
def no_derivatives() -> Iterator[None]:
    """`torch.no_grad`, which by itself lets tangents pass."""
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        yield


@contextmanager
def recording_gradients() -> Iterator[None]:
    """`torch.enable_grad`, which holds under `torch.inference_mode` too."""
    copying = _CopyingInferenceTensors() if torch.is_inference_mode_enabled() else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), copying:
        yield


class _CopyingInferenceTensors(TorchFunctionMode):
    """Autograd refuses to save them for a backward pass."""

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs or {}))
        return func(*args, **kwargs or {})


def first_order_only(values: Tensor, what: str) -> Tensor:
    """The same values, whose second derivative raises an error. It is for a result that is linearised."""
    return _FirstOrder.apply(values, what) if values.requires_grad else values


def _refuse_higher_order(what: str) -> NoReturn:
    raise InputError(
        f"{what} cannot be differentiated once more. Take finite differences of the gradient; or, for a "
        "Jacobian–vector product, use torch.autograd.forward_ad"
    )


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, what: str) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.what = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0]

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor, None]:
        return last_derivative(seeds[0], f"the derivative of {ctx.what}", *ctx.saved_tensors), None


def last_derivative(derivative: Tensor, what: str, *arguments: Tensor) -> Tensor:
    """For a backward pass: the same values, whose derivative in any of these arguments raises an error."""
    return _LastDerivative.apply(derivative, what, *arguments)


class _LastDerivative(torch.autograd.Function):
    """Torch's `once_differentiable` gives zeros, unless the seeds themselves have a gradient."""

    @staticmethod
    def forward(ctx: Any, derivative: Tensor, what: str, *arguments: Tensor) -> Tensor:
        ctx.what = what
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> NoReturn:
        _refuse_higher_order(ctx.what)

    jvp = backward
