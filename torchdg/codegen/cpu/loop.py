"""A traced loop, run on the CPU."""

import ctypes
import math
from collections.abc import Collection, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchdg.codegen.building import functions
from torchdg.codegen.cpu import calls
from torchdg.codegen.cpu.compiler import CCompiler, vector_bytes
from torchdg.codegen.cpu.planning import Arrangement, Plan, arrange, straddling_slots
from torchdg.codegen.cpu.threads import on_threads
from torchdg.codegen.printer import accesses_of, lines_of, source_files
from torchdg.codegen.program import (
    Adjoint,
    Buffer,
    Extent,
    Kernel,
    Program,
    Table,
    halos,
    kernels_of,
    on_mesh,
    packed_tables,
    touched,
)

_SIGNATURE = (
    "void EXPORTED(char *const *starts, const View *views, i64 count, i64 first_lane, i64 lanes, const double *tables)"
)
_VALUES_TAPED = 32_000  # so many states of one sample stay in the cache; empirical
_PAGE, _CACHE_LINE = 4096, 64
_BRIEF_JOB = 10e6  # bytes of the arena, times samples and steps: some milliseconds
_LARGE_ARENA = 50e6  # bytes: empirical
_Work = ctypes.CFUNCTYPE(None, ctypes.POINTER(calls.Job), ctypes.c_void_p, ctypes.c_int64)


class CKernels:
    """The kernels of some programs. Building starts at once, in the background."""

    name, suffix = "C", ".c"

    def __init__(self, parts: Sequence[Program | Adjoint], dtype: torch.dtype) -> None:
        self.lanes = lanes_of(dtype)
        tables: dict[Table, int] = {}
        launches = [launch for part in parts for launch in part.launches]
        # A block of a 2D mesh does not fit the caches, and reads too many streams for the processor to follow.
        is_2d = any(buffer.extent[1] > 1 for launch in launches for buffer in touched(launch))
        self._confined = {id(part): part for part in parts if isinstance(part, Program) and halos(part)}
        across = straddling_slots(self._confined.values())
        self.sources = {
            k: definition(k, tables, across[k], prefetch=is_2d * _CACHE_LINE // vector_bytes())
            for k in kernels_of(launches)
        }
        self.tables = packed_tables(list(tables))
        self.prelude = prelude(dtype)
        (self._driver,) = functions(CCompiler(), self.prelude, [source_files("cpu/driver.c")])
        built = functions(CCompiler(), self.prelude, list(self.sources.values()))
        self._addresses = dict(zip(self.sources, built, strict=True))
        self._plans: dict[tuple[int, int, Arrangement], Plan] = {}

    def resources(self, kernel: Kernel) -> tuple[None, None]:
        self._addresses[kernel].result()
        return None, None

    def taped_steps(self, values: int) -> int:
        return _VALUES_TAPED // values

    def run(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> list[Tensor]:
        samples, threads = inputs[-1].shape[-1], torch.get_num_threads()
        is_confined = adjoint is None and id(program) in self._confined
        plan = self._plan(program, adjoint, arrange(cells, samples, self.lanes, threads, is_confined))
        outputs = [_allocated(buffer, cells, samples) for buffer in plan.outputs]
        tensors = (*inputs, *outputs)
        described = np.array([_describe(tensors[index]) for index in plan.transferred], dtype=np.int64)
        job = calls.Job.from_buffer_copy(plan.job)
        job.tensors, job.tables = described.ctypes.data, self.tables.ctypes.data
        job.samples, job.iterations = samples, iterations
        size = plan.layout.size + (iterations * job.state_bytes if adjoint else 0)
        if plan.team > 1:
            workers = list(enumerate([_arena(size, plan)] * plan.team))
        else:
            blocks = samples if plan.strip else math.ceil(samples / self.lanes)
            workers = [(0, _arena(size, plan)) for _ in range(min(threads, blocks))]
        job.memory = self, inputs, outputs, described, workers
        work, is_brief = _Work(self._driver.result()), size * samples * iterations < _BRIEF_JOB
        try:
            on_threads([partial(work, job, arena.ctypes.data, rank) for rank, arena in workers], is_brief=is_brief)
        finally:
            job.is_cancelled = 1
        del job.memory  # an idle thread may hold the job a moment longer
        return outputs

    def release(self) -> None:
        """An arena lasts for one call."""

    def _plan(self, program: Program, adjoint: Adjoint | None, arrangement: Arrangement) -> Plan:
        key = (id(program), id(adjoint), arrangement)
        if key not in self._plans:
            addresses = {kernel: address.result() for kernel, address in self._addresses.items()}
            self._plans[key] = Plan(program, adjoint, addresses, arrangement)
        return self._plans[key]


def lanes_of(dtype: torch.dtype) -> int:
    return vector_bytes() // dtype.itemsize


def prelude(dtype: torch.dtype) -> str:
    sizes = f"#define VECTOR_BYTES {vector_bytes()}\n#define WORKING_BYTES {dtype.itemsize}\n"
    return sizes + source_files("cpu/vectors.h", "tables.h")


def definition(kernel: Kernel, tables: dict[Table, int], across: Collection[int], *, prefetch: int) -> str:
    """A loop over one or more places in a row. It may prefetch the next place's entries, at intervals."""
    lines, slots = lines_of(kernel, tables), sorted({access.slot for access in accesses_of(kernel)})
    pointers = [f"char *p{slot} = starts[{slot}]; i64 step{slot} = views[{slot}].column_step;" for slot in slots]
    for slot in sorted(across):
        pointers += [f"mask near{slot} = FIRST_LANES(views[{slot}].near_lanes); i64 far{slot} = views[{slot}].far;"]
    before_loop, in_loop = [text for text, varies, _ in lines if not varies], []
    for text, varies, access in lines:
        if varies:
            text = text.replace("LOAD(", "LOAD_ACROSS(") if access and access.slot in across else text
            in_loop += [f"PREFETCH({access});", text] if access and prefetch and not access.entry % prefetch else [text]
    advance = "".join(f", p{slot} += step{slot}" for slot in slots if slot not in kernel.uniform)
    loop = ["do {", *in_loop, f"}} while (--count{advance}, count);"]
    live = "mask live = FIRST_LANES(lanes) & NOT(FIRST_LANES(first_lane));"
    return "\n".join([f"{_SIGNATURE} {{", live, *pointers, *before_loop, *loop, "}"])


def _allocated(buffer: Buffer, cells: Extent, samples: int) -> Tensor:
    return torch.empty(buffer.entries, *on_mesh(buffer.extent, cells), samples, dtype=buffer.dtype, device="cpu")


def _describe(tensor: Tensor) -> tuple[int, ...]:
    """A tensor [entry, *cell, sample] or [sample] as the driver's `Tensor`."""
    return tensor.data_ptr(), *_byte_steps(tensor.shape, tensor.stride(), tensor.itemsize)


@lru_cache(1024)
def _byte_steps(shape: Sequence[int], strides: Sequence[int], item: int) -> list[int]:
    *steps, last = (step * item * (size > 1) for size, step in zip(shape, strides, strict=True))
    return [*steps, *[0] * (3 - len(steps)), last]


def _arena(size: int, plan: Plan) -> np.ndarray:
    # A large one is mapped afresh, so glibc should first give back the heap that assembly has freed.
    if size > _LARGE_ARENA and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    # Strips compute on spare lanes that nothing writes. Old bytes there could be subnormal numbers, which are slow.
    memory = (np.zeros if plan.strip else np.empty)(size + _PAGE + 2 * plan.margin, dtype=np.uint8)[plan.margin :]
    return memory[-memory.ctypes.data % _PAGE :]
