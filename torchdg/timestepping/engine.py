"""One discretisation of one problem: from a batch of μ to coefficients at the output times."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.autograd import is_forward_mode
from torchdg._utils.limits import MAX_STEPS
from torchdg._utils.trees import map_tensors
from torchdg.dg.assembled import Coefficients
from torchdg.dg.element import quadrature_rule
from torchdg.dg.fusion import Fusion
from torchdg.dg.scheme import Initial
from torchdg.equations.base import has_stiff_source, is_viscous
from torchdg.equations.point import AtTime, Point, State
from torchdg.errors import InputError, Status, TorchDGWarning
from torchdg.priors.prior import Prior
from torchdg.priors.selection import ChosenPrior
from torchdg.problems.base import Problem, steady_state_of
from torchdg.problems.definition import is_curved, on_grid
from torchdg.problems.parameters import ensemble
from torchdg.stencil import PerSample
from torchdg.timestepping.batching import sample_bytes, select
from torchdg.timestepping.forcing import survey_forcings
from torchdg.timestepping.generated import CostModel, Fingerprints, GeneratedRunner, KernelChecks, TracedLoops
from torchdg.timestepping.loop import EagerRunner, advance, checkpointed
from torchdg.timestepping.peaks import Peaks
from torchdg.timestepping.step import MANY_STEPS, Inputs, LoopState, Stepper
from torchdg.timestepping.windows import Interpolation, longest_window

Report = Callable[[float], None]
"""Hears what fraction of some work is done."""

_STEPS_WORTH_SORTING = 20  # the spread in step counts that pays for copying a chunk's data; empirical
# An ensemble is worth kernels for its assembly with so many samples, and nodes in all. They take seconds to build.
_FUSED_SAMPLES, _FUSED_NODES = 16, 5e6
_BYTES_PER_BREAKPOINT = 64  # of a sample's steady state


def part_of(report: Report | None, start: float, size: float, total: float) -> Report:
    """The report of `size` units of work, from `start`, out of `total`."""
    return lambda fraction: report((start + fraction * size) / total) if report else None


class Run(NamedTuple):
    """`kept` are the coefficients, or what was made of them. `totals` begin with those at the start."""

    kept: Float[Tensor, "time *entry sample"]
    totals: Float[Tensor, "time_and_start part sample"]
    time: PerSample
    steps: Int[Tensor, " sample"]
    status: Int[Tensor, " sample"]


class Leg(NamedTuple):
    """A part of a run with the same inputs: the times to reach in it, and the fractions of the run that it spans."""

    inputs: Inputs
    times: Sequence[float]
    fractions: tuple[float, float] = (0.0, 1.0)


@dataclass(eq=False)
class Engine:
    problem: Problem
    prior: ChosenPrior | None
    stepper: Stepper
    dtype: torch.dtype
    device: torch.device
    compile: str
    findings: KernelChecks = field(default_factory=KernelChecks)

    def __post_init__(self) -> None:
        self.scheme = scheme = self.stepper.scheme
        self.assembler, self.mesh, self.operator = scheme.assembler, scheme.mesh, scheme.operator
        element, function = self.operator.element, self.assembler.prior
        activations = function.network.bytes_per_point(self.device) if isinstance(function, Prior) else 0
        variables, masses = len(self.operator.spaces), element.modes**2 * self.operator.has_mass_matrices
        self.sample_bytes = sample_bytes(self.mesh.size, element.nodes, variables, masses, activations)
        equation = self.operator.equation
        # Gradients, Newton's matrices, and metric terms.
        more = variables * (is_viscous(equation) + has_stiff_source(equation)) + 3 * is_curved(self.problem)
        self.sample_bytes += sample_bytes(self.mesh.size, element.nodes, more)
        self.sample_bytes += _BYTES_PER_BREAKPOINT * len(self.problem.breakpoints)
        self.sample_bytes *= 1 + self.assembler.reads_time  # the terms of a window, as they are made
        self.costs, self._traced = CostModel(self.stepper), TracedLoops()

    @property
    def surrogate(self) -> Prior | None:
        """A trained prior, if it takes the place of a steady state that would have to be computed."""
        function = self.assembler.prior
        is_steady = isinstance(function, Prior) and function.final_time is None
        return cast(Prior, function) if is_steady and steady_state_of(self.problem).accepts_surrogate else None

    def runner(self, samples: int, steps: float, known: Fingerprints) -> EagerRunner:
        """For one solve or study, with so many samples in all, and at least so many steps."""
        if self.compile == "off" or not steps or is_forward_mode():
            return EagerRunner(self.stepper)
        at_once = self.compile == "on" or self.costs.kernels_pay(samples, steps)
        return GeneratedRunner(self.stepper, self.findings, self._traced, known, None if at_once else self.costs)

    def fusion(self, samples: int) -> Fusion | None:
        """For one solve or study, with so many samples in all."""
        pays = samples >= _FUSED_SAMPLES and samples * self.mesh.size * self.operator.element.nodes >= _FUSED_NODES
        return Fusion() if pays and self.compile != "off" and self.device.type == "cpu" else None

    def prepare(
        self, at: Point, initial: Initial, final_time: float, start_time: float = 0.0
    ) -> tuple[Inputs, LoopState]:
        """Assemble in float64, whatever the precision of the time loop."""
        assembler, stepper = self.assembler.at_time(start_time), self.stepper
        data = assembler.assemble(at)._replace(rate_weights=stepper.rule.weights)
        c, span = self.scheme.start(at, initial, data), (start_time, final_time)
        time, allowed_step, steps = (c.new_full(c.shape[-1:], value) for value in (start_time, 0.0, 0.0))
        forcings = self.scheme.forcings(at, c.detach(), data)
        survey = survey_forcings(forcings, span, stepper.method.order, torch.finfo(self.dtype).eps)
        threshold = c.new_tensor([stepper.shock_threshold])
        limit = partial(self.scheme.limit, threshold=threshold) if self.scheme.limiters else None
        data = assembler.for_run(c, data, [time, *(survey.peaks if survey else ())], limit)
        data, c = map_tensors(lambda tensor: tensor.to(self.device, self.dtype), (data, c))
        inputs = stepper.inputs(data, c, *span)
        if survey:
            inputs = inputs._replace(
                longest_step=torch.minimum(inputs.longest_step, survey.longest_step),
                stop_times=survey.stop_times.cpu().numpy() if len(survey.stop_times) else None,
            )
        return inputs, LoopState(c, time, allowed_step, steps)

    def run(
        self,
        runner: EagerRunner,
        at: Point,
        prepared: tuple[Inputs, LoopState],
        times: Sequence[float],
        report: Report,
        keep: Callable[[Coefficients, float], Tensor] = lambda c, time: c,
    ) -> tuple[Run, Peaks | None]:
        first, legs = prepared[1], self.legs(at, *prepared, times)
        leg = next(legs)
        inputs = runner.with_closure(leg.inputs, first)
        kept, totals = list[Tensor](), [self.assembler.totals(at, first.c)]
        state = checkpointed(runner, self.stepper.start, inputs, first, 1)
        needed = torch.where(state.allowed_step > 0, (times[-1] - first.time) / state.allowed_step.detach(), 0.0)
        fewest, most, shortest = torch.stack([*needed.aminmax(), state.allowed_step.detach().min()]).tolist()
        is_slow = most > MANY_STEPS or shortest == 0
        if is_slow:
            self._warn(self.stepper.slowdown, inputs, state, times[-1] - first.time)
        back: Int[Tensor, " sample"] | slice = slice(None)
        order: Int[Tensor, " sample"] | None = None
        # Samples with like time steps go together, so that few wait for the slowest.
        if needed.is_cpu and most - fewest > _STEPS_WORTH_SORTING:
            order = needed.argsort(stable=True)
            (inputs, state), back = select((inputs, state), order), order.argsort()
            if inputs.stop_times is not None:
                inputs = inputs._replace(stop_times=inputs.stop_times[:, order.numpy()])

        def take(c: Coefficients, time: float) -> None:
            if time == times[len(kept)]:
                c = select(c, back)
                kept.append(keep(c, time))
                totals.append(self.assembler.totals(at, c))

        last, status = state, torch.zeros_like(state.steps, dtype=torch.int64)
        try:
            for given, targets, (low, high) in chain([leg], legs):
                inputs = inputs._replace(window=given.window if order is None else select(given.window, order))
                part = part_of(report, low, high - low, 1)
                last, found = advance(self.stepper, runner, inputs, last, targets, take, part)
                status = status.where(status != Status.OK, found)
        finally:  # a study has many runners
            runner.release()
        self._warn(self.stepper.instability, inputs, state, last)
        if not is_slow and last.steps.max() > MANY_STEPS:
            self._warn(self.stepper.slowdown, inputs, last, last.time - state.time)
        time, steps, status, peaks = select((last.time.detach(), last.steps.long(), status, last.peaks), back)
        return Run(torch.stack(kept), torch.stack(totals), time, steps, status), peaks

    @staticmethod
    @torch.no_grad()
    def _warn(check: Callable[..., str | None], *arguments: object) -> None:
        if message := check(*arguments):
            warnings.warn(message, TorchDGWarning, stacklevel=1)

    def legs(self, at: Point, inputs: Inputs, first: LoopState, times: Sequence[float]) -> Iterator[Leg]:
        """One for each window of a prior that depends on time, and else just one."""
        if not self.assembler.reads_time:
            yield Leg(inputs, times)
            return
        start, done = float(first.time[0]), 0.0
        interpolation = Interpolation(self.assembler, at, inputs.data, first.c, first.time)
        longest, probes = self._longest_window(start, times[-1]), inputs.monitor and inputs.monitor.probes
        for end, window in interpolation.windows([start, *times], longest, probes):
            before, done = done, (end - start) / (times[-1] - start or 1)
            yield Leg(inputs._replace(window=window), [end], (before, done))

    def later_priors(self, at: Point, times: Sequence[float]) -> tuple[State, ...]:
        """At the cells' centres. They tell a prior that depends on time from another with the same start."""
        prior, centres = self.assembler.prior, quadrature_rule("legendre", 1)
        if prior is None or not self.assembler.reads_time:
            return ()
        return tuple(self.assembler.sample_once(AtTime(prior, time), "the prior", at, centres) for time in times)

    def _longest_window(self, start: float, stop: float) -> float:
        """Judged on fixed samples, so that a sample's steps do not depend on its batch. It is at least one step."""
        problem, prior, box = self.problem, self.assembler.prior, self.problem.parameters
        assert prior is not None
        at = ensemble(box, torch.cat([box.centre(), box.sample(2)]).to(self.device))
        steps = math.ceil(self.estimate_steps(at, AtTime(prior, start), stop, start))
        at = on_grid(problem, at, 33 if problem.dimension == 1 else 9)
        return longest_window(prior, problem.equation.variables, at, (start, stop), steps) or 1.0

    @torch.no_grad()
    def estimate_steps(self, at: Point, initial: Initial, final_time: float, start_time: float = 0.0) -> float:
        """The fewest that a sample needs, from a coarse look at the wave speeds. Refuses what none could finish."""
        rates = self.scheme.first_cfl_rate(at, initial, start_time, self.stepper.rule.weights)
        slowest = float(rates.nan_to_num(math.inf).min())
        duration, max_step = final_time - start_time, self.stepper.max_step
        steps = duration * max(slowest / self.stepper.courant if slowest < 1e300 else 0.0, 1 / max_step)
        if steps > MAX_STEPS:
            cure = "a longer max_step" if duration > MAX_STEPS * max_step else "fewer cells"
            raise InputError(
                f"reaching the time {final_time:g} would take about {steps:.2g} steps, past the limit of "
                f"{MAX_STEPS:,}. Use a shorter time or {cure}"
            )
        return max(steps, 1.0) if duration else 0.0
