"""The machine's own C compiler."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchdg.codegen.graph import GenerationError

# No -ffast-math: statuses rely on NaN. -O2 takes much longer on straight-line code, and gains nothing.
FLAGS = ("-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno", "-w", "-pipe", "-fPIC", "-shared")


def vector_bytes() -> int:
    return {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)


class CCompiler:
    """It builds shared libraries, and a function is its address."""

    suffix = ".so"

    def __init__(self) -> None:
        self.setting: object = (FLAGS, os.environ.get("CC"), _processor())

    def compile(self, source: str, output: Path) -> None:
        native = "-mcpu=native" if platform.machine().lower() in ("aarch64", "arm64") else "-march=native"
        compiler = _command()
        command = [*compiler, *FLAGS, native, "-x", "c", "-", "-o", str(output), "-lm"]
        done = subprocess.run(command, input=source, capture_output=True, encoding="utf-8", errors="replace")
        if done.returncode:
            lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
            cause = next((line for line in lines if "error" in line), lines[-1])
            raise GenerationError(f"the C compiler {compiler[0]} failed: {cause:.200}")

    def load(self, binary: Path, name: str) -> int:
        return ctypes.cast(ctypes.CDLL(str(binary))[name], ctypes.c_void_p).value or 0


def _command() -> list[str]:
    if chosen := shlex.split(os.environ.get("CC", "")):
        if not shutil.which(chosen[0]):
            raise GenerationError(f"the C compiler {chosen[0]}, which CC names, was not found")
        return chosen
    for name in ("cc", "gcc", "clang"):
        if shutil.which(name):
            return [name]
    raise GenerationError("no C compiler is on PATH. Install gcc or clang, or name one in CC")


@cache
def _processor() -> tuple[str, ...]:
    """Machines of several kinds may share one home folder."""
    features = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.system(), platform.machine(), *platform.libc_ver(), features
