"""All that a trace depends on, found far sooner: the operations on the inputs, with their constants.

They are those of an eager call on a few cells. Only the inputs' own numbers are left out, and a function that lets
those reach Python cannot be traced.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode

from torchdg._utils.autograd import recording_gradients
from torchdg._utils.trees import tensors_of
from torchdg.codegen.cache import digest
from torchdg.codegen.closure import DispatchMode, Probe
from torchdg.codegen.graph import GenerationError
from torchdg.codegen.operations import READ_AS_CONSTANTS

# These give a tensor's numbers to Python, and are no operation of ATen.
_LEAKS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr, Tensor.untyped_storage}
_LEAKING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Fingerprint(NamedTuple):
    """Two probes with equal `operations` have the same trace. It is a digest, and the same in any process."""

    operations: str
    has_weights: bool
    is_complete: bool
    """Whether no input's number reached Python, so that other inputs would meet the same operations."""


def fingerprint(
    probe: Probe, inputs: Sequence[Tensor], weights: Sequence[Tensor], most: int | None = None
) -> Fingerprint:
    """Given the `most` operations and constants, it raises a `GenerationError` past them, or once it is incomplete."""
    log = _Log(inputs, weights, most)
    with recording_gradients(), _Leaks(log), log:
        results = tensors_of(probe())
    operations = (*((weight.shape, weight.dtype) for weight in weights), *log.entries, log.described(results))
    return Fingerprint(
        digest(repr(operations).encode()), any(result.requires_grad for result in results), log.is_complete
    )


class _Log(DispatchMode):
    """As in a trace, whatever does not depend on the inputs is a constant, however it was computed."""

    def __init__(self, inputs: Sequence[Tensor], weights: Sequence[Tensor], most: int | None) -> None:
        super().__init__()
        self._room = most
        self.entries: list[Hashable] = []
        self.is_complete = True
        self._held = [*inputs, *weights]  # so that no id is used twice
        self.numbers = {id(tensor): number for number, tensor in enumerate(self._held)}
        self._weights = {id(weight) for weight in weights}

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        operands = [*args, *(kwargs or {}).values()]
        if not self._any_known(operands):
            return func(*args, **(kwargs or {}))
        self.is_complete &= _LEAKING_TAGS.isdisjoint(func.tags)
        self.charge(1)
        entry = [func, torch.is_grad_enabled(), *(kwargs or ()), self.described(operands)]
        if func.overloadpacket.__name__ in READ_AS_CONSTANTS:
            entry += [_by_value(operand) for operand in operands if id(operand) in self._weights]
        self.entries.append(tuple(entry))
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, list | tuple) else [result]:
            if isinstance(part, Tensor):
                self.numbers[id(part)] = len(self._held)
                self._held.append(part)
        return result

    def described(self, value: object) -> Hashable:
        if (number := self.numbers.get(id(value))) is not None:
            return number
        if isinstance(value, list | tuple):
            return tuple([self.described(part) for part in value])
        if not isinstance(value, Tensor):
            return repr(value)
        self.charge(value.numel())
        return _by_value(value)

    def charge(self, terms: int) -> None:
        if self._room is not None:
            self._room -= terms
            if self._room < 0 or not self.is_complete:
                raise GenerationError("the function is too long, or reads its arguments in Python")

    def _any_known(self, operands: Sequence[object]) -> bool:
        return any(id(x) in self.numbers or (isinstance(x, list | tuple) and self._any_known(x)) for x in operands)


class _Leaks(TorchFunctionMode):
    def __init__(self, log: _Log) -> None:
        super().__init__()
        self._log = log

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _LEAKS and id(args[0]) in self._log.numbers:
            self._log.entries.append((func.__name__, self._log.described(args[0])))
            self._log.is_complete = False
            self._log.charge(1)
        return func(*args, **(kwargs or {}))


def _by_value(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.dtype, digest(tensor.detach().cpu().double().numpy().tobytes())
