"""Loops of torch code, traced and built for the device that their tensors are on."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Generic, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.trees import tensors_of, with_tensors
from torchdg.codegen.adjoint import adjoint_of
from torchdg.codegen.cpu.loop import CKernels
from torchdg.codegen.cuda.driver import architecture
from torchdg.codegen.cuda.loop import CudaKernels
from torchdg.codegen.program import Adjoint, Extent, Kernel, Program
from torchdg.codegen.traces import cached_programs
from torchdg.codegen.tracing import Body, Constants, State, trace


class Kernels(Protocol):
    """What a target makes of some programs. It takes the loop's own tensors, and gives [entry, x, y, sample]."""

    name: str
    suffix: str
    prelude: str
    sources: dict[Kernel, str]
    tables: Float[np.ndarray, " number"]

    def resources(self, kernel: Kernel) -> tuple[int | None, int | None]:
        """Once it is built, its registers and its spilled bytes, if the compiler tells them."""

    def taped_steps(self, values: int) -> int:
        """The iterations that it would best take for a gradient at once, of a state with so many values per sample."""

    def run(
        self, program: Program, adjoint: Adjoint | None, inputs: Sequence[Tensor], cells: Extent, iterations: int
    ) -> list[Tensor]:
        """From the constants and the state, the last state. With an adjoint and its seeds, the gradients."""

    def release(self) -> None:
        """Free the memory that it keeps from one call to the next."""


Target = Callable[[Sequence[Program | Adjoint], torch.dtype], Kernels]

_digests: WeakKeyDictionary[Kernels, bytes] = WeakKeyDictionary()

Gradients = tuple[dict[int, Tensor], State]
"""Those of the constants, by their position in `tensors_of`, and that of the state."""


class GeneratedLoops(Generic[Constants, State]):
    """Loop bodies that take the same constants and state. The state's first tensor is [entry, *cell, sample].

    They then serve any such tensors that broadcast along the same axes of the mesh. Given a `description` of all that
    the bodies do, their trace is cached.
    """

    def __init__(
        self,
        bodies: Sequence[Body[Constants, State]],
        constants: Constants,
        state: State,
        target: Target | None = None,
        description: str | None = None,
    ) -> None:
        def traced() -> list[Program]:
            return [trace(body, constants, state, _cells(first)) for body in bodies]

        first = tensors_of(state)[0]
        self._target, self._dtype = target or _target_of(first.device), first.dtype
        programs = traced() if description is None else cached_programs(f"{first.device.type} {description}", traced)
        self.programs = dict(zip(bodies, programs, strict=True))
        self.kernels = self._target(list(self.programs.values()), self._dtype)
        self._backward: dict[frozenset[int], tuple[dict[Body[Constants, State], Adjoint], Kernels]] = {}

    def repeat(self, body: Body[Constants, State], constants: Constants, state: State, iterations: int) -> State:
        """The state after so many iterations. It may stop sooner for samples that want no more."""
        given, before = tensors_of((constants, state)), tensors_of(state)
        after = self.kernels.run(self.programs[body], None, given, _cells(before[0]), iterations)
        return with_tensors(state, map(_shaped_as, after, before))

    def pull_back(
        self,
        body: Body[Constants, State],
        constants: Constants,
        state: State,
        iterations: int,
        seeds: State,
        wanted: Collection[int],
    ) -> Gradients[State]:
        """The gradients of `repeat`, given that of its result. Each wanted constant must have every sample."""
        adjoints, kernels = self.backward(wanted)
        given, before = tensors_of((constants, state, seeds)), tensors_of(state)
        found = kernels.run(self.programs[body], adjoints[body], given, _cells(before[0]), iterations)
        of_constants = zip(adjoints[body].constant_gradients, found[len(before) :], strict=True)
        return (
            {position: _shaped_as(gradient, given[position]) for position, gradient in of_constants},
            with_tensors(state, map(_shaped_as, found, before)),
        )

    def backward(self, wanted: Collection[int]) -> tuple[dict[Body[Constants, State], Adjoint], Kernels]:
        key = frozenset(wanted)
        if key not in self._backward:
            adjoints = {body: adjoint_of(program, sorted(key)) for body, program in self.programs.items()}
            self._backward[key] = adjoints, self._target([*self.programs.values(), *adjoints.values()], self._dtype)
        return self._backward[key]

    def release(self) -> None:
        for kernels in (self.kernels, *(kernels for _, kernels in self._backward.values())):
            kernels.release()


def digest(kernels: Kernels) -> bytes:
    """Of every operation and number in them."""
    if kernels not in _digests:
        text = "".join(kernels.sources.values())
        _digests[kernels] = hashlib.sha256(text.encode() + kernels.tables.tobytes()).digest()
    return _digests[kernels]


def _target_of(device: torch.device) -> Target:
    return CKernels if device.type == "cpu" else partial(CudaKernels, architecture=architecture(device))


def _cells(first: Tensor) -> Extent:
    return first.shape[1], first.shape[2] if first.ndim == 4 else 1


def _shaped_as(result: Tensor, given: Tensor) -> Tensor:
    return result.view(*given.shape[:-1], -1)
