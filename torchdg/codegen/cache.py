"""Built kernels on disk: private to their user, since they are run as code, and within a limit of size.

A binary is named after its own digest, so a damaged one shows. A small file for each function names its binary.
"""

import hashlib
import math
import os
import shutil
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchdg._utils.files import atomic_path, cache_folder
from torchdg.errors import InputError, TorchDGWarning

_GIGABYTES = 1.0
_BLOCK = 4096  # bytes: the least that a file takes on most disks
_SLACK = 0.8  # of the limit, down to which a full cache is cleared


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


class KernelCache:
    """A cache that cannot be read or written only costs time."""

    def __init__(self, suffix: str) -> None:
        self._suffix, self._limit, self._folder = suffix, _limit(), _private_folder()

    def find(self, name: str) -> Path | None:
        """The binary that holds a function."""
        with suppress(OSError, ValueError):
            if self._folder and _is_own(entry := self._folder / name):
                binary = self._folder / f"{entry.read_text(encoding='ascii')}{self._suffix}"
                if _is_own(binary) and binary.stem == digest(binary.read_bytes()):
                    for path in (entry, binary):
                        with suppress(OSError):  # it may be read-only
                            os.utime(path)
                    return binary
        return None

    def store(self, binary: Path, names: Iterable[str]) -> None:
        """Another process may do the same at once. What it reads half written names no binary, and is built again."""
        if self._folder is None:
            return
        with suppress(InputError, OSError):
            stem = digest(binary.read_bytes())
            with atomic_path(self._folder / f"{stem}{self._suffix}") as draft:
                shutil.copyfile(binary, draft)
            for name in names:
                (self._folder / name).unlink(missing_ok=True)  # it may be another user's, or a link
                (self._folder / name).write_text(stem, encoding="ascii")
            _evict(self._folder, self._limit)


def _limit() -> float:
    text = os.environ.get("TORCHDG_KERNEL_CACHE_GB") or _GIGABYTES
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e9 * float(text)
    raise InputError(f"TORCHDG_KERNEL_CACHE_GB must be a number of gigabytes, zero or more, not {text!r:.40}")


def _is_own(path: Path) -> bool:
    return not hasattr(os, "getuid") or path.lstat().st_uid == os.getuid()


def _private_folder() -> Path | None:
    with suppress(OSError):
        (folder := cache_folder("kernels")).mkdir(0o700, parents=True, exist_ok=True)
        if _is_own(folder := folder.resolve()):
            if folder.stat().st_mode & 0o077:
                folder.chmod(0o700)
            return folder
        message = f"kernels are not cached, as {folder} is another user's. Set TORCHDG_CACHE to a folder of your own"
        warnings.warn(message, TorchDGWarning, stacklevel=1)
    return None


def _evict(folder: Path, limit: float) -> None:
    """The least recently used files go first. A process that has loaded one keeps it."""
    files = []
    for entry in os.scandir(folder):
        with suppress(OSError):
            status = entry.stat(follow_symlinks=False)
            files.append((status.st_mtime_ns, _BLOCK * math.ceil(status.st_size / _BLOCK), Path(entry.path)))
    if (total := sum(size for _, size, _ in files)) <= limit:
        return
    for _, size, path in sorted(files):
        if total <= _SLACK * limit:
            return
        path.unlink(missing_ok=True)
        total -= size
