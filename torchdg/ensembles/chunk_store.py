"""The finished chunks of a run, kept on disk until the run is complete."""

import hashlib
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdg.errors import InputError, TorchDGWarning
from torchdg.files import PathLike, atomic_path
from torchdg.stepping.checking import Trial
from torchdg.stepping.step import Inputs, Progress, Stepper
from torchdg.trees import tensors_of
from torchdg.version import __version__

Identity = Iterable[bytes]
"""All that a result depends on."""
Chunk = dict[str, Tensor]


class ChunkStore:
    """Its subfolder and its files are named after what they depend on. So none is ever stale."""

    def __init__(self, folder: PathLike, kind: str, identity: Identity) -> None:
        self.folder = Path(folder) / f"{kind}-{_digest(identity)}"
        self._writable = True

    def recall(self, part: range, identity: Identity, compute: Callable[[], Chunk]) -> Chunk:
        """What was stored for these samples; else what `compute` gives, which is stored in turn."""
        name = f"{part.start}-{part.stop}-{_digest(identity)}.safetensors"
        chunk = self._load(name)
        if chunk is None:
            chunk = compute()
            self._save(name, chunk)
        return chunk

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _load(self, name: str) -> Chunk | None:
        try:
            return safetensors.torch.load_file(self.folder / name)
        except (OSError, safetensors.SafetensorError):
            return None

    def _save(self, name: str, chunk: Chunk) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.folder / name) as draft:
                draft.write_bytes(safetensors.torch.save({key: part.contiguous() for key, part in chunk.items()}))
        except (OSError, InputError) as error:
            self._writable = False
            warnings.warn(f"this run cannot be resumed if it is interrupted: {error}", TorchDGWarning, stacklevel=2)


def bytes_of(tree: object) -> Iterator[bytes]:
    return (tensor.detach().cpu().numpy().tobytes() for tensor in tensors_of(tree))


def operations_of(stepper: Stepper, inputs: Inputs, first: Progress) -> bytes:
    """Those of a step, with their constants: an edit to the physics shows in them."""
    with _Recorder(tensors_of((inputs, first))) as recorder:
        Trial(stepper, inputs, first)
    return repr((stepper.method, stepper.courant, recorder.log)).encode()


def _digest(identity: Identity) -> str:
    digest = hashlib.sha256(__version__.encode())
    for part in identity:
        digest.update(part)
    return digest.hexdigest()[:24]


class _Recorder(TorchFunctionMode):
    """Lists every operation and constant, even of physics that cannot be traced."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.log: list[object] = []
        # The tensors are held so that no id is used twice.
        self.known: dict[int, tuple[object, Tensor]] = {id(t): (index, t) for index, t in enumerate(inputs)}

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        outputs = tensors_of(result)
        if outputs and func is not torch.tensor:  # a new constant is logged by value where it is used
            self.log.append((func.__name__, self._describe((args, kwargs))))
            self.known |= {id(value): ((len(self.log), index), value) for index, value in enumerate(outputs)}
        return result

    def _describe(self, value: object) -> object:
        if isinstance(value, Tensor):
            return self.known[id(value)][0] if id(value) in self.known else value.tolist()
        if isinstance(value, dict):
            return self._describe(list(value.items()))
        return [self._describe(item) for item in value] if isinstance(value, tuple | list) else value
