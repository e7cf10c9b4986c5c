"""Loop fusion outside the time loop: for a large ensemble on a CPU, assembly and norms run on generated kernels too.

Eager code passes over all the nodes once for each operation, and a kernel once in all. What has no kernel, or needs a
gradient, runs eagerly; and with no warning, since fields, steady states and priors may do anything.
"""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchdg._utils.autograd import is_forward_mode, no_derivatives
from torchdg._utils.trees import map_tensors, structure_of, tensors_of
from torchdg.codegen.cpu.maps import Arguments, GeneratedMap, Result
from torchdg.codegen.graph import GenerationError
from torchdg.codegen.tracing import varying_axes
from torchdg.equations.point import Field, Point, memoized, values_of

_TOLERANCE = 1e-13  # between a kernel and eager code, as a fraction of a result's largest value


class Fusion:
    """The kernels of one solve or study, during which the physics does not change."""

    def __init__(self) -> None:
        self._maps: dict[Hashable, GeneratedMap[Any, Any] | None] = {}
        self._agrees: dict[Hashable, bool] = {}

    def run(self, key: Hashable, function: Callable[[Arguments], Result], arguments: Arguments) -> Result | None:
        """None if it must run eagerly."""
        tensors = tensors_of(arguments)
        if is_forward_mode() or any(x.dtype != torch.float64 or _needs_gradient(x) for x in tensors):
            return None
        key = key, structure_of(arguments, varying_axes), torch.is_grad_enabled()
        try:
            if key not in self._maps:
                self._maps[key] = GeneratedMap(function, arguments)
            kernels: GeneratedMap[Arguments, Result] | None = self._maps[key]
            return None if kernels is None else kernels(arguments)
        except GenerationError:
            self._maps[key] = None
            return None

    def checked(self, key: Hashable, function: Callable[[Arguments], Result], arguments: Arguments) -> Result | None:
        """The same, for a user's code. On each mesh it must first agree with eager code, all over three samples."""
        mesh = key, structure_of(arguments, lambda tensor: tensor.shape[:-1])
        if not self._agrees.get(mesh, True) or (result := self.run(key, function, arguments)) is None:
            return None
        if mesh not in self._agrees:
            with no_derivatives():
                found, expected = map_tensors(_few_samples, result), function(map_tensors(_few_samples, arguments))
            is_alike = structure_of(found, Tensor.dim) == structure_of(expected, Tensor.dim)
            self._agrees[mesh] = is_alike and all(map(_agree, tensors_of(found), tensors_of(expected)))
        return result if self._agrees[mesh] else None


def fuse(at: Point, fusion: Fusion | None) -> None:
    """Let `in_cells` and `at_points` use these kernels for the μ of `at`. It must come before them."""
    memoized(at, (Fusion,), lambda: fusion)


def in_cells(at: Point, key: tuple[object, ...], function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, which acts on each cell alone. Functions with the same key share a kernel."""
    fusion: Fusion | None = memoized(at, (Fusion,), lambda: None)
    result = None if fusion is None else fusion.run(key, lambda given: function(*given), arguments)
    return function(*arguments) if result is None else result


def at_points(at: Point, key: Hashable, function: Callable[[Point], Result]) -> Result:
    """`function(at)`, which gives fields. One kernel serves all the nodes, if the function acts on each alone."""
    fusion: Fusion | None = memoized(at, (Fusion,), lambda: None)
    if fusion is None:
        return function(at)
    axes = max(value.ndim for value in values_of(at).values())

    def as_entry(field: Field) -> Tensor:
        return field[(None,) * (1 + axes - field.ndim)]

    def of_entries(entries: dict[str, Tensor]) -> Result:
        values = {name: entry[(0,) * (entry.ndim - values_of(at)[name].ndim)] for name, entry in entries.items()}
        return map_tensors(as_entry, function(at._with(values, same_mu=False)))

    result = fusion.checked(key, of_entries, map_tensors(as_entry, values_of(at)))
    return function(at) if result is None else map_tensors(lambda entry: entry[0], result)


def _needs_gradient(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def _few_samples(tensor: Tensor) -> Tensor:
    """The first, the middle and the last: neighbours on a grid of μ may share a special value."""
    count = tensor.shape[-1]
    return tensor[..., sorted({0, count // 2, count - 1})]


def _agree(found: Tensor, expected: Tensor) -> bool:
    size = float(expected.nan_to_num(0, 0, 0).abs().max())
    fits = all(own in (1, other) for own, other in zip(found.shape, expected.shape, strict=True))
    return fits and torch.allclose(found, expected, rtol=0, atol=_TOLERANCE * size, equal_nan=True)
