"""A tensor that holds the nodes of a graph in place of numbers.

Its axes of cells and samples have size one: it stands for any one cell of any one sample.
"""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchdg.codegen.graph import GenerationError, Graph, Node
from torchdg.codegen.program import Extent

_KEPT = "the physics keeps a tensor from one call to the next"

Numbers = Int[np.ndarray, "*shape"]
"""Each entry's node, by its number. So ordinary array code performs every slice, stack and broadcast."""


class Symbolic(Tensor):
    """`extent` is how many cells or faces it spans along x and y; 1 where it is the same all along an axis."""

    numbers: Numbers
    extent: Extent
    graph: Graph

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(
        cls, numbers: Numbers, dtype: torch.dtype, device: torch.device, extent: Extent, graph: Graph
    ) -> "Symbolic":
        strides = [stride // numbers.itemsize for stride in numbers.strides]
        new = Tensor._make_wrapper_subclass(cls, numbers.shape, strides, dtype=dtype, device=device)
        new.numbers, new.extent, new.graph = numbers, extent, graph
        return new

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a traced tensor of shape {list(self.shape)}>"

    @classmethod
    def __torch_dispatch__(cls, *call: object, **options: object) -> NoReturn:
        raise GenerationError(_KEPT)

    def nodes(self) -> list[Node]:
        return nodes_at(self.numbers, self.graph)

    def holding(self, nodes: Iterable[Node], extent: Extent) -> "Symbolic":
        """A tensor of the same shape and dtype."""
        return Symbolic(numbers_of(nodes, self.shape), self.dtype, self.device, extent, self.graph)


def numbers_of(nodes: Iterable[Node], shape: Sequence[int]) -> Numbers:
    return np.array([node.number for node in nodes], dtype=np.int64).reshape(shape)


def nodes_at(numbers: Numbers, graph: Graph) -> list[Node]:
    return [graph.nodes[number] for number in numbers.ravel().tolist()]


def node_dtype(dtype: torch.dtype) -> torch.dtype:
    """Whole numbers are carried as float64, which is exact for any count or index."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise GenerationError(f"kernels have no {dtype}")
    return dtype if dtype.is_floating_point or dtype == torch.bool else torch.float64


def lift(value: Tensor | float, dtype: torch.dtype, graph: Graph) -> Numbers:
    """The nodes of a traced tensor, a constant one or a number, in the given dtype."""
    kind = node_dtype(dtype)
    if not isinstance(value, Tensor):
        return numbers_of([graph.constant(value, kind)], ())
    if not isinstance(value, Symbolic):
        items = np.ravel(value.tolist()).tolist()
        known = {item: graph.constant(item, kind) for item in set(items)}
        return numbers_of(map(known.__getitem__, items), value.shape)
    if value.graph is not graph:
        raise GenerationError(_KEPT)
    if node_dtype(value.dtype) == kind:
        return value.numbers
    return numbers_of([node.to(kind) for node in value.nodes()], value.shape)
