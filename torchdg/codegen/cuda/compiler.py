"""NVRTC, which builds CUDA C with no GPU, no driver and no host compiler."""

import atexit
import importlib
import os
import re
import threading
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from torchdg.codegen.graph import GenerationError

# No fast math: statuses rely on NaN. The last two leave only errors and each kernel's resources in the log.
_OPTIONS = ("--std=c++17", "--ptxas-options=-v", "--disable-warnings")
_INSTALL = "pip install cuda-bindings nvidia-cuda-nvrtc"

_CORES = os.cpu_count() or 1
_compiling = threading.Semaphore(_CORES)


class Function(NamedTuple):
    """A kernel in a cubin, which is machine code. Unlike PTX, it loads on any driver of its major version."""

    name: str
    cubin: bytes
    registers: int | None = None
    spilled_bytes: int | None = None


def bindings(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise GenerationError(f"NVIDIA's Python bindings are not installed: {_INSTALL}") from None


def version() -> tuple[int, int]:
    major, minor = _call("nvrtcVersion")
    return major, minor


def architectures() -> list[int]:
    """Those that it builds for, such as 80 for sm_80."""
    return list(_call("nvrtcGetSupportedArchs")[0])


class Nvrtc:
    """What it writes is its log, a zero byte, and the cubin."""

    suffix = ".nvrtc"

    def __init__(self, architecture: int) -> None:
        # From 12.9, it has a cache of its own wherever there is a driver. A build from that might log no registers.
        options = f"--gpu-architecture=sm_{architecture}", *_OPTIONS, *["--no-cache"] * (version() >= (12, 9))
        self._options = [option.encode() for option in options]
        self.setting: object = (self._options, version())

    def compile(self, source: str, output: Path) -> None:
        with _compiling:
            (program,) = _call("nvrtcCreateProgram", source.encode(), b"kernels.cu", 0, [], [])
            try:
                (status,) = bindings("nvrtc").nvrtcCompileProgram(program, len(self._options), self._options)
                log = _fetched(program, "nvrtcGetProgramLog").partition(b"\0")[0]
                if status:
                    lines = [line for line in log.decode(errors="replace").splitlines() if "error" in line]
                    raise GenerationError(f"NVRTC failed: {lines[0] if lines else status.name:.200}")
                output.write_bytes(log + b"\0" + _fetched(program, "nvrtcGetCUBIN"))
            finally:
                _call("nvrtcDestroyProgram", program)

    def load(self, binary: Path, name: str) -> Function:
        log, _, cubin = binary.read_bytes().partition(b"\0")
        pattern = rf"Function properties for {name}\b.*?(\d+) bytes spill stores.*?Used (\d+) registers"
        found = re.search(pattern.encode(), log, re.DOTALL)
        return Function(name, cubin, int(found[2]), int(found[1])) if found else Function(name, cubin)


def _fetched(program: object, getter: str) -> bytes:
    content = bytearray(*_call(f"{getter}Size", program))
    _call(getter, program, content)
    return bytes(content)


def _call(name: str, *arguments: object) -> list[Any]:
    function = getattr(bindings("nvrtc"), name)
    try:
        status, *results = function(*arguments)
    except RuntimeError:  # the bindings look for the library at its first call
        raise GenerationError(f"NVRTC was not found: {_INSTALL}") from None
    if status:
        raise GenerationError(f"NVRTC failed in {name}: {status.name}")
    return results


@atexit.register
def _finish_compiling() -> None:
    """NVRTC runs inside this process, and could crash it if it were unloaded in the middle of a build."""
    for _ in range(_CORES):
        _compiling.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_compiling=threading.Semaphore(_CORES)))
