"""Tracing a function of the whole batch into a program, with the symbolic version of each stencil operation."""

import functools
import math
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchdg import stencil
from torchdg._utils.trees import map_tensors, tensors_of, with_tensors
from torchdg.codegen.adjoint import pull_back
from torchdg.codegen.closure import closures_in
from torchdg.codegen.graph import GenerationError, Graph, Node, post_order, with_arguments
from torchdg.codegen.operations import Tracer
from torchdg.codegen.program import (
    CELLS,
    EVERYWHERE,
    ActiveSet,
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
)
from torchdg.codegen.symbolic import Symbolic, lift, nodes_at, numbers_of

Constants = TypeVar("Constants")
State = TypeVar("State")
Arguments = TypeVar("Arguments")

Body = Callable[[Constants, State], tuple[State, Tensor]]
"""One iteration of a loop. It also says of each sample whether it wants another."""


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


class _Subroutine(NamedTuple):
    launches: Sequence[Launch]
    parameters: Sequence[Buffer]
    result: Buffer


class _Recording(Graph):
    """The graph of one function, and the launches that it has needed so far."""

    def __init__(self, device: torch.device, tracer: Tracer) -> None:
        super().__init__()
        self.device, self.tracer = device, tracer
        self.launches: list[Launch] = []
        self.subroutines: dict[Hashable, _Subroutine] = {}
        self.confinement: tuple[Symbolic, int] | None = None
        self._homes: dict[Hashable, Buffer] = {}

    def load(self, buffer: Buffer, shape: Sequence[int]) -> Symbolic:
        nodes = [self.node("load", (), buffer.dtype, Read(View(buffer), entry)) for entry in range(buffer.entries)]
        numbers = numbers_of(nodes, shape)
        self._homes[numbers.tobytes(), buffer.extent] = buffer
        return Symbolic(numbers, buffer.dtype, self.device, buffer.extent, self)

    def store(self, values: Tensor) -> Buffer:
        """A buffer that holds the values. It is a new one only if none does yet."""
        numbers, extent = lift(values, values.dtype, self), _extent_of(values)
        if (key := (numbers.tobytes(), extent)) not in self._homes:
            buffer = self._homes[key] = Buffer(numbers.size, extent, values.dtype)
            self.launches += launches_for({buffer: nodes_at(numbers, self)}, extent)
        return self._homes[key]

    def nodes_of(self, values: Tensor) -> list[Node]:
        return nodes_at(lift(values, values.dtype, self), self)


def trace(body: Body[Constants, State], constants: Constants, state: State, cells: Extent) -> Program:
    """The program serves any mesh that has one cell along the same axes as this one, and any number of samples."""
    given = tensors_of((constants, state))
    recording, buffers = _Recording(given[0].device, Tracer()), [buffer_like(tensor, cells) for tensor in given]
    try:
        with torch.inference_mode(False), torch.enable_grad(), recording.tracer:
            symbols = with_tensors((constants, state), map(recording.load, buffers, map(_traced_shape, given)))
            with recording.tracer.reading(symbols):
                after, running = body(*symbols)
    except Exception as error:  # whatever the physics did to a symbolic tensor, it may work on a real one
        raise GenerationError(_describe(error)) from error
    count = len(given) - len(tensors_of(state))
    results = [*(buffer.twin() for buffer in buffers[count:]), Buffer(1, EVERYWHERE, torch.float64)]
    nodes = dict(zip(results, map(recording.nodes_of, [*tensors_of(after), running]), strict=True))
    active = None
    if recording.confinement:
        flags, reach = recording.confinement
        active = ActiveSet(Buffer(1, flags.extent, buffers[count].dtype), reach)
        nodes[active.flags] = recording.nodes_of(flags)
    for extent in dict.fromkeys(buffer.extent for buffer in nodes):
        recording.launches += launches_for({b: nodes[b] for b in nodes if b.extent == extent}, extent)
    launches = needed_for(nodes, recording.launches)
    return Program(launches, buffers[:count], buffers[count:], results[:-1], results[-1], active)


def trace_map(function: Callable[[Arguments], object], arguments: Arguments, most_nodes: int) -> Program:
    """Of a function with no stencil operation. The program's `next_state` is its results, and it has no other.

    Results that vary along the same axes share a launch.
    """
    given = tensors_of(arguments)
    recording = _Recording(given[0].device, Tracer(most_nodes, most_nodes))
    buffers = [Buffer(_traced_shape(tensor)[0], (CELLS, CELLS), tensor.dtype) for tensor in given]
    with torch.inference_mode(False), torch.enable_grad(), recording.tracer:
        found = tensors_of(function(with_tensors(arguments, map(recording.load, buffers, map(_traced_shape, given)))))
    form = (1,) * (max(tensor.ndim for tensor in given) - 1), given[0].dtype
    if any((tensor.shape[1:], tensor.dtype) != form for tensor in found):
        raise GenerationError("a result is not [entry, *place, sample] in the arguments' precision")
    results = {Buffer(len(tensor), (CELLS, CELLS), tensor.dtype): recording.nodes_of(tensor) for tensor in found}
    axes = dict(zip(buffers, map(varying_axes, given), strict=True))
    groups: dict[frozenset[int], dict[Buffer, Sequence[Node]]] = {}
    for buffer, nodes in results.items():
        read = (axes[node.detail.view.buffer] for node in post_order(nodes) if isinstance(node.detail, Read))
        groups.setdefault(frozenset().union(*read), {})[buffer] = nodes
    launches = [launch for group in groups.values() for launch in launches_for(group, (CELLS, CELLS))]
    return Program(launches, buffers, [], list(results), Buffer(1, EVERYWHERE, torch.float64))


def varying_axes(tensor: Tensor) -> frozenset[int]:
    """Of a tensor [entry, *place, sample] or [sample], counted from the last."""
    return frozenset(axis for axis in range(-max(1, tensor.ndim - 1), 0) if tensor.shape[axis] > 1)


def buffer_like(tensor: Tensor, cells: Extent) -> Buffer:
    """For a tensor [entry, *cell, sample] or [sample]."""
    sizes = (*tensor.shape[1:-1], 1, 1)
    x, y = (size if 1 in (size, count) else size - count + CELLS for size, count in zip(sizes, cells, strict=False))
    return Buffer(math.prod(_traced_shape(tensor)), (x, y), tensor.dtype)


def _traced_shape(tensor: Tensor) -> list[int]:
    return [1] if tensor.ndim == 1 else [len(tensor), *[1] * (tensor.ndim - 1)]


def _extent_of(values: Tensor) -> Extent:
    return values.extent if isinstance(values, Symbolic) else EVERYWHERE


def _recording_of(values: Symbolic) -> _Recording:
    assert isinstance(values.graph, _Recording)
    return values.graph


def _with_size(extent: Extent, axis: int, size: int) -> Extent:
    return (extent[0], size) if axis else (size, extent[1])


def _describe(error: Exception) -> str:
    """With the last line of the user's code that led to it."""
    cause = str(error) if isinstance(error, GenerationError) else f"{type(error).__name__}: {error}"
    libraries = [Path(torch.__file__).parent, Path(__file__).parents[1], Path(functools.__file__)]
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(map(Path(frame.filename).is_relative_to, libraries))]
    lines = [frame.lineno for frame in own if frame.filename == own[0].filename]
    where = f"{own[0].filename}, line {lines[-1]}: " if own else ""
    return where + cause.strip().partition("\n")[0][:200].rstrip(".")


@stencil.cut.register
def _cut(values: Symbolic, axis: int, start: int | None, stop: int | None) -> Symbolic:
    if values.extent[axis] == 1:
        return values
    kept = range(values.extent[axis])[start:stop]
    return values.holding(shifted(values.nodes(), axis, kept.start), _with_size(values.extent, axis, len(kept)))


@stencil.padded.register
def _padded(values: Symbolic, axis: int, before: Tensor | None = None, after: Tensor | None = None) -> Symbolic:
    recording, (first, *rest) = _recording_of(values), [part for part in (before, values, after) if part is not None]
    nodes, size = recording.nodes_of(first), _extent_of(first)[axis]
    for part in rest:
        pairs = zip(nodes, shifted(recording.nodes_of(part), axis, -size), strict=True)
        nodes = [recording.node("piecewise", pair, values.dtype, Seam(axis, size)) for pair in pairs]
        size += _extent_of(part)[axis]
    return values.holding(nodes, _with_size(values.extent, axis, size))


@stencil.largest.register
def _largest(values: Symbolic) -> Symbolic:
    recording, target = _recording_of(values), Buffer(1, EVERYWHERE, values.dtype)
    source = recording.store(values.amax(dim=0))
    if source.extent == EVERYWHERE:
        return recording.load(source, [1])
    recording.launches += [Fill(target, -math.inf), Reduce("maximum", source, target)]
    return recording.load(target, [1])


@stencil.sum_before.register
def _sum_before(values: Symbolic) -> Symbolic:
    recording = _recording_of(values)
    source = recording.store(values)
    target = source.twin()
    recording.launches += [Fill(target, 0.0), Scan(source, target, after=False)]
    return recording.load(target, values.shape)


@stencil.factored_product.register
def _factored_product(values: Symbolic, matrix: Tensor, *factors: Tensor) -> Tensor:
    columns = functools.reduce(lambda product, factor: factor @ product, factors, values.flatten(1))
    return columns.unflatten(1, values.shape[1:])


@stencil.confine.register
def _confine(is_active: Symbolic, reach: int) -> None:
    _recording_of(is_active).confinement = is_active, reach


@stencil.stored.register
def _stored(values: Symbolic) -> Symbolic:
    return _recording_of(values).load(_recording_of(values).store(values), values.shape)


@stencil.with_jacobian.register
def _with_jacobian(values: Symbolic, function: Callable[[Tensor], Tensor], results: int) -> tuple[Tensor, list[Tensor]]:
    # Loads are leaves, whatever else the function reads. No two points share one, so one pass serves them all.
    recording, values = _recording_of(values), _stored(values)
    found, leaves, rows = function(values), values.nodes(), list[Tensor]()
    one, zero = (recording.constant(number, values.dtype) for number in (1, 0))
    for row in found.unbind():
        gradients = pull_back(dict.fromkeys(recording.nodes_of(row), one), set(leaves))
        rows.append(values.holding([gradients.get(leaf, zero) for leaf in leaves], values.extent))
    return found, rows


@stencil.shared_call.register(Symbolic)
def _shared_call(values: Symbolic, function: Callable[[Tensor, Arguments], Tensor], arguments: Arguments) -> Symbolic:
    recording = _recording_of(values)
    # The physics reads its weights in there too, whether or not the caller passes them.
    closures = () if closures_in((arguments,)) else tuple(recording.tracer.closures)
    given = tensors_of((values, arguments, closures))
    buffers = [recording.store(tensor) for tensor in given]
    key = (function, *((buffer.entries, buffer.extent, buffer.dtype) for buffer in buffers))
    if key not in recording.subroutines:
        inner, parameters = _Recording(recording.device, recording.tracer), [buffer.twin() for buffer in buffers]
        remaining = iter(parameters)
        symbols = map_tensors(lambda tensor: inner.load(next(remaining), tensor.shape), (values, arguments, closures))
        with inner.tracer.reading(symbols):
            result = inner.store(function(*symbols[:2]))
        recording.subroutines[key] = _Subroutine(inner.launches, parameters, result)
    launches, old_buffers, result = recording.subroutines[key]
    new = dict(zip(old_buffers, buffers, strict=True))

    def renamed(buffer: Buffer) -> Buffer:
        return new[buffer] if buffer in new else new.setdefault(buffer, buffer.twin())

    for launch in launches:
        if isinstance(launch, Map):
            launch = launch._replace(views=[View(renamed(buffer), offset) for buffer, offset in launch.views])
        elif isinstance(launch, Fill):
            launch = launch._replace(target=renamed(launch.target))
        else:
            launch = launch._replace(source=renamed(launch.source), target=renamed(launch.target))
        recording.launches.append(launch)
    return recording.load(renamed(result), values.shape)
