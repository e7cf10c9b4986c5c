"""The finished chunks of a study, kept on disk until the study is complete."""

import hashlib
import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchdg import __version__
from torchdg.errors import InputError, TorchDGWarning
from torchdg.files import PathLike, atomic_path
from torchdg.priors.network import Prior
from torchdg.problems.checks import with_steady_state
from torchdg.problems.parameters import Samples
from torchdg.stepping.engine import Engine
from torchdg.stepping.tracing import fingerprint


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

    def load(self, part: range) -> dict[str, Tensor] | None:
        try:
            return safetensors.torch.load_file(self._path(part))
        except (OSError, safetensors.SafetensorError):
            return None

    def save(self, part: range, results: dict[str, Tensor]) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._path(part)) as draft:
                draft.write_bytes(safetensors.torch.save(results))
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
    yield repr((problem.name, problem.signature, engine.stepper.method, engine.stepper.cfl)).encode()
    if engine.prior is not None and isinstance(engine.prior.function, Prior):
        yield from (value.cpu().numpy().tobytes() for value in engine.prior.function.state_dict().values())
    at, _ = with_steady_state(problem, torch.cat([problem.parameters.centre(), mu[:2]]).to(engine.device))
    if at is not None:
        tensors, start, _ = engine.prepare(at, problem.steady_state, 1.0)
        inputs = engine.stepper.step_inputs(tensors | {"target": tensors["courant"]}, start)
        yield fingerprint(engine.stepper.stage, inputs).encode()
        yield from (tensor.cpu().numpy().tobytes() for tensor in inputs.values())
