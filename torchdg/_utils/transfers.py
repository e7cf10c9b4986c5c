"""Physics that was written for a CPU, on another device: its tensors and arrays are moved as they are needed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from torchdg._utils.autograd import is_tracked

_TO_NUMPY = (Tensor.numpy, Tensor.__array__)
_IN_PLACE = {"__setitem__", *(f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "div", "pow", "and", "or"))}
_DIFFERENTIATING = (Tensor.backward, torch.autograd.backward, torch.autograd.grad)


def implicit_transfers(device: torch.device) -> AbstractContextManager[object]:
    """Meanwhile, an operation on tensors of two devices runs on this one; or in place, where its target is."""
    if device.type == "cpu" or any(isinstance(mode, _Transfers) for mode in _get_current_function_mode_stack()):
        return nullcontext()
    return _Transfers(device)


class _Transfers(TorchFunctionMode):
    """It acts only where torch would raise an error."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._copies = device, WeakIdKeyDictionary()

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _TO_NUMPY:
            return func(args[0].cpu(), *args[1:], **kwargs)
        try:
            return func(*args, **kwargs)
        except RuntimeError as error:
            devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
            if len(devices) < 2 or func in _DIFFERENTIATING or isinstance(error, torch.OutOfMemoryError):
                raise
        name = getattr(func, "__name__", "")
        in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        target = kwargs.get("out", args[0] if in_place else None)
        device = target.device if isinstance(target, Tensor) else self._device
        args, kwargs = tree_map_only(Tensor, lambda tensor: self._moved(tensor, device), (args, kwargs))
        return func(*args, **kwargs)

    def _moved(self, tensor: Tensor, device: torch.device) -> Tensor:
        """A table is copied once. An edit through NumPy would not show in its version, so its numbers are compared."""
        if not tensor.is_cpu or device != self._device or not _is_plain_constant(tensor):
            return tensor.to(device)
        known = self._copies.get(tensor)
        if known is None or not torch.equal(known[0], tensor):
            with torch.inference_mode(False):
                known = self._copies[tensor] = tensor.clone(), tensor.to(device)
        return known[1]


def _is_plain_constant(tensor: Tensor) -> bool:
    return not (is_tracked(tensor) or torch._C._are_functorch_transforms_active())
