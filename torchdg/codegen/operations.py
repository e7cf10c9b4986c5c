"""What each of torch's operations does to symbolic tensors."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload

from torchdg.codegen.closure import Closure, DispatchMode, closures_in
from torchdg.codegen.formulas import FORMULAS, LOGIC, determinant, euclidean_norm, first_place_of, truncated
from torchdg.codegen.graph import GenerationError, Node, apply, where
from torchdg.codegen.program import EVERYWHERE, Table
from torchdg.codegen.symbolic import Numbers, Symbolic, lift, node_dtype, nodes_at, numbers_of

_MAX_NODES = 1_500_000  # empirical: a larger graph would take too long to build
_MAX_MATRIX = 4  # Laplace's expansion grows quickly, and Cramer's rule loses accuracy
_MAX_WEIGHTS = 400  # empirical: so many take about half a minute to build, with their gradient

# No gradient passes through a number that is read in Python, or through the knots of a search.
READ_AS_CONSTANTS = ("_local_scalar_dense", "searchsorted", "bucketize")
# These move entries, and compute nothing.
_MOVES = {
    *("view", "_unsafe_view", "slice", "select", "expand", "permute", "transpose", "t", "unsqueeze", "squeeze"),
    *("clone", "alias", "split", "split_with_sizes", "unbind", "flip", "roll", "repeat", "diagonal", "cat", "stack"),
}
_FILLS = {"zeros": 0, "ones": 1, "empty": 0}
_CONDITION_POSITIONS = {"where": 0, "masked_fill": 1}
_REDUCTIONS: dict[str, Callable[..., Node]] = {
    "sum": lambda *entries: reduce(Node.__add__, entries),
    "mean": lambda *entries: reduce(Node.__add__, entries) / len(entries),
    "prod": lambda *entries: reduce(Node.__mul__, entries),
    "all": lambda *entries: reduce(Node.__and__, entries),
    "any": lambda *entries: reduce(Node.__or__, entries),
    # These stay whole, because all the entries that tie share their gradient.
    "amax": lambda *entries: apply("amax", *entries) if entries[1:] else entries[0],
    "amin": lambda *entries: apply("amin", *entries) if entries[1:] else entries[0],
}

Dims = int | Sequence[int] | None


class Tracer(DispatchMode):
    """A mode, because to dispatch on a subclass torch first imports its distributed tensors, which takes a second."""

    def __init__(self, most_nodes: int = _MAX_NODES, most_weights: int = _MAX_WEIGHTS) -> None:
        super().__init__()
        self._most_nodes, self._most_weights = most_nodes, most_weights
        self._captured: dict[int, Symbolic] = {}
        self._weights: dict[int, int] = {}
        self.closures: list[Closure] = []

    @contextmanager
    def reading(self, arguments: object) -> Iterator[None]:
        """Meanwhile, each tensor that a closure among these traced arguments captured stands for its part of that."""
        outer, self._captured, self.closures = (self._captured, self.closures), {}, closures_in(arguments)
        for values, captured in self.closures:
            assert isinstance(values, Symbolic)
            nodes = iter(values.nodes())
            for tensor in captured.tensors:
                numbers = numbers_of(
                    [next(nodes).to(node_dtype(tensor.dtype)) for _ in range(tensor.numel())], tensor.shape
                )
                self._captured[id(tensor)] = Symbolic(numbers, tensor.dtype, values.device, EVERYWHERE, values.graph)
        yield
        self._captured, self.closures = outer

    def _traced(self, operand: Any) -> Any:
        if type(operand) in (list, tuple):
            return [self._traced(part) for part in operand]
        if id(operand) in self._captured or isinstance(operand, torch.nn.Parameter):
            self._weights[id(operand)] = operand.numel()
            if sum(self._weights.values()) > (most := self._most_weights):
                raise GenerationError(f"the physics has over {most:,} weights, too many to write into kernels")
        return self._captured.get(id(operand), operand)

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func.overloadpacket.__name__ not in READ_AS_CONSTANTS:
            args = self._traced(args)
        operands = [*args, *(kwargs or {}).values()]
        tensors = [
            x for arg in operands for x in (arg if type(arg) in (list, tuple) else [arg]) if isinstance(x, Tensor)
        ]
        if not any(isinstance(tensor, Symbolic) for tensor in tensors):
            return func(*args, **(kwargs or {}))
        operation = _Operation(func, args, kwargs or {}, tensors)
        if len(operation.graph.nodes) > (most := self._most_nodes):
            raise GenerationError(f"a stage has over {most:,} operations. Use fewer nodes or a lower degree")
        return operation.result()


class _Operation:
    """One call of an ATen operator. Those that are in no table have a method here, named `aten_` and their own name."""

    def __init__(self, func: OpOverload, args: Sequence[Any], kwargs: dict[str, Any], tensors: list[Tensor]) -> None:
        self.func, self.args, self.kwargs, self.name = func, args, kwargs, func.overloadpacket.__name__
        traced = [tensor for tensor in tensors if isinstance(tensor, Symbolic)]
        self.graph, self.device = traced[0].graph, traced[0].device
        self.extent = (max(tensor.extent[0] for tensor in traced), max(tensor.extent[1] for tensor in traced))
        self.dtype = reduce(torch.promote_types, {tensor.dtype for tensor in tensors})

    def result(self) -> Any:
        if "out" in self.kwargs:
            raise GenerationError(f"`torch.{self.name}` cannot be traced with the argument `out`")
        if not self.name.endswith("_"):
            return self._computed(self.name)
        target = self.args[0]
        if not isinstance(target, Symbolic):
            raise GenerationError(f"`{self.name}` writes into a tensor that was not made from `u` or `at`")
        target.numbers[...] = self._lift(self._computed(self.name.removesuffix("_")), target.dtype)
        target.extent = self.extent
        return target

    def _computed(self, name: str) -> Any:
        if name in _MOVES:
            return self._moved()
        if name in FORMULAS:
            return self._elementwise(name)
        if name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name], *self.args, **self.kwargs)
        kind, _, logic = name.partition("_")
        if logic in LOGIC and (kind == "logical" or (kind == "bitwise" and self.dtype == torch.bool)):
            return self._wrap(self._map(LOGIC[logic], *(self._lift(x, torch.bool) for x in self.args)), torch.bool)
        if (fill := name.removeprefix("new_").removesuffix("_like")) in (*_FILLS, "full"):
            return self._filled(self.args[-1] if fill == "full" else _FILLS[fill])
        if method := getattr(self, f"aten_{name.strip('_')}", None):
            return method(*self.args, **self.kwargs)
        raise GenerationError(f"`torch.{name.strip('_')}` cannot be traced")

    def _wrap(self, numbers: Numbers, dtype: torch.dtype) -> Symbolic:
        return Symbolic(numbers, dtype, self.device, self.extent, self.graph)

    def _lift(self, value: Tensor | float, dtype: torch.dtype) -> Numbers:
        return lift(value, dtype, self.graph)

    def _map(self, function: Callable[..., Node], *operands: Numbers) -> Numbers:
        shape = max((numbers.shape for numbers in operands), key=math.prod)
        # Broadcasting takes longer than the work itself, and single numbers need none.
        if any(numbers.shape != shape and (numbers.size != 1 or numbers.ndim > len(shape)) for numbers in operands):
            operands = np.broadcast_arrays(*operands)
            shape = operands[0].shape
        columns = (nodes_at(x, self.graph) * (math.prod(shape) if x.size == 1 else 1) for x in operands)
        nodes = list(map(function, *columns))
        if not torch.is_grad_enabled():  # the physics asked for no gradient here
            nodes = [apply("detach", node) for node in nodes]
        return numbers_of(nodes, shape)

    def _elementwise(self, name: str) -> Symbolic:
        kinds = tuple((x.dtype, x.ndim > 0) if isinstance(x, Tensor) else _number_like(x) for x in self.args)
        working, dtype = _dtypes(self.func, kinds, tuple(self.kwargs.items()))
        given = [position for position, arg in enumerate(self.args) if arg is not None]
        condition, formula, kind = _CONDITION_POSITIONS.get(name), FORMULAS[name], node_dtype(dtype)
        operands = [self._lift(self.args[i], torch.bool if i == condition else working) for i in given]

        def at_one_entry(*nodes: Node) -> Node:
            if len(nodes) < len(self.args):  # a clamp with no lower bound, say
                nodes = tuple(map(dict(zip(given, nodes, strict=True)).get, range(len(self.args))))  # type: ignore[arg-type]
            return formula(*nodes, **self.kwargs).to(kind)

        return self._wrap(self._map(at_one_entry, *operands), dtype)

    def _moved(self) -> Symbolic | list[Symbolic]:
        first, *rest = self.args
        if isinstance(first, Tensor):
            moved = self.func(torch.from_numpy(self._lift(first, self.dtype)), *rest, **self.kwargs)
        else:
            moved = self.func([torch.from_numpy(self._lift(part, self.dtype)) for part in first], *rest, **self.kwargs)
        if isinstance(moved, Tensor):
            return self._wrap(moved.numpy(), self.dtype)
        return [self._wrap(part.numpy(), self.dtype) for part in moved]

    def _filled(self, value: float) -> Symbolic:
        dtype = self.kwargs.get("dtype") or self.dtype
        shape = self.args[1] if self.name.startswith("new_") else self.args[0].shape
        return self._wrap(np.full(shape, self._lift(value, dtype)), dtype)

    def _reduced(
        self,
        function: Callable[..., Node],
        x: Tensor,
        dim: Dims = None,
        keepdim: bool = False,
        dtype: torch.dtype | None = None,
    ) -> Symbolic:
        dims = [axis % x.ndim for axis in ([dim] if isinstance(dim, int) else dim or ())]
        if not dims:
            raise GenerationError(f"`torch.{self.name}` over a whole tensor mixes cells and samples")
        dtype = (
            torch.bool if self.name in ("all", "any") else dtype or (torch.int64 if x.dtype == torch.bool else x.dtype)
        )
        numbers = np.moveaxis(self._lift(x, dtype), dims, range(len(dims)))
        entries = numbers.reshape(-1, *numbers.shape[len(dims) :])
        result = self._map(function, *map(np.asarray, entries))
        return self._wrap(np.expand_dims(result, dims) if keepdim else result, dtype)

    def aten_max(self, x: Tensor, dim: Dims = None, keepdim: bool = False) -> tuple[Symbolic, Symbolic]:
        extreme = _REDUCTIONS[f"a{self.name}"]
        places = self._reduced(lambda *all_: first_place_of(extreme(*all_), all_), x, dim, keepdim, torch.int64)
        return self._reduced(extreme, x, dim, keepdim), places

    aten_min = aten_max

    def aten_linalg_vector_norm(self, x: Tensor, order: float = 2, dim: Dims = None, keepdim: bool = False) -> Symbolic:
        if order != 2:
            raise GenerationError("of the norms, only the Euclidean one can be traced")
        return self._reduced(euclidean_norm, x, dim, keepdim)

    def aten_mm(self, left: Tensor, right: Tensor) -> Symbolic:
        known, zero = self.graph.nodes, self.graph.constant(0, node_dtype(self.dtype))

        def dot(row: list[int], column: list[int]) -> Node:
            terms = [known[a] * known[b] for a, b in zip(row, column, strict=True) if zero.number not in (a, b)]
            total = reduce(Node.__add__, terms) if terms else zero
            return total if torch.is_grad_enabled() else apply("detach", total)

        a, b = self._lift(left, self.dtype), self._lift(right, self.dtype).mT
        pairs = zip(a.tolist(), b.tolist(), strict=True) if a.ndim == 3 else [(a.tolist(), b.tolist())]
        products = [dot(row, column) for rows, columns in pairs for row in rows for column in columns]
        return self._wrap(numbers_of(products, (*a.shape[:-1], b.shape[-2])), self.dtype)

    aten_bmm = aten_mm

    def aten_addmm(self, x: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Symbolic:
        operands = self._lift(x, self.dtype), self.aten_mm(left, right).numbers
        return self._wrap(self._map(lambda a, b: beta * a + alpha * b, *operands), self.dtype)

    def aten_mv(self, matrix: Tensor, vector: Tensor) -> Symbolic:
        products = self._map(Node.__mul__, self._lift(matrix, self.dtype), self._lift(vector, self.dtype))
        return self._reduced(_REDUCTIONS["sum"], self._wrap(products, self.dtype), -1)

    def aten_dot(self, left: Tensor, right: Tensor) -> Symbolic:
        return self.aten_mv(left, right)

    def aten_linalg_cross(self, left: Tensor, right: Tensor, dim: int = -1) -> Tensor:
        a, b = (np.roll(self._lift(x, self.dtype), -1, dim) for x in (left, right))
        operands = a, np.roll(b, -1, dim), np.roll(a, -1, dim), b
        return self._wrap(self._map(lambda p, q, r, s: p * q - r * s, *operands), self.dtype)

    def aten_linalg_det(self, matrix: Tensor) -> tuple[Tensor, ...]:
        return self._wrap(self._determinants(self._lift(matrix, self.dtype)), self.dtype), *self._no_factors(2)

    def aten_linalg_inv_ex(self, matrix: Tensor, check_errors: bool = False) -> tuple[Tensor, ...]:
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype).expand(matrix.shape)
        return self.aten_linalg_solve_ex(matrix, identity)[0], *self._no_factors(1)

    def aten_linalg_solve_ex(
        self, matrix: Tensor, load: Tensor, left: bool = True, check_errors: bool = False
    ) -> tuple[Tensor, ...]:
        """By Cramer's rule, which needs no pivot to be chosen. A singular matrix gives no finite result."""
        is_vector = load.ndim == 1 or load.shape == matrix.shape[:-1]
        a, b = self._lift(matrix, self.dtype), self._lift(load, self.dtype)
        b = b[..., None] if is_vector else b
        a, b = (a, b) if left else (a.mT, b.mT)
        # The axes are the unknown, the load's column, and the matrix's row and column.
        is_replaced = np.eye(a.shape[-1], dtype=bool)[:, None, None, :]
        replaced = np.where(is_replaced, b.mT[..., None, :, :, None], a[..., None, None, :, :])
        found = self._map(Node.__truediv__, self._determinants(replaced), self._determinants(a)[..., None, None])
        found = found[..., 0] if is_vector else found if left else found.mT
        return self._wrap(found.copy(), self.dtype), *self._no_factors(3)

    def _determinants(self, matrices: Numbers) -> Numbers:
        if (size := matrices.shape[-1]) > _MAX_MATRIX:
            raise GenerationError(f"`torch.{self.name.strip('_')}` is traced for up to {_MAX_MATRIX} rows, not {size}")
        return self._map(determinant, *(matrices[..., i, j] for i in range(size) for j in range(size)))

    def _no_factors(self, count: int) -> list[Tensor]:
        """In place of the LU factors and the error code, which only torch's own backward pass would read."""
        return [torch.zeros((), dtype=torch.int32) for _ in range(count)]

    def aten_to_copy(self, x: Tensor, dtype: torch.dtype | None = None, **placement: object) -> Symbolic:
        dtype = dtype or x.dtype
        if x.dtype.is_floating_point and not dtype.is_floating_point and dtype != torch.bool:
            return self._wrap(self._map(truncated, self._lift(x, dtype)), dtype)
        return self._wrap(self._lift(x, dtype).copy(), dtype)

    def aten_copy(self, target: Tensor, source: Tensor | float, non_blocking: bool = False) -> Tensor | float:
        return source

    aten_fill = aten_copy

    def aten_zero(self, target: Tensor) -> float:
        return 0

    def aten_detach(self, x: Symbolic) -> Symbolic:
        return self._wrap(self._map(partial(apply, "detach"), x.numbers), x.dtype)

    def aten_local_scalar_dense(self, x: Tensor) -> None:
        raise GenerationError("a tensor's value is read in Python. Choose between values with torch.where, not `if`")

    def aten_searchsorted(
        self, knots: Tensor, x: Tensor, right: bool = False, side: str | None = None, out_int32: bool = False
    ) -> Symbolic:
        if isinstance(knots, Symbolic) or knots.ndim != 1:
            raise GenerationError("only a search in a constant table of one axis can be traced")
        op, table = "count_up_to" if right or side == "right" else "count_below", Table.of(knots)
        found = self._map(lambda x: self.graph.node(op, (x,), torch.float64, table), self._lift(x, torch.float64))
        return self._wrap(found, torch.int32 if out_int32 else torch.int64)

    def aten_bucketize(self, x: Tensor, knots: Tensor, right: bool = False, out_int32: bool = False) -> Symbolic:
        return self.aten_searchsorted(knots, x, right, None, out_int32)

    def aten_index_select(self, x: Tensor, dim: int, index: Tensor) -> Symbolic:
        return self.aten_index(x, [*[None] * (dim % x.ndim), index])

    def aten_index(self, x: Tensor, indices: Sequence[Tensor | None]) -> Symbolic:
        given = [index for index in indices if index is not None]
        if isinstance(x, Symbolic) and not any(isinstance(index, Symbolic) for index in given):
            moved = torch.from_numpy(x.numbers)[tuple(slice(None) if i is None else i.cpu() for i in indices)]
            return self._wrap(moved.numpy(), x.dtype)
        if isinstance(x, Symbolic) and x.ndim == 1 and given[0].dtype != torch.bool:
            return self._wrap(self._map(partial(_chosen, x.nodes()), self._lift(given[0], torch.int64)), x.dtype)
        first, stop = len(indices) - len(given), len(indices)
        if isinstance(x, Symbolic) or any(index is None or index.dtype == torch.bool for index in indices[first:]):
            raise GenerationError("only a constant table can be indexed by computed numbers. For a mask, use where")
        places = self._map(partial(_flat_index, x.shape[first:stop]), *(self._lift(i, torch.int64) for i in given))
        rows = x.flatten(first, stop - 1).movedim(first, -1).reshape(-1, math.prod(x.shape[first:stop]))
        found = np.stack([self._map(partial(_look_up, Table.of(row), x.dtype), places) for row in rows])
        # The indexed axes go back to where they were, between the table's leading and trailing ones.
        found = np.moveaxis(found.reshape(*x.shape[:first], *x.shape[stop:], -1), -1, first)
        return self._wrap(found.reshape((*x.shape[:first], *places.shape, *x.shape[stop:])).copy(), x.dtype)


def _number_like(operand: float | None) -> type | None:
    return None if operand is None else type(operand)


@cache
def _dtypes(
    func: OpOverload, kinds: Sequence[Any], options: Sequence[tuple[str, object]]
) -> tuple[torch.dtype, torch.dtype]:
    """The one to compute in, and the result's. Torch's rules are intricate, so torch is asked."""
    trial = [
        torch.ones([1] * kind[1], dtype=kind[0], device="cpu") if isinstance(kind, tuple) else kind and kind(1)
        for kind in kinds
    ]
    dtype = func(*trial, **dict(options)).dtype
    if dtype != torch.bool or func.overloadpacket.__name__ in _CONDITION_POSITIONS:
        return dtype, dtype
    compared = torch.result_type(trial[0], trial[-1])
    return torch.float32 if compared == torch.bool else compared, dtype


def _flat_index(sizes: Sequence[int], first: Node, *others: Node) -> Node:
    for size, index in zip(sizes[1:], others, strict=True):
        first = first * size + where((index < -size) | (index >= size), math.nan, where(index < 0, index + size, index))
    return first


def _chosen(entries: Sequence[Node], index: Node) -> Node:
    """From a table of weights. Unlike a look-up, this has a gradient in them."""
    found, index = index.graph.constant(math.nan, entries[0].dtype), where(index < 0, index + len(entries), index)
    for place, entry in enumerate(entries):
        found = where(apply("eq", index, place), entry, found)
    return found


def _look_up(table: Table, dtype: torch.dtype, index: Node) -> Node:
    return index.graph.node("look_up", (index,), torch.float64, table).to(node_dtype(dtype))
