"""Taking steps on generated kernels, once they have been checked; and eagerly, with a warning, where there are none."""

import warnings
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field

from torchdg.codegen.graph import GenerationError
from torchdg.codegen.loops import GeneratedLoops, Gradients, digest
from torchdg.errors import TorchDGWarning
from torchdg.stepping.checking import check_gradients, check_steps
from torchdg.stepping.choice import Ledger
from torchdg.stepping.eager import EagerRunner, Turn
from torchdg.stepping.step import Inputs, Progress, Stepper
from torchdg.trees import tensors_of

_STEPS_PER_GRADIENT = 4  # what taking one step backwards costs, eagerly
# Generated C copies its data at each call, so it takes long segments: a few seconds of work, or for a gradient, as
# many steps as keep the states of one sample in the cache.
_C_MOST_STEPS, _C_VALUES_ADVANCED, _C_VALUES_TAPED = 4096, 500_000_000, 32_000


@dataclass
class Findings:
    """What a solver or a study remembers from one run to the next."""

    checked: set[Hashable] = field(default_factory=set)
    warned: set[str] = field(default_factory=set)


class GeneratedRunner(EagerRunner):
    """Serves one solve or one study. The next traces the physics again, so no edit to it is missed."""

    def __init__(self, stepper: Stepper, findings: Findings, waiting_on: Ledger | None = None) -> None:
        """With a ledger, it runs eagerly until kernels would have paid."""
        self.stepper, self.findings, self._ledger = stepper, findings, waiting_on
        self._loops: dict[Hashable, GeneratedLoops[Inputs, Progress]] = {}
        self._has_steps = self._has_gradients = True

    @property
    def is_waiting(self) -> bool:
        return self._ledger is not None

    def segment(self, progress: Progress, for_gradient: bool) -> int:
        shortest, c = super().segment(progress, for_gradient), progress.c
        steps = _C_VALUES_TAPED // c[..., 0].numel() if for_gradient else _C_VALUES_ADVANCED // c.numel()
        return max(shortest, min(_C_MOST_STEPS, steps)) if self.path == "C" else shortest

    def prepare(self, inputs: Inputs, progress: Progress) -> GeneratedLoops[Inputs, Progress] | None:
        """Trace, and start building. Only the tensors' shapes matter."""
        if self.is_waiting:
            return None
        shapes = tuple(tensor.shape[:-1] for tensor in tensors_of(inputs))
        if self._has_steps and shapes not in self._loops:
            try:
                self._loops[shapes] = GeneratedLoops([self.stepper.start, self.stepper.step], inputs, progress)
            except GenerationError as error:
                self._give_up(error)
        return self._loops[shapes] if self._has_steps else None

    def repeat(self, turn: Turn, inputs: Inputs, progress: Progress, count: int) -> Progress:
        self._count(progress, count)
        if loops := self.prepare(inputs, progress):
            try:
                if (key := (self.stepper, digest(loops.kernels))) not in self.findings.checked:
                    check_steps(self.stepper, loops, inputs, progress)
                    self.findings.checked.add(key)
                self.path = loops.kernels.name
                return loops.repeat(turn, inputs, progress, count)
            except GenerationError as error:
                self._give_up(error)
        return super().repeat(turn, inputs, progress, count)

    def pull_back(
        self, turn: Turn, inputs: Inputs, progress: Progress, count: int, seeds: Progress, wanted: Collection[int]
    ) -> Gradients[Progress]:
        self._count(progress, _STEPS_PER_GRADIENT * count)
        if self._has_gradients and (loops := self.prepare(inputs, progress)):
            try:
                if (key := (self.stepper, digest(loops.backward(wanted)[1]))) not in self.findings.checked:
                    check_gradients(self.stepper, loops, inputs, progress, wanted)
                    self.findings.checked.add(key)
                return loops.pull_back(turn, inputs, progress, count, seeds, wanted)
            except GenerationError as error:
                self._has_gradients = False
                self._warn(f"cannot compile the gradient, so it is taken eagerly, many times slower: {error}")
        return super().pull_back(turn, inputs, progress, count, seeds, wanted)

    def _count(self, progress: Progress, steps: int) -> None:
        if self._ledger is not None and self._ledger.kernels_pay(len(progress.time), steps):
            self._ledger = None
        if self._ledger is not None:
            self._ledger.charge(len(progress.time), steps)

    def _give_up(self, error: GenerationError) -> None:
        self._has_steps, self.path = False, EagerRunner.path
        self._warn(f"cannot compile, so the solver runs eagerly, many times slower: {error}")

    def _warn(self, message: str) -> None:
        if message not in self.findings.warned:
            self.findings.warned.add(message)
            warnings.warn(message, TorchDGWarning, stacklevel=1)
