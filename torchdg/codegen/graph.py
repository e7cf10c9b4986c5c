"""A graph of scalar operations, in which equal nodes are shared and constants are folded."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import torch

COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_FOLDED: dict[str, Callable[..., float]] = {
    **COMPARISONS,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "and": min,
    "or": max,
    "not": operator.not_,
}
_COMMUTATIVE = {"add", "mul", "eq", "ne", "and", "or"}


class GenerationError(Exception):
    """Why there can be no kernel. Eager code still gives the answer."""


class Node:
    """One scalar, at whichever cell or face a kernel is working on. Its dtype is float32, float64 or bool.

    `detail` is what the operation needs beside its arguments, such as a constant's value or where a load reads.
    """

    __slots__ = ("args", "detail", "dtype", "graph", "number", "op")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], dtype: torch.dtype, detail: Hashable) -> None:
        self.graph, self.op, self.args, self.dtype, self.detail = graph, op, args, dtype, detail
        self.number = len(graph.nodes)

    def __reduce__(self) -> tuple[Callable[["Graph", int], "Node"], tuple["Graph", int]]:
        return _node_of, (self.graph, self.number)

    @property
    def value(self) -> float | None:
        """That of a constant."""
        return self.detail if isinstance(self.detail, float) else None

    def to(self, dtype: torch.dtype) -> "Node":
        if dtype == self.dtype:
            return self
        if self.value is not None:
            return self.graph.constant(self.value, dtype)
        if dtype == torch.bool:
            return apply("ne", self, 0)
        if self.dtype == torch.bool:
            return where(self, self.graph.constant(1, dtype), 0)
        return self.graph.node("cast", (self,), dtype)

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __lt__(self, other: "Operand") -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return apply("lt", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return apply("le", other, self)

    def __and__(self, other: "Node") -> "Node":
        return apply("and", self, other)

    def __or__(self, other: "Node") -> "Node":
        return apply("or", self, other)

    def __invert__(self) -> "Node":
        return apply("not", self)

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}

    def __reduce__(self) -> tuple[Callable[..., "Graph"], tuple[object, ...]]:
        """As a flat list: pickle would recurse along each sum."""
        return _graph_of, ([(n.op, [arg.number for arg in n.args], n.dtype, n.detail) for n in self.nodes],)

    def node(self, op: str, args: tuple[Node, ...], dtype: torch.dtype, detail: Hashable = None) -> Node:
        key = (op, frozenset(args) if op in _COMMUTATIVE else args, dtype, detail)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, op, args, dtype, detail)
            self.nodes.append(node)
        return node

    def constant(self, value: float, dtype: torch.dtype) -> Node:
        if dtype == torch.float32:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return self.node("constant", (), dtype, float(bool(value) if dtype == torch.bool else value) + 0.0)


def _graph_of(rows: Iterable[tuple[str, Sequence[int], torch.dtype, Hashable]]) -> Graph:
    """Kernels are rewritten into new graphs, so it needs no index of its nodes."""
    graph = Graph()
    for op, numbers, dtype, detail in rows:
        graph.nodes.append(Node(graph, op, tuple([graph.nodes[number] for number in numbers]), dtype, detail))
    return graph


def _node_of(graph: Graph, number: int) -> Node:
    return graph.nodes[number]


def apply(op: str, *operands: Operand) -> Node:
    """An operation on nodes of one dtype, and on numbers."""
    like = operands[0] if isinstance(operands[0], Node) else operands[-1]
    assert isinstance(like, Node)
    graph = like.graph
    args = tuple([x if isinstance(x, Node) else graph.constant(x, like.dtype) for x in operands])
    dtype = torch.bool if op in COMPARISONS else like.dtype
    if args[0].op == "constant" or args[-1].op == "constant":
        return _simplified(op, args, dtype) or graph.node(op, args, dtype)
    return graph.node(op, args, dtype)


def where(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    like = if_true if isinstance(if_true, Node) else if_false
    assert isinstance(like, Node)
    a, b = (x if isinstance(x, Node) else like.graph.constant(x, like.dtype) for x in (if_true, if_false))
    if condition.value is not None or a is b:
        return a if condition.value else b
    return like.graph.node("where", (condition, a, b), like.dtype)


def with_arguments(node: Node, args: Sequence[Node], graph: Graph) -> Node:
    """The node's operation on other arguments."""
    if all(arg.op != "constant" for arg in args):
        return graph.node(node.op, tuple(args), node.dtype, node.detail)
    if node.op == "where":
        return where(*args)
    if node.op == "cast":
        return args[0].to(node.dtype)
    return apply(node.op, *args) if node.detail is None else graph.node(node.op, tuple(args), node.dtype, node.detail)


def post_order(roots: Iterable[Node], children: Callable[[Node], Sequence[Node]] = lambda n: n.args) -> list[Node]:
    """Every node that the roots need, each after its arguments. It does not recurse: sums can be very deep."""
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(child, False) for child in reversed(children(node)) if child not in seen]
    return order


def _simplified(op: str, args: tuple[Node, ...], dtype: torch.dtype) -> Node | None:
    """Of an operation with a constant among its arguments."""
    graph, values = args[0].graph, [arg.value for arg in args]
    if None not in values:
        return graph.constant(_FOLDED[op](*values), dtype) if op in _FOLDED else None
    value, other = (values[0], args[-1]) if values[0] is not None else (values[-1], args[0])
    on_the_right = values[0] is None
    match op, value:
        case ("add", 0) | ("mul", 1) | ("and", 1) | ("or", 0):
            return other
        case ("mul", 0) | ("and", 0) | ("or", 1):
            return graph.constant(op == "or", dtype)
        case "mul", -1:
            return -other
        case "sub", 0:
            return other if on_the_right else -other
        case "div", float(divisor) if on_the_right and 1e-30 < abs(divisor) < 1e30:
            return other * (1 / divisor)
    return None
