"""The adjoint of a program: its launches in reverse, each with its kernel differentiated."""

from collections.abc import Collection
from typing import cast

from torchdg.codegen.derivatives import pull_back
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

Reversed = tuple[Kernel, list[tuple[int, bool]]]
"""An adjoint kernel; and for each of its slots, the original slot and whether it holds that one's gradient."""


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
    # The turn is first taken again, for the values that its adjoint reads.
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
        share = Kernel([Store(0, 0, where(is_winner, seed / ties, 0))], frozenset({2, 3, 4}), accumulates=True)
        buffers = [self.gradient(source), source, largest, self.gradient(largest), count]
        self.launches += [
            Map(mark, [View(buffer) for buffer in (wins, source, largest)], source.extent),
            Reduce("add", wins, count),
            Map(share, [View(buffer) for buffer in buffers], source.extent),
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
