"""Where a program's buffers lie in the arena, and the calls of the driver that carry out its launches."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch

from torchdg.codegen.arena import Layout
from torchdg.codegen.cpu import calls as c
from torchdg.codegen.cpu.calls import FAR, Call, Calls, Job, Op
from torchdg.codegen.printer import accesses_of
from torchdg.codegen.program import (
    EVERYWHERE,
    ActiveSet,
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
    corner_of,
    halos,
    kernels_of,
    on_mesh,
    touched,
    written,
)

# These values are empirical. Judge a change to one by the benchmarks of docs/speed.md.
_VECTORS_WORTH_A_THREAD = 1000  # cells, in vectors, of a mesh that threads share
_UNITS_WORTH_SHARING = 64  # for each thread, in one call
_TEAM_COST = 1.1  # for waiting on each other
_ALIGNMENT = 128
_SUMS = {"add": Op.ADD, "maximum": Op.LARGEST, "before": Op.SUM_BEFORE, "after": Op.SUM_AFTER}


class Arrangement(NamedTuple):
    """`strip` is the width of one lane's part of the mesh, or 0 where lanes are samples.

    A `team` of threads works on one sample together. Where work may be skipped, the lanes are `adjacent` cells in
    place of strips, so that a whole vector is likely to have none.
    """

    cells: Extent
    lanes: int
    strip: int
    team: int
    adjacent: bool = False


def arrange(cells: Extent, samples: int, lanes: int, threads: int, is_confined: bool = False) -> Arrangement:
    """The one in which the busiest thread has the fewest rows to work through."""
    strip = math.ceil((cells[0] + 1) / lanes)
    team = max(1, min(threads, strip * cells[1] // _VECTORS_WORTH_A_THREAD))
    choices = [(math.ceil(samples / lanes / threads) * cells[0], Arrangement(cells, lanes, 0, 1))]
    if cells[0] >= lanes:
        rows = strip + 1  # the boundaries take one more
        choices.append((math.ceil(samples / threads) * rows, Arrangement(cells, lanes, strip, 1, is_confined)))
        together = Arrangement(cells, lanes, strip, team, is_confined)
        choices.append((math.ceil(_TEAM_COST * samples * rows / team), together))
    return min(choices)[1]


def straddling_slots(programs: Iterable[Program]) -> dict[Kernel, set[int]]:
    """Those that are read at another x than is written. With adjacent lanes, their vectors straddle two rows."""
    found: dict[Kernel, set[int]] = defaultdict(set)
    for launch in (launch for program in programs for launch in program.launches if isinstance(launch, Map)):
        for slot, (buffer, (x, _)) in enumerate(launch.views):
            if buffer.extent[0] > 1 and x != corner_of(launch)[0]:
                found[launch.kernel].add(slot)
    return found


def _entries_read(constants: Iterable[Buffer], launches: Sequence[Launch]) -> dict[Buffer, list[range]]:
    """Of each constant, in runs."""
    read: dict[Buffer, set[int]] = defaultdict(set)
    accesses = {kernel: accesses_of(kernel) for kernel in kernels_of(launches)}
    for launch in launches:
        if isinstance(launch, Map):
            for _, slot, entry in accesses[launch.kernel]:
                read[launch.views[slot].buffer].add(entry)
        else:
            for buffer in touched(launch):
                read[buffer].update(range(buffer.entries))
    runs = {}
    for buffer in constants:
        edges = sorted(read[buffer] ^ {entry + 1 for entry in read[buffer]})
        runs[buffer] = list(map(range, edges[::2], edges[1::2]))
    return runs


class Plan:
    """A job that lacks only its tensors. Those are `transferred`: positions in the `inputs` and then the `outputs`."""

    def __init__(
        self, program: Program, adjoint: Adjoint | None, kernels: Mapping[Kernel, int], arrangement: Arrangement
    ) -> None:
        self.cells, self.lanes, self.strip, self.team, self.adjacent = arrangement
        self.kernels, self.layout = kernels, Layout(self._bytes)
        self.offsets = self.layout.offsets
        self.inputs, self.outputs = [*program.constants, *program.state], list(program.state)
        self.transferred: dict[int, int] = {}
        self.layout.reserve(program.state)
        lane_x, row_x = (1, self.lanes) if self.adjacent else (self.strip, 1)
        self.job = Job(lanes=self.lanes, lane_x=lane_x, row_x=row_x, team=self.team, state_bytes=self.layout.size)
        used = {buffer for launch in program.launches for buffer in touched(launch)}
        self.layout.reserve([*filter(used.__contains__, program.constants), *program.next_state, program.running])
        self.job.running = self.offsets[program.running]
        by_launch = None if adjoint else halos(program)
        if program.active is not None:
            self._keep_distances(program.active, is_used=by_launch is not None)
        # The lanes of a straddling vector that are not in use may lie a row outside the arena.
        self.margin = 2 * max(map(self._row_bytes, used)) * self.adjacent
        zeros: list[Call] = []
        if adjoint is not None:
            sums = list(adjoint.constant_gradients.values())
            self.inputs += adjoint.seeds
            self.outputs = [*adjoint.seeds, *sums]
            self.layout.reserve([*self.outputs, *adjoint.state_gradients])
            zeros = [self._whole(Op.FILL, buffer) for buffer in sums]
        read = _entries_read(program.constants, [*program.launches, *(adjoint.launches if adjoint else ())])
        reads = [
            self._transfer(Op.READ, buffer, index, entries)
            for index, buffer in enumerate(self.inputs)
            for entries in read.get(buffer, [range(buffer.entries)])
        ]
        writes = [
            self._transfer(Op.WRITE, b, i, range(b.entries)) for i, b in enumerate(self.outputs, len(self.inputs))
        ]
        self.job.enter, self.job.leave = Calls.of([*reads, *zeros]), Calls.of(writes)
        self.job.body = self._body(program.launches, program.next_state, program.state, by_launch)
        if adjoint is not None:
            self.job.body_back = self._body(adjoint.launches, adjoint.state_gradients, adjoint.seeds, None)
            self.job.tape = self.layout.size

    def _keep_distances(self, active: ActiveSet, *, is_used: bool) -> None:
        self.layout.reserve([active.flags])
        if is_used and active.reach < FAR:
            self.job.active, self.job.reach = self._describe(active.flags), active.reach
            size = 2 * (self.job.active.rows + 3) * (self.cells[1] + 3)
            self.layout.reserve([distances := Buffer(math.ceil(size / self.lanes), EVERYWHERE, torch.uint8)])
            self.job.distances = self.offsets[distances]

    def _body(
        self, launches: Sequence[Launch], results: Sequence[Buffer], homes: Sequence[Buffer], halos: list[int] | None
    ) -> Calls:
        pairs = zip(self.layout.placed(launches), halos or [FAR] * len(launches), strict=True)
        planned = [call for launch, halo in pairs for call in self._calls(launch, halo)]
        return Calls.of([*planned, *map(self._copy, results, homes)])

    def _calls(self, launch: Launch, halo: int) -> Iterator[Call]:
        if isinstance(launch, Fill):
            yield self._whole(Op.FILL, launch.target, launch.value)
            return
        if isinstance(launch, Map):
            yield from self._kernel_calls(launch, FAR if written(launch)[0].extent == EVERYWHERE else halo)
        else:
            name = launch.op if isinstance(launch, Reduce) else "after" if launch.after else "before"
            yield Call(_SUMS[name], source=self._describe(launch.source), target=self._describe(launch.target))
        if self.strip:
            yield from (self._whole(Op.SPREAD, b) for b in written(launch) if self._describe(b).width == 1)

    def _kernel_calls(self, launch: Map, halo: int) -> Iterator[Call]:
        height, (left, bottom) = on_mesh(launch.extent, self.cells)[1], on_mesh(corner_of(launch), self.cells)
        for x, rows, lanes in self._runs(launch) if height else ():
            views, columns = [self._view(view, x) for view in launch.views], height
            if height == 1 and halo == FAR:  # the kernel's own loop is the cheaper one
                views, rows, columns = [c.View(v.offset, 0, v.row_step, v.near_lanes, v.far) for v in views], 1, rows
            # Threads must stay further apart than two places that add to the same value.
            apart = 4 * columns if launch.kernel.accumulates and rows > 1 else 0
            yield Call(
                Op.KERNEL,
                is_shared=self._is_shared(rows * columns, max(apart, _UNITS_WORTH_SHARING)),
                kernel=self.kernels[launch.kernel],
                views=(c.View * len(views))(*views),
                slots=len(views),
                rows=rows,
                columns=columns,
                first_lane=lanes.start,
                lanes=lanes.stop,
                row=(left + x) // self.job.row_x,
                column=bottom,
                halo=halo,
            )

    def _runs(self, launch: Map) -> Iterator[tuple[int, int, range]]:
        """Runs of rows that one call can take: the first lane's x in the launch, the rows, and the lanes in use."""
        width, lanes, strip = on_mesh(launch.extent, self.cells)[0], self.lanes, self.strip
        if not width:
            return
        if not strip:
            yield 0, width, range(lanes)
        elif self.adjacent:  # a row that the launch covers in part has a call of its own
            first = -(on_mesh(corner_of(launch), self.cells)[0] % lanes)
            whole, stop = first + (width - first) // lanes * lanes, width + (first - width) % lanes
            for start, end in pairwise(sorted({first, first % lanes, whole, stop})):
                yield start, (end - start) // lanes, range(max(0, -start), min(lanes, width - start))
        else:  # in one run, no view passes into the next strip
            wraps = (-on_mesh(view.offset, self.cells)[0] % strip for view in launch.views)
            for start, end in pairwise(sorted({0, *(min(end, width) for end in (strip, width % strip, *wraps))})):
                yield start, end - start, range(math.ceil((width - start) / strip))

    def _view(self, view: View, first_x: int) -> c.View:
        buffer, (x, y) = view.buffer, on_mesh(view.offset, self.cells)
        (width, height), item = on_mesh(buffer.extent, self.cells), buffer.dtype.itemsize
        column, row_step = buffer.entries * self.lanes * item, self._row_bytes(buffer) * (width > 1)
        row, lane = x + first_x, 0
        if self.adjacent and row_step:
            row, lane = divmod(row, self.lanes)
        elif self.strip and row_step:  # past the end of a strip lie the first rows of the next, one lane on
            lane, row = divmod(row, self.strip)
        start = self.offsets[buffer] + row * row_step + y * column + lane * item
        across = (self.lanes - lane, row_step - self.lanes * item) if self.adjacent and lane else (self.lanes, 0)
        return c.View(start, row_step, column if height > 1 else 0, *across)

    def _copy(self, source: Buffer, target: Buffer) -> Call:
        shape, views = self._describe(target), [self._view(View(buffer), 0) for buffer in (target, source)]
        rows, columns, halo = shape.rows, shape.height, 0
        if not self.job.distances or target.extent == EVERYWHERE:
            rows, columns, halo = 1, rows * columns, FAR
            views = [c.View(view.offset, 0, self._row_bytes(target) // shape.height) for view in views]
        is_shared = self._is_shared(self._numbers(target), 100 * _UNITS_WORTH_SHARING)
        return Call(Op.COPY, is_shared, views=(c.View * 2)(*views), slots=2, rows=rows, columns=columns, halo=halo)

    def _whole(self, op: Op, buffer: Buffer, value: float = 0.0) -> Call:
        count = self._numbers(buffer)
        is_shared = op != Op.SPREAD and self._is_shared(count, 100 * _UNITS_WORTH_SHARING)
        return Call(op, is_shared, rows=1, columns=count, target=self._describe(buffer), value=value)

    def _transfer(self, op: Op, buffer: Buffer, position: int, entries: range) -> Call:
        target, tensor = self._describe(buffer), self.transferred.setdefault(position, len(self.transferred))
        return Call(
            op, self._is_shared(target.rows, 2), rows=target.rows, columns=1, target=target, tensor=tensor,
            first_entry=entries.start, stop_entry=entries.stop,
        )  # fmt: skip

    def _is_shared(self, units: int, least_per_thread: int) -> bool:
        return self.team > 1 and units >= self.team * least_per_thread

    def _describe(self, buffer: Buffer) -> c.Buffer:
        width, height = on_mesh(buffer.extent, self.cells)
        rows = math.ceil(width / self.lanes) if self.adjacent else min(width, self.strip or width)
        return c.Buffer(self.offsets.get(buffer, 0), buffer.entries, width, height, rows, buffer.dtype.itemsize)

    def _numbers(self, buffer: Buffer) -> int:
        return self._describe(buffer).rows * self._row_bytes(buffer) // buffer.dtype.itemsize

    def _row_bytes(self, buffer: Buffer) -> int:
        return on_mesh(buffer.extent, self.cells)[1] * buffer.entries * self.lanes * buffer.dtype.itemsize

    def _bytes(self, buffer: Buffer) -> int:
        """With room behind it for a vector that starts at a later lane."""
        return _ALIGNMENT * (math.ceil(self._numbers(buffer) * buffer.dtype.itemsize / _ALIGNMENT) + 1)
