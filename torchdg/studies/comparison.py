"""The errors of several bases on one batch of μ: what the gain and convergence studies share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg.discretization.bases import BASES
from torchdg.discretization.norms import NORMS, errors, norm_rule
from torchdg.equations.point import Point
from torchdg.errors import InputError
from torchdg.limits import MAX_DEGREE, check_choice, check_integer, check_number
from torchdg.priors.selection import PriorChoice, choose_prior
from torchdg.problems.base import Problem
from torchdg.problems.checks import check_definition
from torchdg.status import Status
from torchdg.stepping.batching import resolve_device
from torchdg.stepping.eager import EagerRunner
from torchdg.stepping.engine import Engine
from torchdg.stepping.generated import Findings, GeneratedRunner
from torchdg.stepping.settings import Settings, build_engine


@dataclass
class Measurement:
    """One basis at one degree. `floor` is the round-off of each variable, below which errors mean nothing."""

    error: Float[Tensor, "variable sample"]
    floor: Float[Tensor, "variable sample"]
    status: Int[Tensor, " sample"]
    time: Float[Tensor, " sample"]
    seconds: float

    def gain_over(self, baseline: "Measurement") -> Float[Tensor, "variable sample"]:
        """NaN where either run failed."""
        return baseline.error.maximum(self.floor) / self.error.maximum(self.floor)


class Comparison:
    """Checks a study's settings, builds its solvers, and measures how well each keeps the steady state."""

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
        self.problem = problem
        self.options: dict[str, Any] = {"boundaries": problem.study_boundaries} | options
        self.degrees = distinct("degrees", problem.degrees if degrees is None else degrees)
        for degree in self.degrees:
            check_integer("degree", degree, 0, MAX_DEGREE)
        self.norm = check_choice("norm", norm, NORMS)
        self.final_time = check_number(
            "final_time", problem.final_time if final_time is None else final_time, allow_zero=True
        )
        self.device = self.options["device"] = resolve_device(options.get("device", "cpu"))
        asked = None if bases is None else [check_choice("basis", basis, BASES) for basis in distinct("bases", bases)]
        self.prior = None if asked == ["polynomial"] else choose_prior(problem, prior, self.device)
        self.bases = asked or [basis for basis in BASES if self.prior and not self.prior.refusal(basis)]
        self.enriched = [basis for basis in self.bases if basis != "polynomial"]
        self._runners: dict[Engine, EagerRunner] = {}
        self._findings = Findings()

    def engines(self, cells: Any) -> dict[tuple[str, int], Engine]:
        """By basis and degree, the polynomial baseline included."""
        engines: dict[tuple[str, int], Engine] = {}
        for degree in self.degrees:
            for basis in ("polynomial", *self.enriched):
                options = dict(self.options)
                if basis == "polynomial" and self.enriched:  # the baseline keeps the paper's quadrature
                    options.pop("nodes", None), options.pop("quadrature", None)
                settings = Settings(cells=cells, degree=degree, basis=basis, prior=self.prior, **options)
                engines[basis, degree] = replace(build_engine(self.problem, settings), findings=self._findings)
        return engines

    @property
    def paths(self) -> list[str]:
        """Those that have run: generated `C` or `Triton` kernels, or `eager` torch."""
        return sorted({runner.path for runner in self._runners.values()})

    @torch.no_grad()
    def get_ready(self, engines: Iterable[Engine], at: Point, samples: int) -> None:
        """Refuse a run that is too long, and start building every kernel, so that they are built side by side."""
        steady_state = self.problem.steady_state
        for engine, steps in [(engine, engine.estimate_steps(at, steady_state, self.final_time)) for engine in engines]:
            if engine not in self._runners:
                runner = self._runners[engine] = engine.runner(samples, steps)
                if isinstance(runner, GeneratedRunner) and not runner.is_waiting:
                    runner.prepare(*engine.prepare(at, steady_state, self.final_time))

    @torch.no_grad()
    def measure(self, engine: Engine, at: Point, report: Callable[[float], None]) -> Measurement:
        steady_state, start = self.problem.steady_state, perf_counter()
        run = engine.run(self._runners[engine], at, [self.final_time], steady_state, report)
        seconds = perf_counter() - start
        rule = norm_rule(self.norm, engine.operator.element.rule, self.problem.enriched_nodes, max(self.degrees))
        error, size = errors(engine.assembler, at, run.coefficients[-1], steady_state, self.norm, rule)
        size = torch.where(size > 0, size, size.amax(dim=0))
        floor = (torch.finfo(engine.dtype).eps * size).clamp(min=1e-300)
        return Measurement(torch.where(run.status == Status.OK, error, torch.nan), floor, run.status, run.time, seconds)


def distinct(name: str, values: Any) -> list[Any]:
    """One value or several, in order and without repeats."""
    try:
        listed = list(dict.fromkeys([values] if isinstance(values, str | int) else values))
    except TypeError:
        listed = []
    if not listed:
        raise InputError(f"{name} must be a list with at least one entry, not {values!r:.60}")
    return listed
