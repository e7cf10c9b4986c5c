"""Reverse-mode differentiation: of a graph of scalars, and of a program, whose launches then run backwards.

At a kink it takes the same side as torch.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import cast

import torch

from torchdg.codegen.formulas import exp, log, power, sign, sqrt, truncated
from torchdg.codegen.graph import Graph, Node, apply, post_order, where
from torchdg.codegen.program import (
    Adjoint,
    Buffer,
    Extent,
    Fill,
    Kernel,
    Launch,
    Map,
    Program,
    Reduce,
    Scan,
    Store,
    View,
    needed_for,
    touched,
    written,
)

_FLAT = {"detach", "floor", "rint", "count_below", "count_up_to", "look_up"}
Reversed = tuple[Kernel, list[tuple[int, bool]]]
"""An adjoint kernel; and for each of its slots, the original slot and whether it holds that one's gradient."""


def _extreme(g: Node, a: Node, b: Node, a_loses: Node) -> tuple[Node, Node]:
    of_a = where(apply("eq", a, b), 0.5 * g, where(a_loses, 0, g))
    return of_a, g - of_a


def _among_ties(g: Node, y: Node, *entries: Node) -> list[Node]:
    wins = [apply("eq", entry, y) for entry in entries]
    fraction = g / reduce(Node.__add__, (win.to(g.dtype) for win in wins))
    return [where(win, fraction, 0) for win in wins]


def _power(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    of_base = where(apply("eq", b, 0), 0, g * b * power(a, b - 1))
    return of_base, where(apply("eq", a, 0) & (b >= 0), 0, g * y * log(a))


def _angle(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    squares = a * a + b * b
    scale = where(apply("eq", squares, 0), 0, g / squares)
    return scale * b, -scale * a


# From the result's gradient g, the result y and the arguments, to each argument's gradient.
_RULES: dict[str, Callable[..., Sequence[Node]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: (g * sign(a),),
    "cast": lambda g, y, a: (g.to(a.dtype),),
    "where": lambda g, y, condition, a, b: (condition, where(condition, g, 0), where(condition, 0, g)),
    "maximum": lambda g, y, a, b: _extreme(g, a, b, a < b),
    "minimum": lambda g, y, a, b: _extreme(g, a, b, a > b),
    "amax": _among_ties,
    "amin": _among_ties,
    "sqrt": lambda g, y, a: (0.5 * g / y,),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, y, a: (g / a,),
    "pow": _power,
    "sin": lambda g, y, a: (g * apply("cos", a),),
    "cos": lambda g, y, a: (-g * apply("sin", a),),
    "tan": lambda g, y, a: (g * (1 + y * y),),
    "asin": lambda g, y, a: (g / sqrt(1 - a * a),),
    "acos": lambda g, y, a: (-g / sqrt(1 - a * a),),
    "atan": lambda g, y, a: (g / (1 + a * a),),
    "sinh": lambda g, y, a: (g * apply("cosh", a),),
    "cosh": lambda g, y, a: (g * apply("sinh", a),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "asinh": lambda g, y, a: (g / sqrt(a * a + 1),),
    "acosh": lambda g, y, a: (g / sqrt(a * a - 1),),
    "atanh": lambda g, y, a: (g / (1 - a * a),),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log1p": lambda g, y, a: (g / (a + 1),),
    "erf": lambda g, y, a: (g * exp(-a * a) * (2 / math.sqrt(math.pi)),),
    "erfc": lambda g, y, a: (g * exp(-a * a) * (-2 / math.sqrt(math.pi)),),
    "atan2": _angle,
    "hypot": lambda g, y, a, b: (g * a / y, g * b / y),
    "fmod": lambda g, y, a, b: (g, -g * truncated(a / b)),
}


def depending_on(leaves: Collection[Node], roots: Sequence[Node]) -> set[Node]:
    """The nodes that the roots need, and that have a derivative in any of the leaves."""
    found: set[Node] = set()
    for node in post_order(roots):
        if node in leaves or (node.op not in _FLAT and node.dtype != torch.bool and found.intersection(node.args)):
            found.add(node)
    return found


def pull_back(seeds: Mapping[Node, Node], leaves: Collection[Node]) -> dict[Node, Node]:
    """The gradient of Σ seed·node, in each of the leaves that it depends on."""
    active, gradients = depending_on(leaves, list(seeds)), dict(seeds)
    for node in reversed(post_order(seeds)):
        if node in active and node in gradients and node.args:
            for arg, part in zip(node.args, _RULES[node.op](gradients[node], node, *node.args), strict=True):
                if arg in active:
                    gradients[arg] = gradients[arg] + part if arg in gradients else part
    return {leaf: gradients[leaf] for leaf in leaves if leaf in gradients}


def adjoint_of(program: Program, wanted: Collection[int]) -> Adjoint:
    """`wanted` are the positions of the constants whose gradients are needed."""
    active = {*program.state, *(program.constants[position] for position in wanted)}
    for launch in program.launches:
        if active.intersection(touched(launch)):
            active.update(written(launch))
    constant_gradients = {position: program.constants[position].twin() for position in wanted}
    seeds = [buffer.twin() for buffer in program.next_state]
    given = {program.constants[position]: gradient for position, gradient in constant_gradients.items()}
    reversal = _Reversal(active, given | dict(zip(program.next_state, seeds, strict=True)))
    for launch in reversed(program.launches):
        reversal.undo(launch)
    state_gradients = [reversal.gradient(buffer) for buffer in program.state]
    # The iteration is first taken again, for the values that its adjoint reads.
    launches = needed_for([*state_gradients, *given.values()], [*program.launches, *reversal.launches])
    return Adjoint(launches, seeds, state_gradients, constant_gradients)


class _Reversal:
    def __init__(self, active: Collection[Buffer], gradients: dict[Buffer, Buffer]) -> None:
        self.active, self.gradients = active, gradients
        self.launches: list[Launch] = []
        self._kernels: dict[tuple[Kernel, frozenset[int]], Reversed] = {}

    def gradient(self, buffer: Buffer) -> Buffer:
        if buffer not in self.gradients:
            self.gradients[buffer] = self._zeros(buffer.twin())
        return self.gradients[buffer]

    def undo(self, launch: Launch) -> None:
        if isinstance(launch, Fill) or not any(b in self.gradients and b in self.active for b in written(launch)):
            return
        if isinstance(launch, Map):
            self._undo_map(launch)
        elif isinstance(launch, Scan):
            self.launches.append(Scan(self.gradient(launch.target), self.gradient(launch.source), not launch.after))
        else:
            self._undo_maximum(launch.source, launch.target)

    def _zeros(self, buffer: Buffer) -> Buffer:
        self.launches.append(Fill(buffer, 0.0))
        return buffer

    def _undo_map(self, launch: Map) -> None:
        key = launch.kernel, frozenset(slot for slot, view in enumerate(launch.views) if view.buffer in self.active)
        if key not in self._kernels:
            self._kernels[key] = _reversed_kernel(*key)
        kernel, slots = self._kernels[key]
        if not kernel.stores:
            return
        views, sums = [], []
        for slot, is_gradient in slots:
            buffer, offset = launch.views[slot]
            if is_gradient:
                buffer = self.gradient(buffer)
                # Where one value served many places, each place adds to its own part, and the parts are summed.
                if (spread := _spread(buffer.extent, launch.extent)) != buffer.extent:
                    sums.append(Reduce("add", self._zeros(Buffer(buffer.entries, spread, buffer.dtype)), buffer))
                    buffer = sums[-1].source
            views.append(View(buffer, offset))
        self.launches += [Map(kernel, views, launch.extent), *sums]

    def _undo_maximum(self, source: Buffer, largest: Buffer) -> None:
        """As in torch, the places that tie for the maximum share its gradient evenly."""
        graph, wins = Graph(), source.twin()
        value, maximum, seed, ties = (graph.node("load", (), source.dtype, (slot, 0)) for slot in range(1, 5))
        is_winner, count = apply("eq", value, maximum), self._zeros(largest.twin())
        mark = Kernel([Store(0, 0, is_winner.to(source.dtype))], frozenset({2}))
        fraction = Kernel([Store(0, 0, where(is_winner, seed / ties, 0))], frozenset({2, 3, 4}), accumulates=True)
        buffers = [self.gradient(source), source, largest, self.gradient(largest), count]
        self.launches += [
            Map(mark, [View(buffer) for buffer in (wins, source, largest)], source.extent),
            Reduce("add", wins, count),
            Map(fraction, [View(buffer) for buffer in buffers], source.extent),
        ]


def _spread(extent: Extent, box: Extent) -> Extent:
    x, y = (size if size > 1 else whole for size, whole in zip(extent, box, strict=True))
    return x, y


def _reversed_kernel(kernel: Kernel, active_slots: Collection[int]) -> Reversed:
    """It computes the kernel's values again, rather than keep them."""
    graph, slots, new = Graph(), dict[tuple[int, bool], int](), dict[Node, Node]()

    def slot_of(slot: int, *, is_gradient: bool) -> int:
        return slots.setdefault((slot, is_gradient), len(slots))

    leaves: dict[Node, tuple[int, int]] = {}
    for node in post_order(store.value for store in kernel.stores):
        if node.op != "load":
            new[node] = graph.node(node.op, tuple(new[arg] for arg in node.args), node.dtype, node.detail)
            continue
        slot, entry = cast(tuple[int, int], node.detail)
        new[node] = graph.node("load", (), node.dtype, (slot_of(slot, is_gradient=False), entry))
        if slot in active_slots:
            leaves[new[node]] = slot, entry
    seeds: dict[Node, Node] = {}
    for slot, entry, value in kernel.stores:
        seed = graph.node("load", (), value.dtype, (slot_of(slot, is_gradient=True), entry))
        seeds[new[value]] = seeds[new[value]] + seed if new[value] in seeds else seed
    stores = [
        Store(slot_of(leaves[leaf][0], is_gradient=True), leaves[leaf][1], gradient)
        for leaf, gradient in pull_back(seeds, leaves).items()
    ]
    uniform = frozenset(
        index for (slot, is_gradient), index in slots.items() if slot in kernel.uniform and not is_gradient
    )
    return Kernel(stores, uniform, accumulates=True), list(slots)
