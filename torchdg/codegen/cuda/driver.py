"""The calls of NVIDIA's driver. They share torch's context and stream, and torch allocates all the memory."""

import ctypes
import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdg.codegen.cuda import compiler
from torchdg.codegen.cuda.compiler import Function, bindings
from torchdg.codegen.graph import GenerationError

BLOCK = 128  # threads

Argument: TypeAlias = "ctypes.Array[Any] | ctypes.c_uint32 | ctypes.c_int64 | ctypes.c_double"


class Call(NamedTuple):
    """One launch. The kernel takes the arena, the count of its threads, and then the arguments."""

    function: Function
    threads: int
    arguments: Sequence[Argument]


def architecture(device: torch.device) -> int:
    """That for which NVRTC is to build. A cubin also runs on the later GPUs of its own major architecture."""
    if torch.version.hip:
        raise GenerationError("this is a ROCm build of torch, and kernels are generated for NVIDIA's GPUs only")
    (driver,), (toolkit, _) = _call("cuDriverGetVersion"), compiler.version()
    if driver // 1000 < toolkit:
        raise GenerationError(
            f"NVRTC is of CUDA {toolkit}, but the driver supports only CUDA {driver // 1000}.{driver % 1000 // 10}. "
            f"Update the driver, or install the cuda-bindings of CUDA {driver // 1000}"
        )
    major, minor = torch.cuda.get_device_capability(device)
    fitting = [number for number in compiler.architectures() if 10 * major <= number <= 10 * major + minor]
    if not fitting:
        raise GenerationError(f"the NVRTC of CUDA {toolkit} does not build for this GPU, which is sm_{major}{minor}")
    return max(fitting)


class Graph:
    """Launches in a row, captured once."""

    def __init__(self, calls: Sequence[Call], arena: Tensor) -> None:
        self._arena, device, api = arena, arena.device, bindings("driver")
        with _current(device), ExitStack() as cleanup:
            handles = [_loaded(call.function, device.index) for call in calls]
            # Torch's default stream cannot be captured.
            (stream,) = _call("cuStreamCreate", int(api.CUstream_flags.CU_STREAM_NON_BLOCKING))
            cleanup.callback(api.cuStreamDestroy, stream)
            # In the other modes, a call from the garbage collector, such as one that frees a graph, could spoil it.
            _call("cuStreamBeginCapture", stream, api.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_RELAXED)
            try:
                for handle, call in zip(handles, calls, strict=True):
                    _launch(handle, call, arena.data_ptr(), stream)
            finally:
                status, graph = api.cuStreamEndCapture(stream)
                if not status:
                    cleanup.callback(api.cuGraphDestroy, graph)
            _check("cuStreamEndCapture", status)
            (self._executable,) = _call("cuGraphInstantiate", graph, 0)
        weakref.finalize(self, _destroy, self._executable, device).atexit = False

    def replay(self, times: int) -> None:
        """On torch's current stream, and so in order with its work. The host does not wait."""
        device, api = self._arena.device, bindings("driver")
        stream = api.CUstream(torch.cuda.current_stream(device).cuda_stream)
        with _current(device):
            for _ in range(times):
                _check("cuGraphLaunch", *api.cuGraphLaunch(self._executable, stream))


def _launch(handle: object, call: Call, arena: int, stream: object) -> None:
    """The driver copies each argument from its address, before it returns."""
    arguments = [ctypes.c_void_p(arena), ctypes.c_uint32(call.threads), *call.arguments]
    addresses = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
    grid, block = (math.ceil(call.threads / BLOCK), 1, 1), (BLOCK, 1, 1)
    _call("cuLaunchKernel", handle, *grid, *block, 0, stream, ctypes.addressof(addresses), 0)


def _destroy(executable: object, device: torch.device) -> None:
    """One that is still running is freed when it has finished."""
    with suppress(GenerationError), _current(device):
        _call("cuGraphExecDestroy", executable)


@contextmanager
def _current(device: torch.device) -> Iterator[None]:
    """A context is current in one thread, and a backward pass runs in another."""
    _call("cuCtxPushCurrent", _primary_context(device.index))
    try:
        yield
    finally:
        bindings("driver").cuCtxPopCurrent()


@cache
def _primary_context(index: int) -> object:
    """The one that torch uses. Like torch, this keeps it to the end of the process."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", *_call("cuDeviceGet", index))[0]


@cache
def _module(cubin: bytes, index: int) -> object:
    """In the current context, which must be that of the GPU with this index."""
    return _call("cuModuleLoadData", cubin)[0]


@cache
def _loaded(function: Function, index: int) -> object:
    return _call("cuModuleGetFunction", _module(function.cubin, index), function.name.encode())[0]


def _call(name: str, *arguments: object) -> list[Any]:
    function = getattr(bindings("driver"), name)
    try:
        status, *results = function(*arguments)
    except RuntimeError as error:  # the library is missing, or too old to have the function
        raise GenerationError(f"NVIDIA's driver cannot be used: {error!s:.200}") from None
    _check(name, status)
    return results


def _check(name: str, status: Any) -> None:
    if not status:
        return
    if status.name == "CUDA_ERROR_OUT_OF_MEMORY":
        raise torch.OutOfMemoryError(f"the GPU ran out of memory in {name}")
    raise GenerationError(f"NVIDIA's driver failed in {name}: {status.name}")
