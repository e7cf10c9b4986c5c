"""A traced loop, run on the CPU."""

import ctypes
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdg.codegen.cpu import calls
from torchdg.codegen.cpu.compiler import functions, vector_bytes
from torchdg.codegen.cpu.planning import Arrangement, Plan, arrange
from torchdg.codegen.cpu.printer import SIGNATURE, function_body
from torchdg.codegen.program import Adjoint, Buffer, Extent, Program, Table, kernels_of, on_mesh, packed_tables, touched

_PAGE = 4096
_LARGE_ARENA = 50e6  # bytes: empirical
_Work = ctypes.CFUNCTYPE(None, ctypes.POINTER(calls.Job), ctypes.c_void_p, ctypes.c_int64)


@cache
def _own_file(name: str) -> str:
    return (Path(__file__).parent / name).read_text(encoding="utf-8")


class CKernels:
    """The kernels of some programs. Building starts at once, in the background."""

    name = "C"

    def __init__(self, parts: Sequence[Program | Adjoint], dtype: torch.dtype) -> None:
        self.lanes = vector_bytes() // dtype.itemsize
        tables: dict[Table, int] = {}
        launches = [launch for part in parts for launch in part.launches]
        # A block of a 2D mesh does not fit the caches, and reads too many streams for the processor to follow.
        is_2d = any(buffer.extent[1] > 1 for launch in launches for buffer in touched(launch))
        kernels = kernels_of(launches)
        self.sources = [f"void EXPORTED{SIGNATURE} {function_body(k, tables, prefetch=is_2d)}" for k in kernels]
        self.tables = packed_tables(list(tables))
        sizes = f"#define VECTOR_BYTES {vector_bytes()}\n#define WORKING_BYTES {dtype.itemsize}\n"
        (self._driver,) = functions("", [_own_file("driver.c")])
        self._addresses = dict(zip(kernels, functions(sizes + _own_file("vectors.h"), self.sources), strict=True))
        self._plans: dict[tuple[int, int, Arrangement], Plan] = {}

    def run(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> list[Tensor]:
        """From the constants and the state, the last state. With an adjoint and its seeds, the gradients."""
        samples, threads = inputs[-1].shape[-1], torch.get_num_threads()
        plan = self._plan(program, adjoint, arrange(cells, samples, self.lanes, threads))
        outputs = [_allocated(buffer, cells, samples) for buffer in plan.outputs]
        described = [_describe(tensor) for tensor in (*inputs, *outputs)]
        job = calls.Job.from_buffer_copy(plan.job)
        job.tensors, job.tables = (calls.Tensor * len(described))(*described), self.tables.ctypes.data
        job.samples, job.iterations = samples, iterations
        size = plan.size + (iterations * job.state_bytes if adjoint else 0)
        if plan.team > 1:
            arena = _arena(size, plan)
            self._work(job, [(arena, rank) for rank in range(plan.team)])
        else:
            blocks = samples if plan.strip else math.ceil(samples / self.lanes)
            self._work(job, [(_arena(size, plan), 0) for _ in range(min(threads, blocks))])
        return outputs

    def _plan(self, program: Program, adjoint: Adjoint | None, arrangement: Arrangement) -> Plan:
        key = (id(program), id(adjoint), arrangement)
        if key not in self._plans:
            addresses = {kernel: address.result() for kernel, address in self._addresses.items()}
            self._plans[key] = Plan(program, adjoint, addresses, arrangement)
        return self._plans[key]

    def _work(self, job: calls.Job, workers: Sequence[tuple[np.ndarray, int]]) -> None:
        """This thread only waits, so that Ctrl-C reaches it."""
        work = _Work(self._driver.result())
        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                for result in [pool.submit(work, job, arena.ctypes.data, rank) for arena, rank in workers]:
                    result.result()
            finally:
                job.is_cancelled = 1


def _allocated(buffer: Buffer, cells: Extent, samples: int) -> Tensor:
    return torch.empty(buffer.entries, *on_mesh(buffer.extent, cells), samples, dtype=buffer.dtype, device="cpu")


def _describe(tensor: Tensor) -> calls.Tensor:
    """Of a tensor [entry, x, y, sample]."""
    steps = [step * tensor.itemsize * (size > 1) for size, step in zip(tensor.shape, tensor.stride(), strict=True)]
    return calls.Tensor(tensor.data_ptr(), *steps)


def _arena(size: int, plan: Plan) -> np.ndarray:
    # A large one is mapped afresh, so glibc should first give back the heap that assembly has freed.
    if size > _LARGE_ARENA and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    # Strips compute on spare lanes that nothing writes. Old bytes there could be subnormal numbers, which are slow.
    memory = (np.zeros if plan.strip else np.empty)(size + _PAGE, dtype=np.uint8)
    return memory[-memory.ctypes.data % _PAGE :]
