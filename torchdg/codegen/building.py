"""Building functions in the background, with any compiler, and only those that the cache lacks."""

import os
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

from torchdg.codegen.cache import KernelCache, digest
from torchdg.codegen.graph import GenerationError

Function = TypeVar("Function", covariant=True)

_LINES_PER_BINARY = 1200  # more are split, so that several cores can build them

_functions: dict[str, Future[Any]] = {}
_free_cores = threading.Semaphore(os.cpu_count() or 1)


class Compiler(Protocol[Function]):
    """`setting` is all that a binary depends on, besides its source."""

    suffix: str
    setting: object

    def compile(self, source: str, output: Path) -> None: ...

    def load(self, binary: Path, name: str) -> Function: ...


def functions(compiler: Compiler[Function], prelude: str, definitions: Sequence[str]) -> list[Future[Function]]:
    """Each definition has one function called EXPORTED. Only those are built that no earlier scheme had.

    A function is stored under a digest of its source and the compiler's setting, so it is never stale.
    """
    setting, cache = repr((prelude, compiler.setting)), KernelCache(compiler.suffix)
    names = [f"function_{digest((setting + definition).encode())}" for definition in definitions]
    found: dict[str, Future[Function]] = {}
    missing: dict[str, str] = {}
    for name, definition in dict(zip(names, definitions, strict=True)).items():
        known = _functions.get(name)
        if known is not None and not (known.done() and known.exception()):
            found[name] = known
            continue
        found[name] = Future()
        if function := _stored(compiler, cache, name):
            found[name].set_result(function)
        else:
            missing[name] = f"#define EXPORTED {name}\n{definition}\n#undef EXPORTED\n"
    for group in _groups(missing):
        source, waiting = prelude + "".join(group.values()), {name: found[name] for name in group}
        threading.Thread(target=_build, args=(compiler, cache, source, waiting), daemon=True).start()
    _functions.update(found)  # last, so that Ctrl-C leaves none that nobody is building
    return [found[name] for name in names]


def _groups(sources: dict[str, str]) -> Iterator[dict[str, str]]:
    group: dict[str, str] = {}
    for name, source in sorted(sources.items(), key=lambda item: -len(item[1])):
        if group and sum(text.count("\n") for text in (*group.values(), source)) > _LINES_PER_BINARY:
            yield group
            group = {}
        group[name] = source
    if group:
        yield group


def _stored(compiler: Compiler[Function], cache: KernelCache, name: str) -> Function | None:
    with suppress(OSError, ValueError, AttributeError):
        if binary := cache.find(name):
            return compiler.load(binary, name)
    return None


def _build(compiler: Compiler[Function], cache: KernelCache, source: str, waiting: dict[str, Future[Function]]) -> None:
    try:
        with _free_cores, tempfile.TemporaryDirectory(prefix="torchdg-") as scratch:
            binary = Path(scratch) / f"kernels{compiler.suffix}"
            compiler.compile(source, binary)
            cache.store(binary, waiting)
            # The cache goes first: a temporary folder may not allow its files to be run.
            built = [_stored(compiler, cache, name) or compiler.load(binary, name) for name in waiting]
        for future, function in zip(waiting.values(), built, strict=True):
            future.set_result(function)
    except Exception as error:  # someone is waiting for it
        cause = GenerationError(f"a kernel could not be built or loaded: {error}")
        for future in waiting.values():
            future.set_exception(error if isinstance(error, GenerationError) else cause)


def _forget_the_parents_threads() -> None:
    global _free_cores
    _functions.clear()
    _free_cores = threading.Semaphore(os.cpu_count() or 1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_threads)
