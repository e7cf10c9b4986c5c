"""The finished chunks of a study, kept on disk until the study is complete."""

import hashlib
import shutil
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdg.errors import InputError, TorchDGWarning
from torchdg.files import PathLike, atomic_path
from torchdg.priors.network import Prior
from torchdg.problems.checks import with_steady_state
from torchdg.problems.parameters import Samples
from torchdg.stepping.checking import Trial
from torchdg.stepping.engine import Engine
from torchdg.studies.outcome import Outcome
from torchdg.trees import tensors_of
from torchdg.version import __version__


class ChunkStore:
    """Lives in a subfolder named after everything that the results depend on, so they are never stale."""

    def __init__(self, folder: PathLike, mu: Samples, settings: object, engines: Iterable[Engine]) -> None:
        digest = hashlib.sha256(repr((__version__, settings)).encode())
        digest.update(mu.contiguous().numpy().data)
        for engine in engines:
            for part in _identity(engine, mu):
                digest.update(part)
        self.folder = Path(folder) / f"gains-{digest.hexdigest()[:24]}"
        self._writable = True

    def load(self, part: range) -> Outcome | None:
        try:
            return Outcome(**safetensors.torch.load_file(self._path(part)))
        except (OSError, safetensors.SafetensorError):
            return None

    def save(self, part: range, outcome: Outcome) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._path(part)) as draft:
                draft.write_bytes(safetensors.torch.save(outcome._asdict()))
        except (OSError, InputError) as error:
            self._writable = False
            warnings.warn(f"this study cannot be resumed if it is interrupted: {error}", TorchDGWarning, stacklevel=2)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, part: range) -> Path:
        return self.folder / f"{part.start}-{part.stop}.safetensors"


@torch.no_grad()
def _identity(engine: Engine, mu: Samples) -> Iterable[bytes]:
    """The scheme's operations, and its assembled data for a few samples: an edit to a problem shows in these."""
    problem = engine.problem
    yield repr((problem.name, problem.signature, engine.stepper.method, engine.stepper.courant)).encode()
    if engine.prior is not None and isinstance(engine.prior.function, Prior):
        yield from (value.cpu().numpy().tobytes() for value in engine.prior.function.state_dict().values())
    at, _ = with_steady_state(problem, torch.cat([problem.parameters.centre(), mu[:2]]).to(engine.device))
    if at is not None:
        inputs, first = engine.prepare(at, problem.steady_state, 1.0)
        tensors = tensors_of((inputs, first))
        with _Recorder(tensors) as recorder:
            Trial(engine.stepper, inputs, first)
        yield repr(recorder.log).encode()
        yield from (tensor.cpu().numpy().tobytes() for tensor in tensors)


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
