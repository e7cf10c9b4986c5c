"""Building C functions in the background, and keeping them on disk."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchdg._utils.files import atomic_path, cache_folder
from torchdg.codegen.graph import GenerationError
from torchdg.errors import InputError

# No -ffast-math: statuses rely on NaN. -O2 takes much longer on straight-line code, and gains nothing.
FLAGS = ("-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno", "-w", "-pipe", "-fPIC", "-shared")

_LINES_PER_LIBRARY = 1200  # more are split, so that several cores can build them

Address = Future[int]

_functions: dict[str, Address] = {}
_free_cores = threading.Semaphore(os.cpu_count() or 1)


def vector_bytes() -> int:
    return {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)


def functions(prelude: str, definitions: Sequence[str]) -> list[Address]:
    """Each definition has one function called EXPORTED. Only those are built that no earlier scheme had.

    A function is stored under a digest of its source, the flags and the processor, so it is never stale.
    """
    setting, folder = repr((prelude, FLAGS, os.environ.get("CC"), _processor())), cache_folder("kernels")
    names = [f"function_{_digest((setting + definition).encode())}" for definition in definitions]
    found: dict[str, Address] = {}
    missing: dict[str, str] = {}
    for name, definition in dict(zip(names, definitions, strict=True)).items():
        known = _functions.get(name)
        if known is not None and not (known.done() and known.exception()):
            found[name] = known
            continue
        found[name] = Address()
        if address := _stored(name, folder):
            found[name].set_result(address)
        else:
            missing[name] = f"#define EXPORTED {name}\n{definition}\n#undef EXPORTED\n"
    for group in _groups(missing):
        source, waiting = prelude + "".join(group.values()), {name: found[name] for name in group}
        threading.Thread(target=_build, args=(source, waiting, folder), daemon=True).start()
    _functions.update(found)  # last, so that Ctrl-C leaves none that nobody is building
    return [found[name] for name in names]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _groups(sources: dict[str, str]) -> Iterator[dict[str, str]]:
    group: dict[str, str] = {}
    for name, source in sorted(sources.items(), key=lambda item: -len(item[1])):
        if group and sum(text.count("\n") for text in (*group.values(), source)) > _LINES_PER_LIBRARY:
            yield group
            group = {}
        group[name] = source
    if group:
        yield group


def _stored(name: str, folder: Path) -> int | None:
    """The function's file names its library, and that name is the library's digest: a damaged one could crash."""
    with suppress(OSError, ValueError, AttributeError):
        library = (folder / f"{(folder / name).read_text(encoding='ascii')}.so").resolve()
        if library.stem == _digest(library.read_bytes()):
            return _address(library, name)
    return None


def _address(library: Path, name: str) -> int:
    return ctypes.cast(ctypes.CDLL(str(library))[name], ctypes.c_void_p).value or 0


def _build(source: str, waiting: dict[str, Address], folder: Path) -> None:
    try:
        with _free_cores, tempfile.TemporaryDirectory(prefix="torchdg-") as scratch:
            built = Path(scratch) / "kernels.so"
            _compile(source, built)
            with suppress(InputError, OSError):  # a cache that cannot be written only costs time
                _store(built, waiting, folder)
            addresses = [_stored(name, folder) or _address(built, name) for name in waiting]
        for future, address in zip(waiting.values(), addresses, strict=True):
            future.set_result(address)
    except Exception as error:  # someone is waiting for it
        cause = GenerationError(f"a kernel could not be built or loaded: {error}")
        for future in waiting.values():
            future.set_exception(error if isinstance(error, GenerationError) else cause)


def _store(library: Path, names: Iterable[str], folder: Path) -> None:
    """Another process may do the same at once. What it reads half written names no library, and is built again."""
    digest = _digest(library.read_bytes())
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / f"{digest}.so") as draft:
        shutil.copyfile(library, draft)
    for name in names:
        (folder / name).write_text(digest, encoding="ascii")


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
    _functions.clear()
    _free_cores = threading.Semaphore(os.cpu_count() or 1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_threads)
