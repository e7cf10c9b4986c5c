"""From a traced tensor to the launches that compute it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple, cast

from torchdg.codegen.graph import Graph, Node, post_order, with_arguments
from torchdg.codegen.program import EVERYWHERE, Buffer, Extent, Kernel, Map, Store, View


class Read(NamedTuple):
    """The detail of a traced load."""

    view: View
    entry: int


class Seam(NamedTuple):
    """The detail of a `piecewise` node, which is its first argument before this place, and its second from it on."""

    axis: int
    place: int


def shifted(roots: Sequence[Node], axis: int, distance: int) -> list[Node]:
    """The same values, as they are `distance` places further along an axis."""
    if not distance:
        return list(roots)
    step, graph = (0, distance) if axis else (distance, 0), roots[0].graph
    new: dict[Node, Node] = {}
    for node in post_order(roots):
        args, detail = tuple([new[arg] for arg in node.args]), node.detail
        if isinstance(detail, Read):
            detail = Read(_moved(detail.view, step), detail.entry)
        elif isinstance(detail, Seam) and detail.axis == axis:
            detail = Seam(axis, detail.place - distance)
        new[node] = graph.node(node.op, args, node.dtype, detail)
    return [new[root] for root in roots]


def launches_for(results: dict[Buffer, Sequence[Node]], extent: Extent) -> Iterator[Map]:
    """One for each box between the seams. So the faces on a boundary get a kernel of their own."""
    roots = [node for nodes in results.values() for node in nodes]
    seams = [node.detail for node in post_order(roots) if isinstance(node.detail, Seam)]
    spans = [
        pairwise(sorted({0, size, *(seam.place for seam in seams if seam.axis == axis and 0 < seam.place < size)}))
        for axis, size in enumerate(extent)
    ]
    for (left, right), (bottom, top) in product(*spans):
        yield _launch(results, roots, (left, bottom), (right - left, top - bottom))


def _launch(results: dict[Buffer, Sequence[Node]], roots: Sequence[Node], corner: Extent, extent: Extent) -> Map:
    def arguments(node: Node) -> Sequence[Node]:
        if node.op != "piecewise":
            return node.args
        axis, place = cast(Seam, node.detail)
        return node.args[:1] if corner[axis] < place else node.args[1:]

    def slot(view: View) -> int:
        return slots.setdefault(_moved(view, corner), len(slots))

    graph, slots, new = Graph(), dict[View, int](), dict[Node, Node]()
    for node in post_order(roots, arguments):
        args = [new[arg] for arg in arguments(node)]
        if isinstance(node.detail, Read):
            new[node] = graph.node("load", (), node.dtype, (slot(node.detail.view), node.detail.entry))
        else:
            new[node] = args[0] if node.op == "piecewise" else with_arguments(node, args, graph)
    stores = [
        Store(slot(View(buffer)), entry, new[node].to(buffer.dtype))
        for buffer, nodes in results.items()
        for entry, node in enumerate(nodes)
    ]
    uniform = frozenset(index for view, index in slots.items() if view.buffer.extent == EVERYWHERE)
    return Map(Kernel(stores, uniform), list(slots), extent)


def _moved(view: View, step: Extent) -> View:
    (width, height), (x, y) = view.buffer.extent, view.offset
    return View(view.buffer, (x + step[0] * (width > 1), y + step[1] * (height > 1)))
