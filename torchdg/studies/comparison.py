"""The errors and gains of several bases on one batch of μ: what the gain and convergence studies share."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from time import perf_counter
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchdg._utils.limits import MAX_DEGREE, check_choice, check_integer, check_number
from torchdg.dg.bases import BASES
from torchdg.dg.boundaries import Boundary, Dirichlet, by_face, by_name, holds_steady_state, steady_values
from torchdg.dg.norms import NORMS, Norm, PerVariable
from torchdg.equations.base import with_fields
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.point import AtTime, Point, StateFunction, as_field, as_state, expand, memoized
from torchdg.errors import InputError, Status
from torchdg.priors.selection import PriorChoice, choose_prior
from torchdg.problems.base import Problem, reference_of, steady_state_of
from torchdg.problems.checks import check_definition, check_form, check_speeds, check_steadiness, with_steady_state
from torchdg.problems.definition import lengths_of, on_boundary, on_grid
from torchdg.problems.parameters import Samples, ensemble, survey
from torchdg.solver import Solver
from torchdg.studies.finer_solve import solved_reference_of
from torchdg.timestepping.devices import built_for, gpu_pays, may_move
from torchdg.timestepping.engine import Engine
from torchdg.timestepping.generated import Fingerprints, GeneratedRunner, KernelChecks
from torchdg.timestepping.loop import EagerRunner
from torchdg.timestepping.settings import Settings, build_engine
from torchdg.timestepping.step import Inputs, LoopState

_RESOLVED = 10  # an error is known if it is so many times that of the reference; it then has one digit
_ROUND_OFF_GROWTH = 1000  # over a whole run; that of a random walk of a million steps


class Kind(IntEnum):
    """What a sample's gain is."""

    RATIO = 0
    LOWER_BOUND = 1
    NOTHING_TO_GAIN = 2


NOTES = {
    Kind.LOWER_BOUND: "≥ marks a lower bound: the reference is too coarse to resolve the enriched basis's "
    "error. A higher reference_cells in the problem sharpens it",
    Kind.NOTHING_TO_GAIN: "a variable shows no gain if it is zero everywhere, and the polynomial basis keeps it so",
}


@dataclass
class Measurement:
    """`floor` is the round-off of each variable. `uncertainty` is the error of a computed reference, or else zero."""

    error: PerVariable
    floor: PerVariable
    uncertainty: PerVariable
    is_zero: Bool[Tensor, "variable sample"]
    status: Int[Tensor, " sample"]
    time: Float[Tensor, " sample"]
    seconds: float

    @property
    def is_unresolved(self) -> Bool[Tensor, "variable sample"]:
        return self.error < _RESOLVED * self.uncertainty

    def gain_over(self, baseline: "Measurement") -> tuple[PerVariable, Int[Tensor, "variable sample"]]:
        """With its `Kind`. It is NaN where either run failed, or there is nothing to gain."""
        is_bound = self.is_unresolved | baseline.is_unresolved
        before, after = baseline.error - is_bound * baseline.uncertainty, self.error + is_bound * self.uncertainty
        gain = before.maximum(self.floor) / after.maximum(self.floor)
        noise = torch.maximum(_ROUND_OFF_GROWTH * self.floor, baseline.uncertainty)
        is_moot = self.is_zero & (baseline.error <= noise) & gain.isfinite()
        kinds = torch.where(is_bound & gain.isfinite(), Kind.LOWER_BOUND, Kind.RATIO)
        return torch.where(is_moot, torch.nan, gain), torch.where(is_moot, Kind.NOTHING_TO_GAIN, kinds)


class Comparison:
    """Checks a study's settings, builds its solvers, and measures how near each stays to the reference."""

    def __init__(
        self,
        problem: Problem,
        degrees: Sequence[int] | None,
        bases: Sequence[str] | None,
        prior: PriorChoice,
        norm: str,
        final_time: float | None,
        options: dict[str, Any],
    ) -> None:
        check_definition(problem)
        if problem.scheme_type.is_well_balanced:
            raise InputError(f"{problem.name} has no gains to study: its scheme is well-balanced already. Use solve")
        self.problem, self._prior_choice, self._asked_device = problem, prior, options.get("device", "cpu")
        self.options: dict[str, Any] = dict(options)
        self.degrees = distinct("degrees", problem.degrees if degrees is None else degrees)
        for degree in self.degrees:
            check_integer("degree", degree, 0, MAX_DEGREE)
        self.norm = check_choice("norm", norm, NORMS)
        self.final_time = check_number(
            "final_time", problem.final_time if final_time is None else final_time, allow_zero=True
        )
        asked = None if bases is None else [check_choice("basis", basis, BASES) for basis in distinct("bases", bases)]
        self.initial = AtTime(problem.initial_state, 0.0) if problem.prior_depends_on_time else problem.steady_state
        self._has_prior = asked != ["polynomial"]
        built_for(self._asked_device, lambda device: self._check_physics(options))
        built_for(self._asked_device, self._place)
        self.bases = asked or [basis for basis in BASES if self.prior and not self.prior.refusal(basis)]
        self.enriched = [basis for basis in self.bases if basis != "polynomial"]
        self._runners: dict[Engine, EagerRunner] = {}
        self._findings, self.fingerprints = KernelChecks(), defaultdict[Engine, Fingerprints](Fingerprints)

    def _check_physics(self, options: Mapping[str, Any]) -> None:
        problem, mu = self.problem, survey(self.problem.parameters)
        if problem.prior_depends_on_time:
            given = options.get("boundaries")
            self.needs_steady_state = Solver(problem, basis="polynomial", boundaries=given).needs_steady_state()
            boundaries = by_face(problem.equation, problem.dimension, problem.boundaries, given)
            self.options["boundaries"] = by_name(reference_of(problem).well_posed(boundaries))
        else:
            self.needs_steady_state = True
            self.options["boundaries"] = _steady_boundaries(
                problem, options.get("boundaries", problem.study_boundaries)
            )
        check_form(problem, self.options["boundaries"])
        boundaries = by_face(problem.equation, problem.dimension, self.options["boundaries"])
        check_speeds(problem, mu, self.initial, boundaries, (0.0, self.final_time))
        self._is_steady = self.needs_steady_state and check_steadiness(problem, mu, boundaries)
        self.reference = solved_reference_of(problem, self.options["boundaries"])

    def valid_samples(self, mu: Samples) -> tuple[Point | None, Bool[Tensor, " sample"]]:
        """The ensemble of those that have any steady state that the study needs, and which they are."""
        if self.needs_steady_state:
            return with_steady_state(self.problem, mu)
        return ensemble(self.problem.parameters, mu), mu.new_ones(len(mu), dtype=torch.bool)

    def _place(self, device: torch.device) -> None:
        self.device = self.options["device"] = device
        self.prior = choose_prior(self.problem, self._prior_choice, device) if self._has_prior else None
        if self.prior is not None:
            self.prior.warn_past_training(self.final_time)

    def meshes(self, cells: Sequence[Any], mu: Samples) -> list[dict[tuple[str, int], Engine]]:
        """The engines of each mesh, on the device that `auto` takes for these samples."""
        meshes = built_for(self.device, lambda _: [self._engines(count) for count in cells])
        if not may_move(self._asked_device) or self.device.type != "cpu":
            return meshes
        engines = [engine for engines in meshes for engine in engines.values()]
        if not gpu_pays(engines, mu, self.start(engines[-1]), (0.0, self.final_time)):
            return meshes
        built_for("cuda", self._place)
        return self.meshes(cells, mu)

    def _engines(self, cells: Any) -> dict[tuple[str, int], Engine]:
        """By basis and degree, the polynomial baseline included."""
        engines: dict[tuple[str, int], Engine] = {}
        for degree in self.degrees:
            for basis in ("polynomial", *self.enriched):
                options = dict(self.options)
                if basis == "polynomial" and self.enriched:  # the baseline keeps the paper's quadrature
                    options.pop("nodes", None), options.pop("quadrature", None)
                settings = Settings(cells=cells, degree=degree, basis=basis, prior=self.prior, **options)
                engines[basis, degree] = build_engine(self.problem, settings, self._findings)
                engines[basis, degree].assembler.balances &= self._is_steady
        return engines

    @property
    def paths(self) -> list[str]:
        """Those that have run: generated `C` or `CUDA` kernels, or `eager` torch."""
        return sorted({runner.path for runner in self._runners.values()})

    def start(self, engine: Engine) -> StateFunction:
        """A run starts as a user's would: from the initial or the steady state, or from the prior that stands in."""
        return self.initial if self.problem.prior_depends_on_time else engine.surrogate or self.initial

    @torch.no_grad()
    def get_ready(self, engines: Collection[Engine], at: Point, samples: int) -> None:
        """Refuse a run that is too long, and start building every kernel, so that they are built side by side."""
        expected = [engine.estimate_steps(at, self.initial, self.final_time) for engine in engines]
        for engine, steps in zip(engines, expected, strict=True):
            if engine not in self._runners:
                runner = self._runners[engine] = engine.runner(samples, steps, self.fingerprints[engine])
                if isinstance(runner, GeneratedRunner) and not runner.is_waiting:
                    (inputs, state), _ = self.prepare(engine, at)
                    inputs = next(engine.legs(at, inputs, state, [self.final_time])).inputs
                    runner.prepare(runner.with_closure(inputs, state), state)

    def _sample_ahead(self, engine: Engine, at: Point) -> float:
        """The seconds that it took. Engines with one rule share the values, and each is charged as if it ran alone."""

        def timed() -> float:
            start = self._clock()
            engine.assembler.at_time(0.0).sample_ahead(at, self.start(engine))
            return self._clock() - start

        return float(memoized(at, (self, engine.mesh, engine.operator.element.rule, engine.prior is None), timed))

    def prepare(self, engine: Engine, at: Point) -> tuple[tuple[Inputs, LoopState], float]:
        """A run's start, which is kept until the run is measured; and the seconds that it took."""
        if engine not in (kept := memoized(at, (self,), dict)):
            shared, start = self._sample_ahead(engine, at), self._clock()
            kept[engine] = engine.prepare(at, self.start(engine), self.final_time), self._clock() - start + shared
        prepared, seconds = kept[engine]
        return prepared, seconds

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return perf_counter()

    @torch.no_grad()
    def measure(self, engine: Engine, at: Point, report: Callable[[float], None]) -> Measurement:
        problem, (prepared, seconds), start = self.problem, self.prepare(engine, at), self._clock()
        del memoized(at, (self,), dict)[engine]
        run, _ = engine.run(self._runners[engine], at, prepared, [self.final_time], report)
        seconds += self._clock() - start
        norm = Norm(self.norm, engine.assembler, problem.enriched_nodes, max(self.degrees))
        reference = self.reference.at_time(self.final_time)
        error, size = norm.of_error(at, run.kept[-1], reference, self.final_time), norm.of(at, reference)
        terms = len(norm.rule.nodes) ** problem.dimension if self.norm == "nodal" else 1
        uncertainty = terms**0.5 * self.reference.error(at.replace(t=as_field(self.final_time, at))).to(
            error
        ).expand_as(error)
        if (is_zero := size <= uncertainty).any():
            size = torch.where(is_zero, terms**0.5 * _natural_norms(problem, reference, at), size)
        floor = (torch.finfo(engine.dtype).eps * size).clamp(min=1e-300)
        error = torch.where(run.status == Status.OK, error, torch.nan)
        return Measurement(error, floor, uncertainty, is_zero, run.status, run.time, seconds)


def _natural_norms(problem: Problem, reference: StateFunction, at: Point) -> PerVariable:
    """A variable that is zero has the round-off of what drives it, in its own units."""
    grid, lengths = on_grid(problem, at, 5), lengths_of(problem)
    u = expand(as_state(reference(grid), grid, problem.equation.variables, "the reference"), grid)
    sizes = natural_sizes(problem.equation, u, grid, lengths)
    return sizes.variables * math.sqrt(math.prod(lengths))


def _steady_boundaries(problem: Problem, given: Boundary | Mapping[str, Boundary] | None) -> dict[str, Boundary]:
    """A boundary whose data change in time holds the steady state instead: else its waves would count as error."""
    equation, centre = problem.equation, ensemble(problem.parameters, problem.parameters.centre())
    boundaries = by_face(equation, problem.dimension, problem.boundaries, given)
    for face, boundary in boundaries.items():
        if holds_steady_state(boundary):
            continue
        at = with_fields(equation, on_boundary(problem, centre, face, 2))
        if steady_values(boundary, equation, at, problem.steady_state) is None:
            boundaries[face] = Dirichlet()
    return by_name(steady_state_of(problem).well_posed(boundaries))


def distinct(name: str, values: Any) -> list[Any]:
    """One value or several, in order and without repeats."""
    try:
        listed = list(dict.fromkeys([values] if isinstance(values, str | int) else values))
    except TypeError:
        listed = []
    if not listed:
        raise InputError(f"{name} must be a list with at least one entry, not {values!r:.60}")
    return listed
