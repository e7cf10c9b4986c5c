"""A traced loop, run on a GPU: a Triton kernel for each map, and torch for the sums."""

import hashlib
import importlib.util
import linecache
import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdg.codegen.gpu.printer import triton_function
from torchdg.codegen.graph import GenerationError
from torchdg.codegen.program import (
    Adjoint,
    Buffer,
    Extent,
    Fill,
    Launch,
    Map,
    Program,
    Scan,
    Table,
    kernels_of,
    on_mesh,
    packed_tables,
    touched,
)

BLOCK = 128  # threads: the four warps below
OPTIONS = {"num_warps": 4, "enable_fp_fusion": True}  # one place for each thread

Memory = dict[Buffer, Tensor]
"""Each tensor is [entry, x, y, sample]."""


class TritonKernels:
    """The kernels of some programs. Triton builds each at its first launch, for the device in use, and stores it."""

    name = "Triton"

    def __init__(self, parts: Sequence[Program | Adjoint], dtype: torch.dtype) -> None:
        if importlib.util.find_spec("triton") is None:
            raise GenerationError("Triton is not installed: pip install triton")
        tables: dict[Table, int] = {}
        self.functions = {k: triton_function(k, tables) for part in parts for k in kernels_of(part.launches)}
        self.sources = list(dict.fromkeys(function.source for function in self.functions.values()))
        self.tables = packed_tables(list(tables))
        self._tables_by_device: dict[torch.device, Tensor] = {}

    def run(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> list[Tensor]:
        """From the constants and the state, the last state. With an adjoint and its seeds, the gradients."""
        device, samples = inputs[-1].device, inputs[-1].shape[-1]
        if device not in self._tables_by_device:
            self._tables_by_device[device] = torch.from_numpy(self.tables).to(device)
        launcher = _Launcher(self, self._tables_by_device[device], cells, samples)
        count = len(program.constants)
        constants: Memory = dict(zip(program.constants, inputs, strict=False))
        state, seeds = list(inputs[count : count + len(program.state)]), list(inputs[count + len(program.state) :])
        tape: list[Memory] = []
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            # Asking whether any sample still runs would stall the GPU. Those that do not are left as they are.
            for _ in range(iterations):
                memory = constants | dict(zip(program.state, state, strict=True))
                tape += [memory] if adjoint else []
                state = launcher.run(program.launches, memory, program.next_state)
            if adjoint is None:
                return state
            sums = {buffer: launcher.allocated(buffer).zero_() for buffer in adjoint.constant_gradients.values()}
            for memory in reversed(tape):
                memory = memory | sums | dict(zip(adjoint.seeds, seeds, strict=True))
                seeds = launcher.run(adjoint.launches, memory, adjoint.state_gradients)
            return [*seeds, *sums.values()]


class _Launcher:
    def __init__(self, kernels: TritonKernels, tables: Tensor, cells: Extent, samples: int) -> None:
        self.functions, self.tables, self.cells, self.samples = kernels.functions, tables, cells, samples

    def allocated(self, buffer: Buffer) -> Tensor:
        shape = (buffer.entries, *on_mesh(buffer.extent, self.cells), self.samples)
        return self.tables.new_empty(shape, dtype=buffer.dtype)

    def run(self, launches: Sequence[Launch], given: Memory, results: Sequence[Buffer]) -> list[Tensor]:
        memory = dict(given)
        last_use = {buffer: index for index, launch in enumerate(launches) for buffer in touched(launch)}
        for index, launch in enumerate(launches):
            buffers = set(touched(launch))
            memory |= {buffer: self.allocated(buffer) for buffer in buffers - memory.keys()}
            self._launch(launch, memory)
            for buffer in buffers.difference(results):
                if last_use[buffer] == index:
                    del memory[buffer]
        return [memory[buffer] for buffer in results]

    def _launch(self, launch: Launch, memory: Memory) -> None:
        if isinstance(launch, Map):
            self._map(launch, memory)
            return
        target = memory[launch.target]
        if isinstance(launch, Fill):
            target.fill_(launch.value)
            return
        source = memory[launch.source]
        if isinstance(launch, Scan):
            target += (source.flip(1).cumsum(1).flip(1) if launch.after else source.cumsum(1)) - source
        elif launch.op == "add":
            target += source.sum_to_size(target.shape)
        else:
            torch.maximum(target, source.amax(dim=(1, 2), keepdim=True), out=target)

    def _map(self, launch: Map, memory: Memory) -> None:
        (width, height), function = on_mesh(launch.extent, self.cells), self.functions[launch.kernel]
        if not width * height:
            return
        arguments: list[Tensor | int] = []
        for buffer, offset in (launch.views[slot] for slot in function.slots):
            tensor, (x, y) = memory[buffer], on_mesh(offset, self.cells)
            strides = [stride * (size > 1) for size, stride in zip(tensor.shape, tensor.stride(), strict=True)]
            arguments += [tensor[:, x:, y:], *strides]
        grid = (math.ceil(width * height * self.samples / BLOCK),)
        try:
            jitted(function.source)[grid](
                *arguments, self.tables, width * height, height, self.samples, BLOCK=BLOCK, **OPTIONS
            )
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton's errors have no common type
            cause = str(error).strip().rpartition("\n")[2]
            raise GenerationError(f"Triton failed: {type(error).__name__}: {cause:.200}") from error


@cache
def jitted(source: str) -> Any:
    """Triton reads a function's source through `inspect`, which finds it in the line cache."""
    text = (Path(__file__).parent / "prelude.py").read_text(encoding="utf-8") + "\n\n" + source
    name = f"torchdg_kernel_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"__name__": name}
    exec(compile(text, name, "exec"), namespace)
    return namespace["kernel"]
