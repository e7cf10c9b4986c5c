"""Building C into libraries, in the background, and keeping them on disk."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchdg.codegen.graph import GenerationError
from torchdg.errors import InputError
from torchdg.files import atomic_path, cache_folder

# No -ffast-math: statuses rely on NaN. -O2 takes much longer on straight-line code, and gains nothing.
FLAGS = ("-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno", "-w", "-pipe", "-fPIC", "-shared")

_libraries: dict[str, Future[ctypes.CDLL]] = {}
_free_cores = threading.Semaphore(os.cpu_count() or 1)


def vector_bytes() -> int:
    return {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)


def library(source: str) -> Future[ctypes.CDLL]:
    """It is named after its source, the flags and the processor, so a stored one is never stale."""
    key = _digest(repr((source, FLAGS, os.environ.get("CC"), _processor())).encode())
    known = _libraries.get(key)
    if known is None or (known.done() and known.exception()):
        known = _libraries[key] = Future()
        folder = cache_folder("kernels") / key
        if (stored := _load_stored(folder)) is not None:
            known.set_result(stored)
        else:
            threading.Thread(target=_build_into, args=(known, source, folder), daemon=True).start()
    return known


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _load_stored(folder: Path) -> ctypes.CDLL | None:
    """A file is named after its content, because loading a damaged library could crash the process."""
    with suppress(OSError):
        for path in folder.glob("*.so"):
            if path.stem == _digest(path.read_bytes()):
                return ctypes.CDLL(str(path.resolve()))
    return None


def _build_into(future: Future[ctypes.CDLL], source: str, folder: Path) -> None:
    try:
        with _free_cores, tempfile.TemporaryDirectory(prefix="torchdg-") as scratch:
            built = Path(scratch) / "kernels.so"
            _compile(source, built)
            with suppress(InputError, OSError):  # a cache that cannot be written only costs time
                folder.mkdir(parents=True, exist_ok=True)
                with atomic_path(folder / f"{_digest(built.read_bytes())}.so") as draft:
                    shutil.copyfile(built, draft)
            loaded = _load_stored(folder) or ctypes.CDLL(str(built))
        future.set_result(loaded)
    except OSError as error:
        future.set_exception(GenerationError(f"a kernel could not be built or loaded: {error}"))
    except Exception as error:  # someone is waiting for it
        future.set_exception(error)


def _compile(source: str, output: Path) -> None:
    native = "-mcpu=native" if platform.machine().lower() in ("aarch64", "arm64") else "-march=native"
    compiler = _compiler()
    command = [*compiler, *FLAGS, native, "-x", "c", "-", "-o", str(output), "-lm"]
    done = subprocess.run(command, input=source, capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise GenerationError(f"the C compiler {compiler[0]} failed: {cause:.200}")


def _compiler() -> list[str]:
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


def _forget_the_parents_threads() -> None:
    global _free_cores
    _libraries.clear()
    _free_cores = threading.Semaphore(os.cpu_count() or 1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_threads)
