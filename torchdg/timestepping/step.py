"""One time step of a batch, with no host synchronisation. Kernels are generated from `start` and `step`."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchdg._utils.limits import MAX_STEPS
from torchdg._utils.trees import map_tensors, tensors_of
from torchdg.codegen.closure import Closure, closure_of
from torchdg.codegen.fingerprint import Fingerprint, fingerprint
from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.evaluation import EvaluationData
from torchdg.dg.general import GROWTH
from torchdg.dg.scheme import Scheme
from torchdg.errors import Status
from torchdg.stencil import Dense, PerSample, confine, largest, shared_call, stored
from torchdg.timestepping.batching import end_cells
from torchdg.timestepping.peaks import Monitor, Peaks
from torchdg.timestepping.runge_kutta import Method, Terms, amplification, is_stable
from torchdg.timestepping.step_size import order_keeping_rate, step_rule
from torchdg.timestepping.windows import Window

# These values are empirical. Judge a change to one by tests/timestepping/test_steps.py.
_STOP_SLACK = 1 + 1e-9  # a step may stretch by round-off to reach an output time
_OVERRUN = 1.5  # a step is kept if it is at most so many times what its result allows
_SHORTEST_RETRY = 1 / 16  # of the step that was refused
_BLOWN_UP = 1e3  # times a variable's size
_FEWEST_IMPLICIT_STEPS = 20
_LAYER, _LAYER_STEPS = 1e-9, 200  # so many first steps may be that much shorter than the shortest, in an initial layer
_SLOWDOWN, MANY_STEPS = 100, 5000  # by which a source must slow a run, and to how many steps, to be called stiff

Running = Bool[Tensor, " sample"]


class LoopState(NamedTuple):
    """The clocks are float64 in any precision. A failed sample is frozen, and its allowed step is zero."""

    c: Coefficients
    time: PerSample
    allowed_step: PerSample
    steps: PerSample
    peaks: Peaks | None = None


class Inputs(NamedTuple):
    """What no step changes. The numbers are tensors, so that one kernel serves any values of them."""

    data: Assembled
    target: PerSample
    courant: PerSample
    shortest_step: PerSample
    longest_step: PerSample
    shock_threshold: PerSample
    stage_weights: tuple[Float[Tensor, "weight *#cell 1"], ...]
    monitor: Monitor | None = None
    closure: Closure | None = None
    stop_times: Float[np.ndarray, "landing sample"] | None = None
    """Times that no step may cross. They are for the host, which makes them targets."""
    window: Window | None = None
    """Of a prior that depends on time."""

    def with_prior_at(self, time: PerSample) -> "Inputs":
        if self.window is None:
            return self
        (in_cells, at_probes), rates = self.window.at(time.to(self.window.centre.dtype))
        monitor = self.monitor and self.monitor._replace(evaluation_data=EvaluationData(at_probes))
        return self._replace(data=self.data._replace(priors=in_cells, balance=rates), monitor=monitor, window=None)


class _Stage(NamedTuple):
    """`weights` are those of the step in the stage's time and in its result's, and then the method's."""

    inputs: Inputs
    u: Coefficients
    earlier: tuple[Coefficients, ...]
    time: PerSample
    dt: PerSample
    weights: Float[Tensor, "weight *#cell 1"]


class Stepper:
    def __init__(
        self, scheme: Scheme, shock_threshold: float, method: Method, cfl: float | None, max_step: float
    ) -> None:
        self.scheme, self.shock_threshold, self.max_step = scheme, shock_threshold, max_step
        self.method, self.rule = method, step_rule(scheme, method, cfl)
        self.courant, self._earlier_states = self.rule.courant, method.earlier_states
        if scheme.mesh.dimension == scheme.effort == 1:  # a cheap stage is worth a second kernel, with fewer states
            self._earlier_states = [states if any(states[1:]) else states[:1] for states in self._earlier_states]
        self.is_stable = is_stable(scheme.element.degree, method, self.courant)
        # Euler's method reads the data halfway through its step, and so takes in exactly what a table holds.
        self.stage_times: list[float] = method.tableau().sum(axis=1).tolist()[:-1] if len(method.stages) > 1 else [0.5]

    def inputs(self, data: Assembled, c: Coefficients, start_time: float, final_time: float) -> Inputs:
        times = zip(self.stage_times, [*self.stage_times[1:], 1.0], strict=True)
        table = c.new_tensor([[*pair, *self.method.weights(stage)] for stage, pair in enumerate(times)])
        weights = table.view(*table.shape, *[1] * (c.ndim - 1)).unbind()
        threshold = c.new_tensor([self.shock_threshold])
        clocks = [[final_time], [self.courant], [(final_time - start_time) / MAX_STEPS], [self.max_step]]
        target, courant, shortest, longest = c.new_tensor(clocks, dtype=torch.float64).unbind()
        if data.source_rate is not None:
            longest = torch.minimum(longest, self.rule.source_step(data.source_rate.double(), final_time - start_time))
        if data.stiffness is not None and final_time > start_time:  # else with no waves, one step would take it all
            longest = longest.clamp(max=(final_time - start_time) / _FEWEST_IMPLICIT_STEPS)
        return Inputs(data, target, courant, shortest, longest, threshold, weights)

    def closure(self, inputs: Inputs, state: LoopState) -> Closure | None:
        """The weights that a step uses."""
        return closure_of(partial(self._probe, *_few_cells(inputs, state)), state.c)

    def fingerprint(self, inputs: Inputs, state: LoopState) -> Fingerprint:
        """It changes with any edit to the physics that would change the kernels."""
        few, weights = _few_cells(inputs, state), inputs.closure.captured.tensors if inputs.closure else ()
        return fingerprint(partial(self._probe, *few), tensors_of(few), weights)

    def rules(self, inputs: Inputs) -> str:
        """What else decides the operations of a step, given those of one stage."""
        flags = self.is_stable, self.rule.keeps_order, inputs.monitor and inputs.monitor.reads_time
        return repr((type(self.scheme), self.method, flags))

    def _probe(self, inputs: Inputs, state: LoopState) -> object:
        """It calls all that a step calls, but takes only one stage."""
        time, u = state.time.to(state.c.dtype), self.scheme.stage_form.of(state.c)
        earlier = (u,) * len(self._earlier_states[0])
        stage = _Stage(inputs, u, earlier, time, inputs.shortest_step.to(time.dtype), inputs.stage_weights[0])
        return (self.start(inputs, state), self._stage(self.method.registers(u), stage), self._next_step(inputs, state))

    def start(self, inputs: Inputs, state: LoopState) -> tuple[LoopState, Running]:
        """Limit the initial state, and find its first step."""
        inputs = inputs.with_prior_at(state.time)
        data = inputs.data.at_time(state.time.to(state.c.dtype))
        c = stored(self.scheme.limit(state.c, data, inputs.shock_threshold))
        allowed = self._allowed_step(inputs, self._rate(inputs, c, state.time))
        if data.stiffness is not None:  # its first stage sees the data before they relax
            allowed = allowed * _SHORTEST_RETRY
        if inputs.monitor and state.peaks:
            peaks = inputs.monitor.start(self.scheme, c, inputs.data, state.time, state.peaks)
            state = state._replace(peaks=peaks)
        return state._replace(c=c, allowed_step=allowed), allowed > 0

    def step(self, inputs: Inputs, state: LoopState) -> tuple[LoopState, Running]:
        """Advance each sample by its own step, but not past the target.

        A step whose result is inadmissible, or has much faster waves, is refused. The next call tries a shorter one.
        """
        u, time, allowed_before, steps, peaks = state
        dt = stored(self._next_step(inputs, state))
        (first, *_, last), failures = self._stages(inputs, u, time, dt)
        c = self.scheme.stage_form.result(u, first, last)
        rate = self._rate(inputs.with_prior_at(time + dt), c, time + self.stage_times[-1] * dt)
        if self.rule.keeps_order:
            rate = order_keeping_rate(self.scheme, self.method.order, rate, u, c, dt)
        allowed = self._allowed_step(inputs, rate)
        shortest = inputs.shortest_step
        if failures is not None:
            allowed = torch.where(largest(failures) > 0, 0.0, allowed)
            shortest = torch.where(steps < _LAYER_STEPS, _LAYER * shortest, shortest)
        accepted = (dt > 0) & (dt <= _OVERRUN * allowed)
        shorter = allowed.clamp(_SHORTEST_RETRY * dt, dt / 2)
        if not (self.is_stable or self.scheme.needs_step_rejection):  # shorter steps would only hide the instability
            shorter = torch.where(allowed > 0, shorter, 0.0)
        allowed = torch.where(accepted, allowed, torch.where(shorter >= shortest, shorter, 0.0))
        arrival = torch.where(dt >= inputs.target - time, inputs.target, time + dt)
        after = LoopState(
            c=torch.where(accepted, c, u),
            time=torch.where(accepted, arrival, time),
            allowed_step=torch.where(dt > 0, allowed, allowed_before),
            steps=steps + accepted,
        )
        if inputs.monitor and peaks:
            c, now = stored(after.c), stored(after.time)
            present = inputs.with_prior_at(now)
            assert present.monitor is not None
            after = after._replace(
                c=c, time=now, peaks=present.monitor.update(self.scheme, c, present.data, time, now, peaks)
            )
        is_active = self.scheme.active_cells(after.c, inputs.data)
        if is_active is not None and not (inputs.monitor and inputs.monitor.reads_time):
            confine(is_active, len(self.method.stages))
        return after, (dt > 0) & (allowed > 0) & (after.time < inputs.target)

    def diagnose(self, inputs: Inputs, state: LoopState) -> Int[Tensor, " sample"]:
        """Why each of these frozen samples failed, found by taking its last step again."""
        scheme, time = self.scheme, state.time.to(state.c.dtype)
        data = inputs.with_prior_at(time).data.at_time(time)
        before = scheme.cfl_rate(state.c, data, time)
        allowed = torch.minimum((inputs.courant / before).nan_to_num(0.0), inputs.longest_step)
        dt = self._next_step(inputs, state._replace(allowed_step=allowed))
        if data.stiffness is not None:  # a longer step may have failed for its length alone
            dt = dt.minimum(inputs.shortest_step / _SHORTEST_RETRY)
        stages, failures = self._stages(inputs, state.c, state.time, dt)
        states = [scheme.stage_form.result(state.c, stages[0], stage) for stage in stages]
        is_finite = scheme.cfl_rate(states[-1], data, time + self.stage_times[-1] * dt.to(time.dtype)).isfinite()
        is_inadmissible = torch.stack([scheme.is_inadmissible(c, data) for c in states]).any(dim=0)
        too_fast = (before * inputs.shortest_step > inputs.courant) & (state.steps == 0)
        for modes, size in zip(scheme.operator.split(state.c), data.sizes, strict=False):
            is_finite &= largest(modes.abs()) < _BLOWN_UP * size
        status = torch.where(
            is_inadmissible, Status.INADMISSIBLE, torch.where(is_finite, Status.STALLED, Status.BLEW_UP)
        )
        if failures is not None:
            status = torch.where(is_finite & (largest(failures) > 0), Status.NOT_CONVERGED, status)
        too_fast &= ~scheme.is_inadmissible(state.c, data)
        return torch.where(too_fast, Status.STALLED, status)

    def slowdown(self, inputs: Inputs, state: LoopState, duration: PerSample) -> str | None:
        """What to say if an explicit source makes a run from this state take far more steps than its waves need."""
        data, time = inputs.with_prior_at(state.time).data, state.time.to(state.c.dtype)
        waves = data._replace(rate_weights=data.rate_weights._replace(source=0.0))
        needed, taken = (
            self.scheme.cfl_rate(state.c, given, time) * duration / self.courant for given in (waves, data)
        )
        if data.source_rate is not None:
            taken = taken.maximum(data.rate_weights.source * data.source_rate * duration / self.courant)
        taken = taken.where(taken > _SLOWDOWN * needed, 0.0)
        if not taken.max() > MANY_STEPS:
            return None
        return (
            f"the source of {type(self.scheme.operator.equation._physical).__name__} is stiff: it asks for about "
            f"{float(taken.max()):.2g} time steps, and the waves for {math.ceil(needed[taken.argmax()]):,}. Move its "
            "fast terms from `source` to a method `stiff_source`, which is integrated implicitly"
        )

    def instability(self, inputs: Inputs, first: LoopState, last: LoopState) -> str | None:
        """Whether a run that reached its end was stable: by von Neumann's analysis, and by what became of the state."""
        scheme, degree, is_finished = self.scheme, self.scheme.element.degree, last.allowed_step > 0
        if inputs.window is not None:
            inputs = inputs.with_prior_at(last.time.where(is_finished, last.time.max()))
        start, end = ((state.c, state.time.to(state.c.dtype)) for state in (first, last))
        if not self.is_stable and is_finished.any():
            # A limit on the step may have kept it shorter than the CFL number would.
            rate = torch.maximum(*(scheme.cfl_rate(c, inputs.data, time) for c, time in (start, end)))
            courant = (rate * inputs.longest_step).clamp(max=self.courant)[is_finished].max()
            factor = amplification(degree, self.method, float(courant))
            if math.log(factor) * float(last.steps[is_finished].max()) > math.log(GROWTH):
                return (
                    f"a cfl of {self.courant / self.method.stability:g} is unstable with {self.method.name} at degree "
                    f"{degree}: some waves grow by a factor of {factor:.4g} at each step. Lower the CFL number, or "
                    "leave it and the integrator at their defaults"
                )
        step = torch.minimum(last.allowed_step, last.time - first.time) / max(1, self.courant)
        return scheme.warning(inputs.data, start, end, step)

    def _stages(
        self, inputs: Inputs, c: Coefficients, time: PerSample, dt: PerSample
    ) -> tuple[list[Coefficients], Dense | None]:
        """The step's first state and the result of each stage, in the scheme's `stage_form`; and any failures."""
        u = self.scheme.stage_form.of(c)
        states, time, dt, inputs = [u], time.to(u.dtype), dt.to(u.dtype), inputs._replace(monitor=None)
        registers = self.method.registers(u)
        for indices, weights in zip(self._earlier_states, inputs.stage_weights, strict=True):
            earlier = tuple(states[index] for index in indices)
            registers = shared_call(registers, self._stage, _Stage(inputs, u, earlier, time, dt, weights))
            states.append(registers[: len(u)])
        return states, self.method.failures(registers)

    def _stage(self, registers: Coefficients, stage: _Stage) -> Coefficients:
        inputs, u, earlier, start, dt, weights = stage
        time, after = (start + weight.flatten() * dt for weight in (weights[0], weights[1]))
        data = inputs.with_prior_at(time).data
        rates = self.scheme.rates(registers[: len(u)], data, time, self.method.euler_fraction * dt)

        def implicit(c: Coefficients, step: PerSample) -> tuple[Coefficients, Dense]:
            later = inputs.with_prior_at(after).data
            return self.scheme.implicit_change(c, registers[: len(u)], later, after, step)

        y, *rest = self.method.combine(registers, u, Terms(earlier, rates, implicit), dt, weights[2:])
        data = inputs.with_prior_at(after).data if self.scheme.limiters else data
        y = self.scheme.limit(y, data.at_time(time), inputs.shock_threshold)
        return torch.cat([y, *rest]) if rest else y

    def _rate(self, inputs: Inputs, c: Coefficients, time: PerSample) -> PerSample:
        return self.scheme.cfl_rate(c, inputs.data, time.to(c.dtype)).to(torch.float64)

    def _allowed_step(self, inputs: Inputs, rate: PerSample) -> PerSample:
        """Zero for a state that is inadmissible, or whose steps would be too many."""
        allowed = inputs.courant / rate.clamp(min=1e-100)
        return torch.where(allowed >= inputs.shortest_step, torch.minimum(allowed, inputs.longest_step), 0.0)

    def _next_step(self, inputs: Inputs, state: LoopState) -> PerSample:
        remaining = inputs.target - state.time
        dt = torch.where(remaining <= state.allowed_step * _STOP_SLACK, remaining, state.allowed_step)
        return self.scheme.shortened(dt, state.time)


def _few_cells(inputs: Inputs, state: LoopState) -> tuple[Inputs, LoopState]:
    """Of one sample."""
    cells = state.c.shape[1:-1]
    return map_tensors(lambda x: end_cells(x.detach()[..., :1], cells).clone(), (inputs._replace(closure=None), state))
