"""One solve, as a job for the runner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.limits import MAX_STEPS, check_bytes
from torchdg.dg.assembled import Coefficients
from torchdg.dg.fusion import fuse
from torchdg.dg.scheme import Initial
from torchdg.ensembles.runner import Chunk, Identity, Job, Ranks, Task, bytes_of, physics_of
from torchdg.ensembles.tracking import Baselines, Measured, Tracker
from torchdg.equations.point import Point, StateFunction
from torchdg.errors import Status
from torchdg.problems.checks import with_steady_state
from torchdg.problems.parameters import Samples, ensemble
from torchdg.timestepping.engine import Engine, Report, Run
from torchdg.timestepping.generated import Fingerprints
from torchdg.timestepping.loop import EagerRunner
from torchdg.timestepping.step import Inputs, LoopState


@dataclass
class Solve(Job):
    """`start` is a function, or the values at the nodes. Without `keeps_states`, it keeps the tracker's gauges."""

    name = "solve"

    engine: Engine
    mu: Samples
    start_time: float
    times: Sequence[float]
    start: StateFunction | Float[Tensor, "variable node *cell sample"]
    needs_steady_state: bool
    tracker: Tracker | None
    keeps_states: bool
    fingerprints: Fingerprints

    def __post_init__(self) -> None:
        self.results, self.at_gauges = self._empty_results()
        self.by_sample = self.results._asdict() | {"at_gauges": self.at_gauges}
        self.maps = self.tracker.empty_sketch() if self.tracker else None
        self._runner: EagerRunner | None = None
        self._fusion = self.engine.fusion(len(self.mu))

    @property
    def path(self) -> str:
        return (self._runner or EagerRunner).path

    def task(self, rows: Int[Tensor, " sample"], report: Report) -> Task | None:
        engine, rows = self.engine, rows.to(self.engine.device)
        at: Point | None = ensemble(engine.problem.parameters, self.mu[rows])
        if self.needs_steady_state:
            at, valid = with_steady_state(engine.problem, self.mu[rows], engine.surrogate)
            rows = rows[valid]
        if at is None:
            return None
        fuse(at, self._fusion)
        initial: Initial = tuple(self.start[..., rows]) if isinstance(self.start, Tensor) else self.start
        estimate = partial(engine.estimate_steps, at, initial, self.times[-1], self.start_time)
        if self._runner is None:
            has_kernels = (
                self.fingerprints and 0 < self.times[-1] - self.start_time < MAX_STEPS * engine.stepper.max_step
            )
            self._runner = engine.runner(len(self.mu), math.inf if has_kernels else estimate(), self.fingerprints)
        prepared, baselines = engine.prepare(at, initial, self.times[-1], self.start_time), Baselines()
        if self.tracker:
            prepared, baselines = self.tracker.monitored(at, *prepared, self.start_time), self.tracker.baselines(at)

        def compute(runner: EagerRunner = self._runner) -> Chunk:
            chunk = self._advance(runner, at, prepared, baselines, report)
            if not chunk["steps"].any():
                estimate()  # which refuses the run, if the steps would have been too many
            return chunk

        return Task(rows, self._chunk_identity(at, rows, prepared, baselines), compute)

    def add(self, chunk: Chunk) -> None:
        if self.maps:
            self.maps.add(chunk["on_maps"][..., chunk["status"] == Status.OK].cpu())

    def merge(self, ranks: Ranks) -> None:
        if self.maps:
            self.maps, *others = ranks.gathered(self.maps)
            for maps in others:
                self.maps.merge(maps)

    def _advance(
        self, runner: EagerRunner, at: Point, prepared: tuple[Inputs, LoopState], baselines: Baselines, report: Report
    ) -> Chunk:
        """The parts of `by_sample`, and the measures `on_maps`."""
        run, peaks = self.engine.run(runner, at, prepared, self.times, report, partial(self._keep, at))
        at_gauges = on_maps = run.time.new_zeros(0, 0, len(run.time))
        if self.tracker and peaks:
            at_gauges, on_maps = self.tracker.measure(at, peaks, baselines)
            at_gauges = at_gauges.where(run.status == Status.OK, torch.nan)
        return run._asdict() | {"at_gauges": at_gauges, "on_maps": on_maps}

    def _keep(self, at: Point, c: Coefficients, time: float) -> Tensor:
        if self.keeps_states:
            return c
        if not (self.tracker and self.tracker.request.gauges):
            return c.new_zeros(len(self.engine.operator.spaces), 0, c.shape[-1])
        return torch.cat(list(self.engine.assembler.at_time(time).evaluate(at, c, self.tracker.layout(at).gauges))).to(
            c.dtype
        )

    def _empty_results(self) -> tuple[Run, Measured]:
        """As for samples with no steady state."""
        engine, samples, times = self.engine, len(self.mu), len(self.times)
        measures, gauges = (
            (len(self.tracker.request.measures), len(self.tracker.request.gauges)) if self.tracker else (0, 0)
        )
        entries = (
            (engine.scheme.rows, *engine.mesh.shape) if self.keeps_states else (len(engine.operator.spaces), gauges)
        )
        shapes = (times, *entries), (times + 1, engine.assembler.total_count), (measures, gauges or min(1, measures))
        size = 8.0 * samples * sum(torch.Size(shape).numel() for shape in shapes)
        check_bytes("the solution", size, "solve fewer samples at a time, or keep fewer times")
        kept, totals, at_gauges = (
            torch.full((*shape, samples), torch.nan, dtype=dtype, device=engine.device)
            for shape, dtype in zip(shapes, (engine.dtype, torch.float64, torch.float64), strict=True)
        )
        steps = torch.zeros(samples, dtype=torch.int64, device=engine.device)
        return Run(kept, totals, steps.double(), steps, torch.full_like(steps, Status.NO_STEADY_STATE)), at_gauges

    def identity(self) -> Identity:
        engine, request = self.engine, self.tracker and self.tracker.request
        problem, asked = engine.problem, request and (request.measures, request.gauges, request.maps)
        scheme = engine.mesh.shape, engine.operator.element.degree, engine.stepper.courant, engine.dtype
        times = self.start_time, self.times
        yield repr((problem.name, problem.case_details.files, scheme, times, self.keeps_states, asked)).encode()
        yield from bytes_of(self.mu)

    def _chunk_identity(
        self, at: Point, rows: Int[Tensor, " sample"], prepared: tuple[Inputs, LoopState], baselines: Baselines
    ) -> Identity:
        yield from physics_of(self.engine, self.fingerprints, *prepared)
        yield from bytes_of((rows, prepared, baselines))
        yield b"" if prepared[0].stop_times is None else prepared[0].stop_times.tobytes()
        yield from bytes_of(self.engine.later_priors(at, self.times))
