"""The launches that carry out a program on a GPU, on buffers at fixed offsets in one arena."""

import ctypes
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from ctypes import c_double, c_int64, c_uint32
from typing import NamedTuple

import torch

from torchdg.codegen.arena import Layout
from torchdg.codegen.cuda.compiler import Function
from torchdg.codegen.cuda.driver import Argument, Call
from torchdg.codegen.program import (
    EVERYWHERE,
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
    View,
    on_mesh,
    touched,
)

SPAN = 32  # the numbers that one thread sums
_ALIGNMENT = 256
_MOST_NUMBERS = 2**31  # in a buffer: indices have 32 bits, which saves registers
_IDENTITIES = {"add": 0.0, "maximum": -math.inf}
_WORD = torch.int64

Functions = Mapping[Kernel | str, Function]
"""The generated kernels, and by name those of primitives.cu."""


class Sizes(NamedTuple):
    """`shared` are the constants that all samples share. `tape` counts the states that a gradient can keep."""

    cells: Extent
    samples: int
    shared: Collection[Buffer]
    tables: int
    tape: int


class _View(ctypes.Structure):
    _fields_ = (("start", c_int64), *((axis, c_uint32) for axis in ("entry", "x", "y", "sample")))


class _Pass(NamedTuple):
    """One launch of a sum, a maximum or a scan, whose source is [outer, count, inner]."""

    launch: Reduce | Scan
    count_: int
    inner: int
    carries: Buffer | None = None


class Plan:
    """The calls of one iteration `forward`, and of one `backward`. Each leaves its result where it found its input."""

    def __init__(self, program: Program, adjoint: Adjoint | None, functions: Functions, sizes: Sizes) -> None:
        self._cells, self._samples, self._functions = sizes.cells, sizes.samples, functions
        launches = [*program.launches, *(adjoint.launches if adjoint else ())]
        self._partials: dict[tuple[object, ...], Buffer] = {}
        self._passes = {step: list(self._split(step)) for step in launches if isinstance(step, Reduce | Scan)}
        self.tables, self.taken = Buffer(sizes.tables, EVERYWHERE, torch.float64), Buffer(1, EVERYWHERE, _WORD)
        self._shared = {self.tables, self.taken, *sizes.shared} - {step.source for step in self._passes}
        self._state_words = _indexable(sum(map(self._bytes, program.state)) // _WORD.itemsize)
        tape = Buffer(sizes.tape * self._state_words, EVERYWHERE, _WORD)
        self._shared.add(tape)

        self.layout = layout = Layout(self._bytes)
        used = {buffer for launch in launches for buffer in touched(launch)}
        layout.reserve([self.tables, self.taken, tape, *filter(used.__contains__, program.constants), program.running])
        layout.reserve(self._partials.values())
        # Each of these four lists lies in one piece, so that one launch copies it.
        layout.reserve([*program.state, *program.next_state])
        if adjoint:
            layout.reserve([*adjoint.seeds, *adjoint.state_gradients, *adjoint.constant_gradients.values()])
        state = program.state[0]
        self.forward = [*self._body(program.launches), self._copy(program.next_state[0], state)]
        self.backward: list[Call] = []
        if adjoint:
            self.forward = [self._copy(state, tape, to_tape=True), self._count(1), *self.forward]
            self.backward = [self._count(-1), self._copy(tape, state, from_tape=True), *self._body(adjoint.launches)]
            self.backward.append(self._copy(adjoint.state_gradients[0], adjoint.seeds[0]))

    def shape(self, buffer: Buffer) -> tuple[int, int, int, int]:
        return buffer.entries, *on_mesh(buffer.extent, self._cells), 1 if buffer in self._shared else self._samples

    def _body(self, launches: Sequence[Launch]) -> Iterator[Call]:
        initial: float | None = None
        for launch, following in zip(self.layout.placed(launches), [*launches[1:], None], strict=True):
            if isinstance(launch, Map):
                yield from self._map(launch)
            elif not isinstance(launch, Fill):
                yield from self._carry_out(launch, initial)
                initial = None
            elif isinstance(following, Reduce | Scan) and following.target is launch.target:
                initial = launch.value  # which saves a launch
            else:
                arguments = self._at(launch.target), c_double(launch.value)
                yield self._call(_typed("fill", launch.target), self._numbers(launch.target), *arguments)

    def _map(self, launch: Map) -> Iterator[Call]:
        width, height = on_mesh(launch.extent, self._cells)
        if width * height:
            views = (_View * len(launch.views))(*map(self._view, launch.views))
            sizes = c_uint32(height), c_uint32(self._samples)
            yield self._call(launch.kernel, width * height * self._samples, *sizes, self._at(self.tables), views)

    def _view(self, view: View) -> _View:
        shape, (x, y) = self.shape(view.buffer), on_mesh(view.offset, self._cells)
        strides = [math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape)]
        _indexable(math.prod(shape))
        start = (x * strides[1] + y * strides[2]) * view.buffer.dtype.itemsize
        return _View(self.layout.offsets[view.buffer] + start, *strides)

    def _split(self, launch: Reduce | Scan) -> Iterator[_Pass]:
        """A tree of sums; or for a scan, the sums of the spans, their scan, and then a scan within each span."""
        source, (width, height) = launch.source, on_mesh(launch.source.extent, self._cells)
        kept = (1, 1) if isinstance(launch, Scan) else on_mesh(launch.target.extent, self._cells)
        count, inner = width * height // math.prod(kept), kept[1] * self._samples
        if count <= SPAN:
            yield _Pass(launch, count, inner)
            return
        spans = math.ceil(count / SPAN)
        extent = (kept[0], spans) if kept[0] > 1 else (spans, kept[1])
        sums = self._partial(Buffer(source.entries, extent, source.dtype), "sums")
        yield _Pass(Reduce(launch.op if isinstance(launch, Reduce) else "add", source, sums), count, inner)
        if isinstance(launch, Reduce):
            yield from self._split(launch._replace(source=sums))
        else:
            carries = self._partial(sums.twin(), "carries")
            yield from self._split(Scan(sums, carries, launch.after))
            yield _Pass(launch, count, inner, carries)

    def _partial(self, buffer: Buffer, role: str) -> Buffer:
        """One sum has ended before the next begins, so they share the buffers of their partial results."""
        return self._partials.setdefault((buffer.entries, buffer.extent, buffer.dtype, role), buffer)

    def _carry_out(self, whole: Reduce | Scan, initial: float | None) -> Iterator[Call]:
        """The target is taken to hold `initial`, unless that is None."""
        for launch, count, inner, carries in self._passes[whole]:
            op = launch.op if isinstance(launch, Reduce) else "scan"
            first = initial if launch.target is whole.target else _IDENTITIES.get(op, 0.0)
            arguments: list[Argument] = [self._at(launch.source), self._at(launch.target), c_uint32(count)]
            arguments += [c_uint32(inner), c_uint32(first is None), c_double(first or 0.0)]
            if isinstance(launch, Scan):
                arguments += [c_uint32(launch.after), self._at(carries) if carries else c_int64(-1)]
            threads = self._numbers(launch.source) // count * math.ceil(count / SPAN)
            yield self._call(_typed(op, launch.target), threads, *arguments)

    def _copy(self, source: Buffer, target: Buffer, *, from_tape: bool = False, to_tape: bool = False) -> Call:
        """A whole state, of which these are the first buffers."""
        places = map(self._at, (source, target, self.taken))
        return self._call("copy", self._state_words, *places, c_uint32(from_tape), c_uint32(to_tape))

    def _count(self, change: int) -> Call:
        return self._call("count", 1, self._at(self.taken), c_int64(change))

    def _call(self, kernel: Kernel | str, threads: int, *arguments: Argument) -> Call:
        return Call(self._functions[kernel], _indexable(threads), arguments)

    def _at(self, buffer: Buffer) -> c_int64:
        return c_int64(self.layout.offsets[buffer])

    def _numbers(self, buffer: Buffer) -> int:
        return _indexable(math.prod(self.shape(buffer)))

    def _bytes(self, buffer: Buffer) -> int:
        return _ALIGNMENT * math.ceil(math.prod(self.shape(buffer)) * buffer.dtype.itemsize / _ALIGNMENT)


def _typed(primitive: str, buffer: Buffer) -> str:
    return f"{primitive}<f{8 * buffer.dtype.itemsize}>"


def _indexable(count: int) -> int:
    if count >= _MOST_NUMBERS:
        raise torch.OutOfMemoryError(f"an array of {count:,} numbers is too large for the kernels")
    return count
