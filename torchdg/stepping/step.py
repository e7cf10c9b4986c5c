"""One time step of a batch, with no host synchronisation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg.discretization.blocks import densify, each, join
from torchdg.discretization.layout import Tensors, View
from torchdg.discretization.limiters import Limiter
from torchdg.discretization.operator import Coefficients, Operator
from torchdg.limits import MAX_STEPS
from torchdg.status import Status
from torchdg.stepping.runge_kutta import Method

Times = Float[Tensor, " sample"]
Kernel = Callable[[Tensors], tuple[Tensor, ...]]
Forcing = Callable[[Tensors, Times], Tensors]
"""The boundary data at given times."""

_LANDING_SLACK = 1 + 1e-9  # a step may stretch by round-off to reach an output time


class Progress(NamedTuple):
    """Times are float64 in any precision. A failed sample is frozen, and its allowed step is zero."""

    c: Coefficients
    time: Times
    allowed_step: Times
    steps: Int[Tensor, " sample"]


class Stepper:
    """`stage` and `conclude` are the two kernels. They are pure functions of named tensors, and can be compiled."""

    def __init__(self, operator: Operator, limiter: Limiter, method: Method, cfl: float) -> None:
        self.operator, self.limiter, self.method, self.cfl = operator, limiter, method, cfl
        self.looks_back = any(len(earlier) > 1 for _, earlier in method.stages)
        self.stage_times = method.tableau().sum(axis=1).tolist()

    def constants(self, c: Coefficients, final_time: float) -> Tensors:
        """The numbers that a step needs, as tensors, so that compiled kernels serve any values."""
        constants = {}
        for index, (weight, earlier) in enumerate(self.method.stages):
            latest, older = earlier.get(index, 0.0), sum(share for j, share in earlier.items() if j < index)
            row = c.new_tensor([weight, self.stage_times[index], latest, older])
            constants[f"weights:{index}"] = row.reshape(-1, *[1] * (c.ndim - 1))
        constants["shock_threshold"] = c.new_full([1] * c.ndim, self.limiter.threshold)
        numbers = {"courant": self.cfl * self.method.stability, "shortest_step": final_time / MAX_STEPS}
        return constants | {name: c.new_tensor([value], dtype=torch.float64) for name, value in numbers.items()}

    def stage(self, tensors: Tensors, unrolled: bool = False) -> tuple[Coefficients]:
        view, split = View(tensors, self.operator.dimension, unrolled), self.operator.split
        weights, dtype = tensors["weights"], tensors["u"].dtype
        dt = tensors["dt"].to(dtype)
        rates = self.operator.rates(split(view["y"]), view, tensors["time"].to(dtype) + weights[1].flatten() * dt)
        scaled_step, result = weights[0] * dt, []
        for index, (u, rate) in enumerate(zip(split(view["u"]), rates, strict=True)):
            increment = rate * scaled_step
            for name, weight in (("y", weights[2]), ("older", weights[3])):
                if name in tensors:
                    increment = each(torch.addcmul, increment, split(view[name])[index] - u, weight)
            result.append(u + increment)
        return (densify(join(self.limiter(result, view))),)

    def conclude(self, tensors: Tensors, unrolled: bool = False) -> tuple[Tensor, ...]:
        """Where the new state y is accepted; then the time, the next allowed step and the count of steps."""
        time, dt, target = tensors["time"], tensors["dt"], tensors["target"]
        allowed = self._allowed_step(tensors, unrolled)
        moving = dt > 0
        accepted = moving & (allowed > 0)
        arrival = torch.where(dt >= target - time, target, time + dt)
        return (
            accepted,
            torch.where(accepted, arrival, time),
            torch.where(moving, allowed, tensors["allowed_step"]),
            tensors["steps"] + accepted,
        )

    def start(self, tensors: Tensors, c: Coefficients) -> Progress:
        view = View(tensors, self.operator.dimension, unrolled=False)
        c = join(self.limiter(self.operator.split(c), view))
        allowed = self._allowed_step(tensors | {"y": c}, unrolled=False)
        return Progress(c, torch.zeros_like(allowed), allowed, torch.zeros_like(allowed, dtype=torch.int64))

    def step(
        self,
        tensors: Tensors,
        progress: Progress,
        forcing: Forcing | None = None,
        compiled: tuple[Kernel, Kernel] | None = None,
    ) -> Progress:
        """Advance each sample by its own step, but not past `tensors["target"]`."""
        stage, conclude = compiled or (self.stage, self.conclude)
        inputs = self.step_inputs(tensors, progress)
        self._run_stages(inputs, stage, forcing, pad=compiled is not None)
        accepted, *clocks = conclude(inputs)
        # On a CPU, looking is free and saves a pass over the state. On a GPU it would be a synchronisation.
        if accepted.is_cpu and accepted.all():
            return Progress(inputs["y"], *clocks)
        return Progress(torch.where(accepted, inputs["y"], inputs["u"]), *clocks)

    def step_inputs(self, tensors: Tensors, progress: Progress) -> Tensors:
        c, time, allowed, steps = progress
        remaining = tensors["target"] - time
        dt = torch.where(remaining <= allowed * _LANDING_SLACK, remaining, allowed)
        state = {"u": c, "y": c, "time": time, "dt": dt, "allowed_step": allowed, "steps": steps}
        return tensors | state | {"weights": tensors["weights:0"]} | ({"older": c} if self.looks_back else {})

    def diagnose(self, tensors: Tensors, progress: Progress, forcing: Forcing | None) -> Int[Tensor, " sample"]:
        """Why each of these frozen samples failed, found by taking its last step again."""
        view = View(tensors, self.operator.dimension, unrolled=False)

        def frequency(c: Coefficients) -> Times:
            return self.operator.frequency(self.operator.split(c), view)

        allowed = (tensors["courant"] / frequency(progress.c)).nan_to_num(0.0)
        inputs = self.step_inputs(tensors, progress._replace(allowed_step=allowed))
        states = self._run_stages(inputs, self.stage, forcing, pad=False)
        dry = torch.stack([self.operator.is_inadmissible(self.operator.split(c), view) for c in states]).any(dim=0)
        too_fast = (frequency(progress.c) * tensors["shortest_step"] > tensors["courant"]) & (progress.steps == 0)
        status = torch.where(frequency(states[-1]).isfinite(), Status.STALLED, Status.BLEW_UP)
        return torch.where(too_fast, Status.STALLED, torch.where(dry, Status.INADMISSIBLE, status))

    def _run_stages(self, inputs: Tensors, stage: Kernel, forcing: Forcing | None, pad: bool) -> list[Coefficients]:
        """Every stage's state. `inputs` is left ready for `conclude`."""
        states = [inputs["u"]]
        for index, (_, earlier) in enumerate(self.method.stages):
            # A compiled stage always takes an older state; an eager one, only if it has a weight.
            if older := [(states[j], share) for j, share in earlier.items() if j < index]:
                inputs["older"] = _weighted_mean(older)
            elif not pad:
                inputs.pop("older", None)
            inputs["weights"] = inputs[f"weights:{index}"]
            if forcing is not None:
                inputs |= forcing(inputs, inputs["time"] + self.stage_times[index] * inputs["dt"])
            (inputs["y"],) = stage(inputs)
            states.append(inputs["y"])
        return states

    def _allowed_step(self, tensors: Tensors, unrolled: bool) -> Times:
        view = View(tensors, self.operator.dimension, unrolled)
        frequency = self.operator.frequency(self.operator.split(view["y"]), view).to(torch.float64)
        allowed = tensors["courant"] / frequency.clamp(min=1e-100)
        return torch.where(allowed >= tensors["shortest_step"], allowed, 0.0)


def _weighted_mean(states: Sequence[tuple[Coefficients, float]]) -> Coefficients:
    (mean, total), *rest = states
    for state, share in rest:
        total += share
        mean = mean.lerp(state, share / total)
    return mean
