"""The solver that users hold."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from types import MethodType
from typing import Any, TypeVar, cast

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.autograd import refuse_function_transforms
from torchdg._utils.files import PathLike
from torchdg._utils.guards import GuardedCache
from torchdg._utils.limits import check_number
from torchdg._utils.snapshot import snapshot
from torchdg._utils.transfers import implicit_transfers
from torchdg._utils.trees import tensors_of
from torchdg.dg.boundaries import Boundary, by_name, holds_steady_state
from torchdg.dg.element import Element, Rule
from torchdg.dg.fluxes import NumericalFlux
from torchdg.dg.limiters import Limiter
from torchdg.dg.mesh import Mesh
from torchdg.ensembles.runner import run_in_chunks
from torchdg.ensembles.solving import Solve
from torchdg.ensembles.tracking import Request, Track, Tracker
from torchdg.equations.point import AXES, AtTime, StateFunction
from torchdg.errors import InputError
from torchdg.priors.prior import Prior
from torchdg.priors.selection import PriorChoice
from torchdg.problems.base import Problem, reference_of, steady_state_of
from torchdg.problems.checks import check_definition, check_form, check_speeds, check_steadiness
from torchdg.problems.definition import Interval, geometry_of, has_own
from torchdg.problems.parameters import Samples, ensemble
from torchdg.solution import Solution
from torchdg.timestepping.batching import chunk_size
from torchdg.timestepping.devices import built_for, gpu_pays, may_move
from torchdg.timestepping.engine import Engine
from torchdg.timestepping.generated import Fingerprints, KernelChecks
from torchdg.timestepping.runge_kutta import ButcherTableau
from torchdg.timestepping.settings import Settings, build_engine, with_basis

Kept = TypeVar("Kept")

_UNCHANGING = (Element, Mesh, Rule, KernelChecks)  # by any edit to a problem
_NEARBY = 0.2  # of a parameter; empirical: samples so near those of an earlier check need no new one
_BUILT_FROM = (
    "equation", "parameters", "anchor", "breakpoints", "steady_state", "steady_jumps", "boundary_value", "cells",
    "enriched_nodes", "default_degree", "default_flux", "default_limiters", "scheme_type", "takes_paper_step",
    "prior_depends_on_time", "exact_solution", "mapping",
)  # fmt: skip


class Solver:
    """A DG discretisation of a problem. Any argument left out takes the problem's or the paper's value.

    Args:
        problem: What to solve. The next solve sees any edit to it.
        cells: Cells per axis; in 2D also a pair.
        edges: In place of `cells`, the edges of a non-uniform mesh; in 2D a pair of lists.
        degree: The degree q. By default the problem's `default_degree`, which is usually 2.
        basis: `polynomial`, `additive`, `multiplicative` or `shifted`. By default `shifted`; but `polynomial` for a
            problem that has no steady state.
        prior: `shipped`, `exact`, a file, a `Prior`, a function of `at`, or a dict of functions by variable.
            By default the shipped prior, or `exact` for a problem that has none. In the shifted basis, a function
            may read `at.t`.
        element: In 2D, `total` for polynomials of total degree q, or `tensor` for degree q along each axis. With no
            prior, the second takes q+1 Gauss nodes by default, on which it is the faster for smooth flows.
        quadrature: `lobatto` or `legendre`. By default the first for the polynomial basis, and else the second.
        nodes: Per cell and axis. By default q+2 for the polynomial basis, and else the problem's `enriched_nodes`.
        flux: `rusanov`, `hll` or a `NumericalFlux`. By default the problem's `default_flux`.
        boundaries: In place of the problem's: one `Boundary`, or a dict by `left`, `right`, `bottom` and `top`.
        limiters: Any of `shock`, `front`, `positivity` and a `Limiter`. By default the problem's `default_limiters`.
        shock_threshold: The TVB constant M. The first two limiters keep overshoots of up to M·Δx².
        integrator: `euler`, `ssprk2`, `ssprk53`, `ssprk104`, `lsrk144` or a `ButcherTableau`. By default one of order
            q+1, up to 4. A stiff source takes `imex2` or `imex3`.
        cfl: Δt = cfl · C_RK / max Σ(λ/Δx), for each sample at each step. By default the step is 0.9 of the
            longest that is stable; the paper's problems take 0.1, or 1.6/(q+1)² past q = 3.
        max_step: A bound on Δt.
        dtype: The time loop's precision. Assembly is always in float64.
        device: `cpu`, `cuda`, `cuda:N`, or `auto` for a GPU on each solve that is large enough to gain by it.
        compile: `on` for generated kernels, `off` for eager torch, or `auto` for kernels on all but small jobs.
        memory: The gigabytes within which samples are worked on; by default 2, or 60% of a GPU's free memory.

    Raises:
        InputError: If an option is unknown or does not suit the problem, or the problem's physics have a mistake.

    Examples:
        >>> problem = torchdg.get_problem("advection")
        >>> solver = torchdg.Solver(problem, degree=1, basis="additive")
        >>> solver.solve(problem.parameters.sample(8), times=[0.05, 0.1])
        <Solution of advection at t=0.1: 8 samples, 0 failed>
    """

    problem: Problem
    degree: int
    basis: str

    def __init__(
        self,
        problem: Problem,
        *,
        cells: int | Sequence[int] | None = None,
        edges: Any = None,
        degree: int | None = None,
        basis: str | None = None,
        prior: PriorChoice = None,
        element: str = "total",
        quadrature: str | None = None,
        nodes: int | None = None,
        flux: str | NumericalFlux | None = None,
        boundaries: Boundary | Mapping[str, Boundary] | None = None,
        limiters: str | Limiter | Sequence[str | Limiter] | None = None,
        shock_threshold: float = 0.0,
        integrator: str | ButcherTableau | None = None,
        cfl: float | None = None,
        max_step: float | None = None,
        dtype: torch.dtype = torch.float64,
        device: str | torch.device = "cpu",
        compile: str = "auto",
        memory: float | None = None,
    ) -> None:
        settings = Settings(
            cells=cells, edges=edges, degree=degree, basis=basis, prior=prior, element=element, quadrature=quadrature,
            nodes=nodes, flux=flux, boundaries=boundaries, limiters=limiters, shock_threshold=shock_threshold,
            integrator=integrator, cfl=cfl, max_step=max_step, dtype=dtype, device=device, compile=compile,
            memory=memory,
        )  # fmt: skip
        self._problem, self._given = problem, settings
        self._build()

    def __setattr__(self, name: str, value: object) -> None:
        if type(self) is Solver and name in ("problem", "equation", *Settings.__annotations__):
            raise InputError(f"a solver's {name} cannot be set once it is made. Make a new Solver")
        super().__setattr__(name, value)

    def _build(self) -> None:
        built_for(self._given.device, self._build_on)

    def _build_on(self, device: torch.device) -> None:
        problem = self._problem
        check_definition(problem)
        check_form(problem, self._given.boundaries)
        self._settings = settings = replace(with_basis(problem, self._given), device=device)
        self._engine = engine = build_engine(problem.as_solved(str(settings.basis)), settings)
        vars(self).update(problem=problem, degree=engine.operator.element.degree, basis=settings.basis)
        for name in ("_well_posed", "_on_gpu"):
            vars(self).pop(name, None)
        self._chunk, self._parts = chunk_size(engine.sample_bytes, settings.memory, engine.device), _parts_of(problem)
        self._checked: list[tuple[float, Tensor, Tensor]] = []
        self._kept = GuardedCache()
        self._has_checked_speeds, self._is_steady = False, cast(bool | None, None)

    def _refresh(self) -> None:
        """Follow a problem whose parts have been replaced."""
        parts = _parts_of(self._problem)
        if len(parts) != len(self._parts) or not all(map(_is_same, parts, self._parts)):
            self._build()

    @property
    def nodes(self) -> Float[Tensor, "point *axis"]:
        """The quadrature points, cell by cell: [point] in 1D and [point, 2] in 2D. They must not depend on μ."""
        self._refresh()
        engine, box = self._engine, self.problem.parameters
        if geometry_of(self.problem).depends_on_mu:
            raise InputError(f"the nodes of {self.problem.name} depend on μ. Give initial data as a function of `at`")
        at = engine.mesh.place(ensemble(box, box.centre().to(engine.device)), engine.operator.element.rule.nodes)
        axes = torch.broadcast_tensors(*(at[name] for name in AXES[: engine.mesh.dimension]))
        return torch.cat(axes, dim=-1).movedim(0, -2).flatten(0, -2).squeeze(-1)

    def solve(
        self,
        mu: Any,
        final_time: float | None = None,
        *,
        start_time: float = 0.0,
        times: Sequence[float] | Tensor | None = None,
        initial: StateFunction | Float[Tensor, "#sample variable point"] | None = None,
        track: Track | None = None,
        keep_states: bool = True,
        checkpoint: PathLike | None = None,
        distributed: bool = False,
        progress: Callable[[float], None] | None = None,
    ) -> Solution:
        """Advance every sample. A sample's result does not depend on the rest of the batch, beyond round-off.

        Args:
            mu: The samples, [sample, parameter].
            final_time: By default the last of `times`, or the problem's.
            start_time: That of the initial state, which finds it as `at.t`.
            times: Rising times at which the solution is kept too. Each sample lands on them exactly.
            initial: A function of `at`, or values [sample, variable, point] at `solver.nodes`. By default the
                problem's initial state.
            track: The peaks and arrival times to note at every step, as the solution's `peaks`.
            keep_states: If false, the solution has only its peaks, and its history at the track's gauges.
            checkpoint: A folder in which finished chunks are kept, so that the same call resumes an interrupted one.
            distributed: Whether to share the samples among the ranks of torch.distributed. All must make the call.
            progress: Called now and then with the fraction of the work that is done.

        Returns:
            The solution. It is differentiable in `mu`, the initial data, and any weights of the prior or the physics,
                unless it has a `checkpoint` or is `distributed`.

        Raises:
            InputError: If an argument has the wrong shape, or the run would be too large. A sample that fails raises
                nothing: it gets a `Status`.
        """
        refuse_function_transforms()
        self._refresh()
        problem = self._engine.problem
        request = None if track is None and keep_states else Request(problem, Track() if track is None else track)
        mu, output_times = problem.parameters.validate(mu), _output_times(problem, final_time, times)
        start_time = check_number("start_time", start_time, allow_zero=True)
        if output_times[0] < start_time:
            raise InputError(f"the time {output_times[0]:g} is before the start_time, {start_time:g}")
        solver = self._on_gpu if self._moves(mu, initial, (start_time, output_times[-1])) else self
        is_detached = checkpoint is not None or distributed
        if is_detached and torch.is_grad_enabled() and any(part.requires_grad for part in tensors_of((mu, initial))):
            raise InputError("a solve that has a checkpoint, or is distributed, has no gradient. Detach its input")
        with implicit_transfers(solver._engine.device):
            solve = solver._job(mu, start_time, output_times, initial, request, keep_states)
            if solve.engine.prior is not None:
                solve.engine.prior.warn_outside_box(mu)
                solve.engine.prior.warn_past_training(output_times[-1])
            earlier, forms = cast(tuple[Engine, None] | None, solver._kept.get(Solution)), len(solve.fingerprints)
            with torch.no_grad() if is_detached else nullcontext():
                run_in_chunks(solve, solver._chunk, checkpoint, distributed, progress)
            copies = partial(snapshot, (solve.engine, solve.tracker), _UNCHANGING)
            if solve.tracker:
                return Solution(solve, copies())
            if earlier and len(solve.fingerprints) == forms:  # no edit during the solve can have reached the cache
                return Solution(solve, earlier)
            return Solution(solve, solver._unless_edited(solve.engine, Solution, copies))

    def _unless_edited(self, engine: Engine, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """What an earlier solve computed, if nothing that the engine can read has changed since."""
        self._kept.refresh(engine, _UNCHANGING)
        if key not in self._kept:
            self._kept[key] = compute()
        return cast(Kept, self._kept[key])

    def _job(
        self, mu: Samples, start_time: float, times: list[float], initial: Any, request: Request | None, keeps: bool
    ) -> Solve:
        needs_steady_state = self.needs_steady_state(initial)
        engine = self._well_posed if needs_steady_state or self.problem.prior_depends_on_time else self._engine
        mu, start = mu.to(engine.device), self._start(engine, initial, len(mu))
        tracker = None if request is None else Tracker(engine, request)
        self._check_physics(engine, mu, start, (start_time, times[-1]), needs_steady_state)
        start = self._timed(start, initial, start_time)
        # What is tracked is no part of the engine.
        fingerprints = Fingerprints() if tracker else self._unless_edited(engine, Fingerprints, Fingerprints)
        solve = Solve(engine, mu, start_time, times, start, needs_steady_state, tracker, keeps, fingerprints)
        self._check_resolution(engine, mu.detach().cpu(), times[-1])
        return solve

    def _start(self, engine: Engine, initial: Any, samples: int) -> StateFunction | Tensor:
        problem = self._engine.problem
        if initial is not None:
            return initial if callable(initial) else self._nodal_values(initial, samples)
        return problem.initial_state if has_own(problem, "initial_state") else engine.surrogate or problem.steady_state

    def _timed(self, start: StateFunction | Tensor, initial: Any, time: float) -> StateFunction | Tensor:
        """A steady state or a prior is given no time."""
        is_timed = callable(start) and (initial is not None or has_own(self._engine.problem, "initial_state"))
        return AtTime(cast(StateFunction, start), time) if is_timed else start

    def _moves(self, mu: Samples, initial: Any, span: Interval) -> bool:
        """Whether `auto` takes this solve to the GPU."""
        if not may_move(self._given.device) or self._engine.device.type != "cpu":
            return False
        if isinstance(initial, Tensor) and not initial.is_cpu:
            return True
        start = self._start(self._engine, initial, len(mu))
        return gpu_pays([self._engine], mu, self._timed(start, initial, span[0]), span)

    @cached_property
    def _on_gpu(self) -> "Solver":
        twin = copy.copy(self)
        twin._given = replace(self._given, device="cuda")
        twin._build()
        return twin

    def needs_steady_state(self, initial: object = None) -> bool:
        """Whether a solve uses the steady state: to start from, on a boundary, or in its prior.

        Args:
            initial: As for `solve`.

        Returns:
            True if a sample that has no steady state would fail.
        """
        self._refresh()
        problem, prior, boundaries = self.problem, self._engine.prior, self._engine.operator.boundaries.values()
        start = problem.initial_state if initial is None else initial
        return (
            (initial is None and not has_own(problem, "initial_state"))
            or any(map(holds_steady_state, boundaries))
            or (prior is not None and not prior.reads_time and (prior.is_exact or isinstance(prior.function, Prior)))
            or (callable(start) and steady_state_of(problem).is_computed_by(start))
        )

    @cached_property
    def _well_posed(self) -> Engine:
        """A reference that the boundaries fix holds only under the conditions that fixed it."""
        engine, given = self._engine, self._engine.operator.boundaries
        if (posed := reference_of(self.problem).well_posed(given)) == given:
            return engine
        return build_engine(self.problem, replace(self._settings, prior=engine.prior, boundaries=by_name(posed)))

    def _check_physics(
        self, engine: Engine, mu: Samples, start: object, span: Interval, needs_steady_state: bool
    ) -> None:
        """Each check is made once; but at every solve, if the scheme takes the steady state on trust."""
        problem, boundaries = engine.problem, engine.operator.boundaries
        if not self._has_checked_speeds:
            check_speeds(problem, mu, start if callable(start) else None, boundaries, span)
            self._has_checked_speeds = True
        if needs_steady_state and (self._is_steady is None or engine.assembler.balances):
            self._is_steady = check_steadiness(problem, mu, boundaries)
        if self._is_steady is False:  # its rate of change is then no quadrature error
            engine.assembler.balances = False

    def _check_resolution(self, engine: Engine, mu: Samples, final_time: float) -> None:
        """Again only for a longer run or clearly other samples, so that a fit does not pay at each of its solves."""
        if self._settings.boundaries is not None or not final_time:
            return
        low, high = mu.aminmax(dim=0)
        if any(final_time <= time and (low >= a).all() and (high <= b).all() for time, a, b in self._checked):
            return
        self._checked.append((final_time, low - _NEARBY * low.abs(), high + _NEARBY * high.abs()))
        with torch.no_grad():
            engine.problem.warn_if_unresolved(engine.scheme, mu, final_time)

    def _nodal_values(self, values: Any, samples: int) -> Float[Tensor, "variable node *cell sample"]:
        engine = self._engine
        variables, nodes = len(engine.operator.spaces), engine.operator.element.nodes
        wanted = (samples, variables, engine.mesh.size * nodes)
        try:
            tensor = torch.as_tensor(values, dtype=torch.float64, device=engine.device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"initial must be a function of `at` or a tensor, not {values!r:.60}") from None
        if tensor.shape not in (wanted, wanted[1:], (1, *wanted[1:])):
            raise InputError(
                f"initial values must have the shape [sample, variable, point] = {list(wanted)}, at the points "
                f"solver.nodes, not {list(tensor.shape)}"
            )
        return tensor.expand(wanted).unflatten(2, (*engine.mesh.shape, nodes)).movedim((0, -1), (-1, 1))


def _parts_of(problem: Problem) -> list[object]:
    """What an engine is built from. The rest of a problem is read anew at each solve."""
    boundaries = problem.boundaries.items() if isinstance(problem.boundaries, Mapping) else [("", problem.boundaries)]
    parts = [part for name, boundary in boundaries for part in (name, boundary, getattr(boundary, "value", None))]
    return [*parts, *(getattr(problem, name, None) for name in _BUILT_FROM), repr(problem.domain)]


def _is_same(first: object, second: object) -> bool:
    return first is second or (isinstance(first, str | MethodType) and first == second)


def _output_times(problem: Problem, final_time: float | None, times: Any) -> list[float]:
    try:
        given = [] if times is None else list(times)
    except TypeError:
        raise InputError(f"times must be a list of numbers, not {times!r:.60}") from None
    kept = [check_number("each of the times", time, allow_zero=True) for time in given]
    if final_time is not None or not kept:
        last = check_number("final_time", problem.final_time if final_time is None else final_time, allow_zero=True)
        # A float32 grid of times ends within its round-off of the final time.
        kept = [*(kept[:-1] if kept and abs(kept[-1] - last) <= 1e-7 * last else kept), last]
    if any(later <= earlier for earlier, later in pairwise(kept)):
        raise InputError("times must rise strictly, and none may be past final_time")
    return kept
