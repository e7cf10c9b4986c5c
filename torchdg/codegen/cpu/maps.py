"""A function that acts on each place of each sample alone, fused into kernels that work on torch's own tensors."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdg._utils.trees import map_tensors, tensors_of, with_tensors
from torchdg.codegen.building import functions
from torchdg.codegen.cpu import calls
from torchdg.codegen.cpu.compiler import CCompiler
from torchdg.codegen.cpu.loop import definition, lanes_of, prelude
from torchdg.codegen.cpu.threads import on_threads
from torchdg.codegen.fingerprint import fingerprint
from torchdg.codegen.graph import GenerationError
from torchdg.codegen.printer import listing_of, source_files
from torchdg.codegen.program import Buffer, Map, Program, kernels_of, written
from torchdg.codegen.traces import cached_programs
from torchdg.codegen.tracing import trace_map, varying_axes

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

_MOST_TERMS = 3000  # operations and constants. A network with more weights runs as fast on matrix products; empirical
_MOST_NODES = 5 * _MOST_TERMS
_PLACE_AXES = 3
_VALUES_WORTH_A_THREAD = 50_000
_Work = ctypes.CFUNCTYPE(None, ctypes.POINTER(calls.MapJob))


class GeneratedMap(Generic[Arguments, Result]):
    """Of float64 tensors [entry, *place, sample] or [sample]. It serves any that broadcast along the same axes.

    It raises a `GenerationError` if there can be no kernel, or none that is faster than torch.
    """

    def __init__(self, function: Callable[[Arguments], Result], arguments: Arguments) -> None:
        one, results = map_tensors(_first_place, arguments), list[Result]()
        form = [*(x.shape for x in tensors_of(one)), *(sorted(varying_axes(x)) for x in tensors_of(arguments))]

        def probe() -> Result:
            results.append(function(one))
            return results[0]

        try:
            found = fingerprint(probe, tensors_of(one), (), _MOST_TERMS)
            if found.has_weights and torch.is_grad_enabled():
                raise GenerationError("it has weights that need a gradient")
            (self._program,) = cached_programs(f"map {found.operations} {form}", partial(_traced, function, arguments))
        except Exception as error:  # whatever it did to one place, or to a symbolic tensor, it may work on all
            raise GenerationError(str(error)) from error
        self._result, self._axes = results[0], max(tensor.ndim for tensor in tensors_of(arguments))
        kernels, header = kernels_of(self._program.launches), prelude(torch.float64) + source_files("cpu/strided.h")
        sources = [source_files("cpu/maps.c"), *(definition(kernel, {}, (), prefetch=1) for kernel in kernels)]
        self._driver, *built = functions(CCompiler(), header, sources)
        self._kernels, self._lanes = dict(zip(kernels, built, strict=True)), lanes_of(torch.float64)

    def __call__(self, arguments: Arguments) -> Result:
        given = (tensor[(None,) * (self._axes - tensor.ndim)] for tensor in tensors_of(arguments))
        tensors = dict(zip(self._program.constants, given, strict=True))
        for launch in self._program.launches:
            assert isinstance(launch, Map)
            tensors |= self._launch(launch, tensors)
        return with_tensors(self._result, [tensors[buffer] for buffer in self._program.next_state])

    def _launch(self, launch: Map, known: dict[Buffer, Tensor]) -> dict[Buffer, Tensor]:
        tensors = {buffer: known[buffer] for buffer, _ in launch.views if buffer in known}
        shape = layout = np.broadcast_shapes((1,) * (self._axes - 1), *(x.shape[1:] for x in tensors.values()))
        if shape[-1] < self._lanes:  # then the places fill the lanes; and are repeated, if there are too few of them
            copies = math.ceil(self._lanes / math.prod(shape))
            tensors = {b: x.expand(-1, *shape).flatten(1).repeat(1, copies) for b, x in tensors.items()}
            layout = (copies * math.prod(shape),)
        results = {b: torch.empty(b.entries, *layout, dtype=b.dtype, device="cpu") for b in written(launch)}
        self._run(launch, [(tensors | results)[buffer] for buffer, _ in launch.views], layout)
        if layout is shape:
            return results
        return {buffer: result[:, : math.prod(shape)].unflatten(1, shape) for buffer, result in results.items()}

    def _run(self, launch: Map, slots: Sequence[Tensor], shape: Sequence[int]) -> None:
        lanes, unused = self._lanes, [0] * (_PLACE_AXES + 1 - len(shape))
        # What all samples share becomes one vector, which each of them reads.
        shared = [x.shape[-1] == 1 or x.stride(-1) == 0 for x in slots]
        held = [
            x[..., :1].expand(*x.shape[:-1], lanes) if is_shared else x
            for x, is_shared in zip(slots, shared, strict=True)
        ]
        held = [x if x.stride(-1) == 1 else x.contiguous() for x in held]
        views, places = [], []
        for is_shared, tensor in zip(shared, held, strict=True):
            entry, *steps = (8 * step * (size > 1) for size, step in zip(tensor.shape, tensor.stride(), strict=True))
            views.append(calls.View(0, entry, 0 if is_shared else 8 * lanes))
            places.append([tensor.data_ptr(), *unused, *steps[:-1]])
        described, sizes = np.array(places, dtype=np.int64), (*[1] * len(unused), *shape[:-1])
        kernel = self._kernels[launch.kernel].result()
        job = calls.MapJob(
            kernel, (calls.View * len(views))(*views), described.ctypes.data, len(held), sizes, shape[-1]
        )
        job.memory = held, described
        threads = min(torch.get_num_threads(), 1 + sum(map(Tensor.numel, held)) // _VALUES_WORTH_A_THREAD)
        on_threads([partial(_Work(self._driver.result()), job)] * threads, is_brief=True)


def _traced(function: Callable[[Arguments], object], arguments: Arguments) -> list[Program]:
    program = trace_map(function, arguments, _MOST_NODES)
    if any("BY_LANE" in text for kernel in kernels_of(program.launches) for text, *_ in listing_of(kernel).lines):
        raise GenerationError("a kernel would take a function one number at a time, and torch takes whole vectors")
    return [program]


def _first_place(tensor: Tensor) -> Tensor:
    return tensor.detach()[(*[slice(None)] * (tensor.ndim > 1), *[slice(1)] * max(1, tensor.ndim - 1))].clone()
