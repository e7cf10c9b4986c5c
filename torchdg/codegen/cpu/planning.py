"""Where a program's buffers lie in the arena, and the calls of the driver that carry out its launches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from torchdg.codegen.arena import Layout
from torchdg.codegen.cpu import calls as c
from torchdg.codegen.cpu.calls import Call, Calls, Job, Op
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
    View,
    on_mesh,
    touched,
    written,
)

# These values are empirical. Judge a change to one by the benchmarks of docs/speed.md.
_VECTORS_WORTH_A_THREAD = 1000  # cells, in vectors, of a mesh that threads share
_UNITS_WORTH_SHARING = 64  # for each thread, in one call
_TEAM_COST = 1.1  # for waiting on each other
_ALIGNMENT = 128


class Arrangement(NamedTuple):
    """`strip` is the width of one lane's part of the mesh, or 0 where lanes are samples.

    A `team` of threads works on one sample together.
    """

    cells: Extent
    lanes: int
    strip: int
    team: int


def arrange(cells: Extent, samples: int, lanes: int, threads: int) -> Arrangement:
    """The one in which the busiest thread has the fewest rows to work through."""
    strip = math.ceil((cells[0] + 1) / lanes)
    team = max(1, min(threads, strip * cells[1] // _VECTORS_WORTH_A_THREAD))
    choices = [(math.ceil(samples / lanes / threads) * cells[0], Arrangement(cells, lanes, 0, 1))]
    if cells[0] >= lanes:
        rows = strip + 1  # the boundaries take one more
        choices.append((math.ceil(samples / threads) * rows, Arrangement(cells, lanes, strip, 1)))
        choices.append((math.ceil(_TEAM_COST * samples * rows / team), Arrangement(cells, lanes, strip, team)))
    return min(choices)[1]


class Plan:
    """A job that lacks only its tensors: the `inputs` and then the `outputs`, in the order given here."""

    def __init__(
        self, program: Program, adjoint: Adjoint | None, kernels: Mapping[Kernel, int], arrangement: Arrangement
    ) -> None:
        self.cells, self.lanes, self.strip, self.team = arrangement
        self.kernels, self.layout = kernels, Layout(self._bytes)
        self.offsets = self.layout.offsets
        self.inputs, self.outputs = [*program.constants, *program.state], list(program.state)
        self.layout.reserve(program.state)
        self.job = Job(lanes=self.lanes, strip=self.strip, team=self.team, state=0, state_bytes=self.layout.size)
        used = {buffer for launch in program.launches for buffer in touched(launch)}
        self.layout.reserve([*filter(used.__contains__, program.constants), *program.next_state, program.running])
        self.job.running = self.offsets[program.running]
        zeros: list[Call] = []
        if adjoint is not None:
            sums = list(adjoint.constant_gradients.values())
            self.inputs += adjoint.seeds
            self.outputs = [*adjoint.seeds, *sums]
            self.layout.reserve([*self.outputs, *adjoint.state_gradients])
            zeros = [self._whole(Op.FILL, buffer) for buffer in sums]
        reads = [self._transfer(Op.READ, b, index) for index, b in enumerate(self.inputs) if b in self.offsets]
        writes = [self._transfer(Op.WRITE, b, index) for index, b in enumerate(self.outputs, len(self.inputs))]
        self.job.enter, self.job.leave = Calls.of([*reads, *zeros]), Calls.of(writes)
        self.job.body = self._body(program.launches, program.next_state, program.state)
        if adjoint is not None:
            self.job.body_back = self._body(adjoint.launches, adjoint.state_gradients, adjoint.seeds)
            self.job.tape = self.layout.size

    def _body(self, launches: Sequence[Launch], results: Sequence[Buffer], homes: Sequence[Buffer]) -> Calls:
        planned = [call for launch in self.layout.placed(launches) for call in self._calls(launch)]
        for result, home in zip(results, homes, strict=True):
            planned.append(self._whole(Op.COPY, home))
            planned[-1].source = self._describe(result)
        return Calls.of(planned)

    def _calls(self, launch: Launch) -> Iterator[Call]:
        if isinstance(launch, Fill):
            yield self._whole(Op.FILL, launch.target, launch.value)
            return
        if isinstance(launch, Map):
            yield from self._kernel_calls(launch)
        else:
            op = Op[launch.op.upper() if isinstance(launch, Reduce) else "SUM_AFTER" if launch.after else "SUM_BEFORE"]
            yield Call(op, source=self._describe(launch.source), target=self._describe(launch.target))
        if self.strip:
            yield from (self._whole(Op.SPREAD, b) for b in written(launch) if self._describe(b).width == 1)

    def _kernel_calls(self, launch: Map) -> Iterator[Call]:
        """One for each run of rows in which no view passes into the next strip, and the same lanes are in use."""
        width, height = on_mesh(launch.extent, self.cells)
        ends = {0, width}
        if self.strip:
            wraps = (-on_mesh(view.offset, self.cells)[0] % self.strip for view in launch.views)
            ends = {0, *(min(end, width) for end in (self.strip, width % self.strip, *wraps))}
        for start, stop in pairwise(sorted(ends) if height else ()):
            views, rows, columns = [self._view(view, start) for view in launch.views], stop - start, height
            if height == 1:  # the kernel's own loop is the cheaper one
                views, rows, columns = [(offset, 0, row_step) for offset, row_step, _ in views], 1, rows
            # Threads must stay further apart than two places that add to the same value.
            apart = 4 * columns if launch.kernel.accumulates and rows > 1 else 0
            yield Call(
                Op.KERNEL,
                is_shared=self._is_shared(rows * columns, max(apart, _UNITS_WORTH_SHARING)),
                kernel=self.kernels[launch.kernel],
                views=(c.View * len(views))(*[c.View(*fields) for fields in views]),
                slots=len(views),
                rows=rows,
                columns=columns,
                lanes=math.ceil((width - start) / self.strip) if self.strip else self.lanes,
            )

    def _view(self, view: View, first_row: int) -> tuple[int, int, int]:
        """The fields of the driver's `View`."""
        buffer, (x, y) = view.buffer, on_mesh(view.offset, self.cells)
        width, height = on_mesh(buffer.extent, self.cells)
        column = buffer.entries * self.lanes * buffer.dtype.itemsize
        row_step = column * height if width > 1 else 0
        # Past the end of a strip lie the first rows of the next, one lane on.
        lane, row = divmod(x + first_row, self.strip) if self.strip and row_step else (0, x + first_row)
        start = self.offsets[buffer] + row * row_step + y * column + lane * buffer.dtype.itemsize
        return start, row_step, column if height > 1 else 0

    def _whole(self, op: Op, buffer: Buffer, value: float = 0.0) -> Call:
        count = self._numbers(buffer)
        is_shared = op != Op.SPREAD and self._is_shared(count, 100 * _UNITS_WORTH_SHARING)
        return Call(op, is_shared, rows=1, columns=count, target=self._describe(buffer), value=value)

    def _transfer(self, op: Op, buffer: Buffer, tensor: int) -> Call:
        target = self._describe(buffer)
        return Call(op, self._is_shared(target.rows, 2), rows=target.rows, columns=1, target=target, tensor=tensor)

    def _is_shared(self, units: int, least_per_thread: int) -> bool:
        return self.team > 1 and units >= self.team * least_per_thread

    def _describe(self, buffer: Buffer) -> c.Buffer:
        width, height = on_mesh(buffer.extent, self.cells)
        rows = min(width, self.strip or width)
        return c.Buffer(self.offsets.get(buffer, 0), buffer.entries, width, height, rows, buffer.dtype.itemsize)

    def _numbers(self, buffer: Buffer) -> int:
        width, height = on_mesh(buffer.extent, self.cells)
        return min(width, self.strip or width) * height * buffer.entries * self.lanes

    def _bytes(self, buffer: Buffer) -> int:
        """With room behind it for a vector that starts at a later lane."""
        return _ALIGNMENT * (math.ceil(self._numbers(buffer) * buffer.dtype.itemsize / _ALIGNMENT) + 1)
