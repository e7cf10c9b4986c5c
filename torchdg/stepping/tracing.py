"""Turning a kernel into a flat graph that holds for any mesh and batch size, and naming that graph."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdg.discretization.layout import Tensors

Traceable = Callable[[Tensors, bool], Sequence[Tensor]]
"""A kernel, and whether to unroll it."""


def resized(tensors: Tensors, sizes: Sequence[int], new_sizes: Sequence[int]) -> Tensors:
    """Ones in the tensors' likeness, with other [*cell, sample] sizes. An axis of size one keeps it."""
    examples = {}
    for name, tensor in tensors.items():
        shape = list(tensor.shape)
        for axis in free_axes(tensor, sizes):
            shape[axis] += new_sizes[axis] - sizes[axis]
        examples[name] = tensor.new_ones(shape)
    return examples


def free_axes(tensor: Tensor, sizes: Sequence[int]) -> list[int]:
    """The axes, counted from the end, whose size a compiled kernel leaves open."""
    return [axis for axis in range(-min(tensor.ndim, len(sizes)), 0) if tensor.shape[axis] > 1 and sizes[axis] > 1]


def trace(kernel: Traceable, examples: Tensors) -> tuple[Callable[..., Any], list[str], Tensors]:
    """The unrolled kernel as straight-line code `f(None, *named tensors, *constants)`, the names, the constants."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def flat(values: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(kernel(dict(zip(examples, values, strict=True)), True))

    flat(list(examples.values()))  # so that the constants which it caches are made outside the trace
    # Before dispatch, operations such as expand_as still refer to a tensor, not to its present size.
    module = make_fx(flat, pre_dispatch=True)(list(examples.values()))
    graph = module.graph
    graph.set_codegen(torch.fx.graph.CodeGen())
    graph.eliminate_dead_code()
    names = []
    for name, node in zip(examples, graph.find_nodes(op="placeholder"), strict=True):
        if node.users:
            names.append(name)
        else:
            graph.erase_node(node)
    constants: Tensors = {}
    placeholders: dict[object, torch.fx.Node] = {}
    last_input = graph.find_nodes(op="placeholder")[-1]
    for node in graph.find_nodes(op="get_attr"):
        value = getattr(module, node.target)
        content = (value.shape, value.dtype, repr(value.tolist()))
        if content not in placeholders:
            name = f"constant_{len(constants):05}"
            constants[name] = value.detach().clone()
            with graph.inserting_after(last_input):
                last_input = placeholders[content] = graph.placeholder(name)
        node.replace_all_uses_with(placeholders[content])
        graph.erase_node(node)
    return type(torch.fx.GraphModule({}, graph)).forward, names, constants


def fingerprint(kernel: Traceable, examples: Tensors) -> str:
    """A digest of every operation and constant in the kernel.

    A changed constant, wherever it lives, changes the digest: so no compiled kernel is ever stale.
    """
    with _Recorder(examples) as recorder:
        kernel(examples, False)
    signature = [(name, tuple(tensor.shape), tensor.dtype, tensor.device.type) for name, tensor in examples.items()]
    text = repr((torch.__version__, _source_digest(), signature, recorder.log))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class _Recorder(TorchFunctionMode):
    def __init__(self, inputs: Tensors) -> None:
        super().__init__()
        self.log: list[object] = []
        # The tensors are held so that no id is used twice.
        self.known: dict[int, tuple[object, Tensor]] = {id(t): (name, t) for name, t in inputs.items()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        outputs = [
            value for value in (result if isinstance(result, tuple | list) else [result]) if isinstance(value, Tensor)
        ]
        if outputs and func is not torch.tensor:  # a new constant is logged by value where it is used
            self.log.append((torch.overrides.resolve_name(func), self._describe((args, kwargs))))
            self.known |= {id(value): ((len(self.log), index), value) for index, value in enumerate(outputs)}
        return result

    def _describe(self, value: Any) -> object:
        if isinstance(value, Tensor):
            return self.known[id(value)][0] if id(value) in self.known else value.tolist()
        if isinstance(value, dict):
            return self._describe(list(value.items()))
        return [self._describe(item) for item in value] if isinstance(value, tuple | list) else value


@cache
def _source_digest() -> str:
    """The unrolled form follows from the dense one through this code."""
    package = Path(__file__).parents[1]
    sources = sorted(package.glob("discretization/*.py"))
    sources += [package / "stepping" / name for name in ("tracing.py", "compilation.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
