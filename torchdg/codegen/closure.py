"""Closure conversion: the tensors with gradients that a function uses without being given them become an input.

They are a user's weights: attributes, the parameters of a module, or variables that the physics closes over.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchdg._utils.autograd import recording_gradients
from torchdg._utils.trees import tensors_of
from torchdg.errors import InputError

Probe = Callable[[], object]
"""Calls the function on small inputs that have no gradient, and returns its tensors."""


class Captured:
    """The tensors that a probe finds, in the order of their first use."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self.tensors = probe, _used_by(probe)
        self._versions = [tensor._version for tensor in self.tensors]

    def packed(self, parts: Sequence[Tensor], like: Tensor) -> Float[Tensor, "weight *#cell 1"]:
        """One part for each tensor, in the layout of the coefficients `like`."""
        flat = torch.cat([part.to(like.device, torch.float64).flatten() for part in parts])
        return flat.view(-1, *[1] * (like.ndim - 1))

    @contextmanager
    def as_leaves(self) -> Iterator[list[Tensor]]:
        """Those that a gradient is taken in. Meanwhile none passes it on to another from which it was computed."""
        now = Captured(self._probe)
        if [*map(id, now.tensors), *now._versions] != [*map(id, self.tensors), *self._versions]:
            raise InputError(
                "a tensor that the physics uses was replaced, or changed in place, between a solve and its backward "
                "pass. Call backward() first"
            )
        with ExitStack() as hooks:
            for node in {tensor.grad_fn for tensor in self.tensors if tensor.grad_fn}:
                hooks.enter_context(node.register_prehook(lambda seeds: (None,) * len(seeds)))
            yield self.tensors


class Closure(NamedTuple):
    """The numbers of all the captured tensors, end to end. Kernels read these; eager code reads the originals."""

    values: Float[Tensor, "weight *#cell #sample"]
    captured: Captured


def closure_of(probe: Probe, like: Tensor) -> Closure | None:
    captured = Captured(probe)
    return Closure(captured.packed(captured.tensors, like), captured) if captured.tensors else None


def closures_in(tree: object) -> list[Closure]:
    if isinstance(tree, Closure):
        return [tree]
    return [closure for part in tree for closure in closures_in(part)] if isinstance(tree, tuple) else []


def _used_by(probe: Probe) -> list[Tensor]:
    with recording_gradients():
        if not any(result.requires_grad for result in tensors_of(probe())):  # far quicker than watching
            return []
    with torch.no_grad(), _Watcher() as watcher:
        probe()
    return list(watcher.found.values())


class DispatchMode(TorchDispatchMode):
    """One that does not make torch import its compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class _Watcher(DispatchMode):
    """At this level, it also sees inside scripted modules and custom autograd functions."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, object] = {}  # each is held, so that no id is used twice

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        for operand in tree_leaves((args, kwargs)):
            if isinstance(operand, Tensor) and operand.requires_grad and id(operand) not in self._made:
                self.found[id(operand)] = operand
        result = func(*args, **(kwargs or {}))
        self._made.update((id(part), part) for part in tree_leaves(result))
        return result
