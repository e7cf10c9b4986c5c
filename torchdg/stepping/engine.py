"""One discretisation of one problem: from a batch of μ to coefficients at the output times."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg.discretization.assembly import Assembler
from torchdg.discretization.blocks import Dense
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.element import Face
from torchdg.discretization.layout import Tensors
from torchdg.equations.base import with_fields
from torchdg.equations.point import Point, as_field, as_state, expand
from torchdg.errors import InputError
from torchdg.limits import MAX_STEPS
from torchdg.priors.selection import ChosenPrior
from torchdg.problems.base import Problem
from torchdg.problems.definition import on_grid
from torchdg.stepping.batching import block_size, ranges, sample_bytes
from torchdg.stepping.loop import advance, checkpointed, select
from torchdg.stepping.planning import choose_kernels, may_compile
from torchdg.stepping.step import Forcing, Progress, Stepper, Times

Initial = StateFunction | Sequence[Dense]
"""A function, or each variable at the nodes."""
Report = Callable[[float], None]
"""Hears what share of some work is done."""


def part_of(report: Report | None, start: int, size: int, total: int) -> Report:
    """The report of `size` units of work, from `start`, out of `total`."""
    return lambda share: report((start + share * size) / total) if report else None


@dataclass
class Run:
    coefficients: Float[Tensor, "time variable_mode *cell sample"]
    time: Times
    steps: Int[Tensor, " sample"]
    status: Int[Tensor, " sample"]


@dataclass
class Engine:
    problem: Problem
    prior: ChosenPrior | None
    assembler: Assembler
    stepper: Stepper
    dtype: torch.dtype
    device: torch.device
    compile: str

    def __post_init__(self) -> None:
        self.mesh, self.operator = self.assembler.mesh, self.assembler.operator
        element = self.operator.element
        self.sample_bytes = sample_bytes(self.mesh.size, element.nodes, len(self.operator.spaces), element.modes)

    def prepare(self, at: Point, initial: Initial, final_time: float) -> tuple[Tensors, Progress, Forcing | None]:
        """Assemble in float64, whatever the precision of the time loop."""
        tensors, unsteady = self.assembler.assemble(at)
        nodal = self.assembler.nodal(initial, "the initial state", at) if callable(initial) else initial
        c = self.assembler.project(nodal, tensors)
        if self.prior is not None and self.prior.is_exact and len(self.problem.breakpoints):
            # Kinks inside cells defeat quadrature. Its error on the steady state is known, and is taken out.
            steady = self.assembler.project(self.assembler.nodal(self.prior.function, "the prior", at), tensors)
            tensors["balance"] = self.assembler.balance(tensors, steady)
        tensors = {name: tensor.to(self.dtype) for name, tensor in tensors.items()}
        c = c.to(self.dtype)
        tensors |= self.stepper.constants(c, final_time)
        clock = c.new_zeros(c.shape[-1], dtype=torch.float64)
        progress = checkpointed(
            lambda tensors, p, _: self.stepper.start(tensors, p.c), tensors, Progress(c, clock, clock, clock)
        )
        return tensors, progress, partial(self._forcing, unsteady) if unsteady else None

    def run(self, at: Point, times: Sequence[float], initial: Initial, total_samples: int, report: Report) -> Run:
        """`total_samples` is how many will come in all: it decides whether compiling pays."""
        tensors, start, forcing = self.prepare(at, initial, times[-1])
        samples = start.c.shape[-1]
        needed = torch.where(start.allowed_step > 0, times[-1] / start.allowed_step.detach(), 0.0)
        steps = float(needed.ceil().mean()) + len(times) - 1
        # Samples with like time steps go together, so that few wait for the slowest.
        order = needed.argsort(stable=True)

        def block_of(part: range) -> tuple[Tensors, Progress]:
            chosen = order[part.start : part.stop]
            block = {name: select(tensor, chosen) for name, tensor in tensors.items()}
            return block, Progress(*(select(value, chosen) for value in start))

        def parts(compiled: bool) -> list[range]:
            return ranges(samples, block_size(start.c.shape, self.device, compiled=compiled))

        sizes = (*self.mesh.shape, len(parts(compiled=True)[0]))
        kernels = None
        if may_compile(self.compile, self.stepper, sizes, steps * total_samples, self.device):
            kernels = choose_kernels(self.compile, self.stepper, *block_of(range(sizes[-1])), steps * total_samples)
        results = []
        for part in parts(compiled=kernels is not None):
            block, progress = block_of(part)
            report_part = part_of(report, part.start, len(part), samples)
            snapshots, progress, status = advance(self.stepper, block, progress, times, forcing, kernels, report_part)
            results.append((snapshots, progress.time, progress.steps, status))
        restore = order.argsort()
        return Run(*(torch.cat(column, dim=-1)[..., restore] for column in zip(*results, strict=True)))

    @torch.no_grad()
    def check_step_count(self, at: Point, initial: Initial, final_time: float) -> None:
        """Refuse a run that no sample could finish, from a coarse look at the wave speeds."""
        equation = self.problem.equation
        if callable(initial):
            at = on_grid(self.problem, at, 5)
            u = expand(as_state(initial(at), at, equation.variables, "the initial state"), at)
        else:
            at, u = self.mesh.place(at, self.operator.element.rule.nodes), tuple(initial)
        at = with_fields(equation, at)
        speeds = [as_field(equation.fastest_wave(u, at, axis), at) for axis in range(self.mesh.dimension)]
        frequency = sum(speed / self.mesh.widths(axis).max() for axis, speed in enumerate(speeds))
        per_sample = torch.as_tensor(frequency).expand_as(u[0]).flatten(0, -2).amax(dim=0)
        slowest = float(per_sample.nan_to_num(math.inf).min())
        steps = final_time * slowest / (self.stepper.cfl * self.stepper.method.stability)
        if steps > MAX_STEPS and slowest < 1e300:
            raise InputError(
                f"reaching the time {final_time:g} would take about {steps:.2g} steps, past the limit of "
                f"{MAX_STEPS:,}. Use a shorter time or fewer cells"
            )

    def _forcing(self, faces: Sequence[Face], tensors: Tensors, time: Times) -> Tensors:
        parameters = {name: tensors[f"mu:{name}"] for name in self.problem.parameters.names}
        at = Point(parameters | {"t": time.to(self.dtype)})
        return {name: data for face in faces for name, data in self.assembler.boundary_data(tensors, face, at).items()}
