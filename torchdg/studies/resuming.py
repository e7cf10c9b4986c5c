"""The finished chunks of a study, kept on disk until the study is complete."""

import hashlib
import shutil
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from jaxtyping import Bool
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdg.discretization.quadrature import quadrature_rule
from torchdg.equations.point import Point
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
    """Its subfolder is named after the study's code, and each file after its chunk's data. So none is ever stale."""

    def __init__(self, folder: PathLike, mu: Samples, settings: object, engines: Collection[Engine]) -> None:
        self._engines = engines
        digest = hashlib.sha256(repr((__version__, settings)).encode())
        digest.update(mu.contiguous().numpy().data)
        for engine in engines:
            for part in _identity(engine, mu):
                digest.update(part)
        self.folder = Path(folder) / f"gains-{digest.hexdigest()[:24]}"
        self._writable = True

    def name(self, part: range, at: Point | None, valid: Bool[Tensor, " sample"]) -> str:
        """An edit may touch only some samples, so each one's data count: the finest baseline's, and its prior."""
        tensors = [valid]
        if at is not None:
            baselines = (engine for engine in self._engines if engine.prior is None)
            engine = max(baselines, key=lambda engine: engine.operator.element.degree)
            inputs, first = engine.prepare(at, engine.problem.steady_state, 1.0)
            tensors += [*tensors_of((inputs, first)), engine.operator.rates(first.c, inputs.data, first.time)]
            prior = next(engine.prior for engine in self._engines if engine.prior is not None)
            tensors += engine.assembler.sample(prior.function, "the prior", at, quadrature_rule("legendre", 1))
        digest = hashlib.sha256()
        for tensor in tensors:
            digest.update(tensor.cpu().numpy().tobytes())
        return f"{part.start}-{part.stop}-{digest.hexdigest()[:24]}.safetensors"

    def load(self, name: str) -> Outcome | None:
        try:
            return Outcome(**safetensors.torch.load_file(self.folder / name))
        except (OSError, TypeError, safetensors.SafetensorError):
            return None

    def save(self, name: str, outcome: Outcome) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.folder / name) as draft:
                draft.write_bytes(safetensors.torch.save(outcome._asdict()))
        except (OSError, InputError) as error:
            self._writable = False
            warnings.warn(f"this study cannot be resumed if it is interrupted: {error}", TorchDGWarning, stacklevel=2)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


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
