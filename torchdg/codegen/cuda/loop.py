"""A traced loop, run on a GPU."""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

import torch
from torch import Tensor

from torchdg.codegen.building import functions
from torchdg.codegen.cuda.compiler import Function, Nvrtc
from torchdg.codegen.cuda.driver import BLOCK, Graph
from torchdg.codegen.cuda.planning import SPAN, Plan, Sizes
from torchdg.codegen.printer import lines_of, source_files
from torchdg.codegen.program import Adjoint, Buffer, Extent, Kernel, Program, Table, kernels_of, packed_tables

_SIZES = f"#define BLOCK {BLOCK}\n#define SPAN {SPAN}\n"
# By name, the parameters of each function of primitives.cu, and its arguments.
_TYPED = {
    "add": ("PASS", "PASSED"),
    "maximum": ("PASS", "PASSED"),
    "scan": ("PASS, u32 after, i64 carries", "PASSED, after, carries"),
    "fill": ("i64 target, f64 value", "target, value"),
}
_PRIMITIVES = {
    **{f"{name}<{kind}>": call for name, call in _TYPED.items() for kind in ("f32", "f64")},
    "count": ("i64 taken, i64 change", "taken, change"),
    "copy": ("i64 source, i64 target, i64 taken, u32 from, u32 to", "threads, source, target, taken, from, to"),
}


class CudaKernels:
    """The kernels of some programs. Building starts at once, in the background, and needs no GPU."""

    name, suffix = "CUDA", ".cu"

    def __init__(self, parts: Sequence[Program | Adjoint], dtype: torch.dtype, architecture: int) -> None:
        tables: dict[Table, int] = {}
        self.sources = {kernel: _definition(kernel, tables) for part in parts for kernel in kernels_of(part.launches)}
        self.tables = packed_tables(list(tables))
        self.prelude = _SIZES + source_files("cuda/scalars.h", "tables.h", "cuda/primitives.cu")
        primitives = {
            name: f"KERNEL({parameters}) {{ if (THREAD < threads) {name}(arena, {arguments}); }}"
            for name, (parameters, arguments) in _PRIMITIVES.items()
        }
        self._functions: dict[Kernel | str, Future[Function]] = {}
        for definitions in (self.sources, primitives):  # apart, so that two cores can build even a small scheme
            built = functions(Nvrtc(architecture), self.prelude, list(definitions.values()))
            self._functions.update(zip(definitions, built, strict=True))
        self._arena: _Arena | None = None
        self._in_use = threading.Lock()  # threads that share a solver share its arena

    def resources(self, kernel: Kernel) -> tuple[int | None, int | None]:
        function = self._functions[kernel].result()
        return function.registers, function.spilled_bytes

    def taped_steps(self, values: int) -> int:
        """The tape holds all the samples, so no longer one is asked for."""
        return 1

    def run(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> list[Tensor]:
        """Asking whether any sample still runs would stall the GPU. Those that do not are left as they are."""
        with self._in_use:
            arena = self._arena_for(program, adjoint, inputs, cells, iterations)
            sums = list(adjoint.constant_gradients.values()) if adjoint else []
            arena.write([*program.constants, *program.state, *(adjoint.seeds if adjoint else ())], inputs)
            for tensor in arena.views([arena.plan.taken, *sums]):
                tensor.zero_()
            for graph in arena.graphs:
                graph.replay(iterations)
            return [tensor.clone() for tensor in arena.views([*adjoint.seeds, *sums] if adjoint else program.state)]

    def release(self) -> None:
        self._arena = None  # one that is in use lasts until its call ends

    def _arena_for(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> "_Arena":
        device, samples = inputs[-1].device, inputs[-1].shape[-1]
        pairs = zip(program.constants, inputs, strict=False)
        shared = frozenset(buffer for buffer, tensor in pairs if is_shared(tensor))
        sizes = Sizes(cells, samples, shared, len(self.tables), iterations if adjoint else 0)
        # The stream matters because torch's allocator may hand out again what another stream still uses.
        key = (id(program), id(adjoint), sizes._replace(tape=0), device, torch.cuda.current_stream(device).cuda_stream)
        arena = self._arena
        if arena is None or arena.key != key or arena.tape < sizes.tape:
            arena = self._arena = None  # first, to make room
            plan = Plan(program, adjoint, {kernel: built.result() for kernel, built in self._functions.items()}, sizes)
            arena = _Arena(plan, key, sizes.tape, device)
            arena.write([plan.tables], [torch.from_numpy(self.tables).view(-1, 1, 1, 1)])
            self._arena = arena
        return arena


class _Arena:
    """The memory of a plan, and its graphs. They serve each segment that has the same `key`."""

    def __init__(self, plan: Plan, key: object, tape: int, device: torch.device) -> None:
        self.plan, self.key, self.tape = plan, key, tape
        with torch.inference_mode(False):  # it may be written to in either mode
            self._memory = torch.empty(plan.layout.size, dtype=torch.uint8, device=device)
        self.graphs = [Graph(calls, self._memory) for calls in (plan.forward, plan.backward) if calls]

    def views(self, buffers: Sequence[Buffer]) -> Iterator[Tensor]:
        for buffer in buffers:
            start, shape = self.plan.layout.offsets[buffer], self.plan.shape(buffer)
            yield self._memory[start : start + math.prod(shape) * buffer.dtype.itemsize].view(buffer.dtype).view(shape)

    def write(self, buffers: Sequence[Buffer], tensors: Sequence[Tensor]) -> None:
        """A constant that no kernel reads has no place."""
        given = {b: tensor for b, tensor in zip(buffers, tensors, strict=True) if b in self.plan.layout.offsets}
        for view, tensor in zip(self.views(list(given)), given.values(), strict=True):
            view.copy_((tensor.unsqueeze(2) if tensor.ndim == 3 else tensor).detach()[..., : view.shape[-1]])


def is_shared(tensor: Tensor) -> bool:
    """Whether all the samples have the same numbers, which the arena then holds once."""
    return tensor.shape[-1] == 1 or not tensor.stride(-1)


def _definition(kernel: Kernel, tables: dict[Table, int]) -> str:
    lines, slots = [], set[int]()
    for text, _, access in lines_of(kernel, tables):
        if access and access.slot not in slots:
            slots.add(access.slot)
            lines.append(f"SLOT({access.type}, {access.slot});")
        lines.append(text)
    return "\n".join([f"MAP({max(slots) + 1}) {{", "PLACE;", *lines, "}"])
