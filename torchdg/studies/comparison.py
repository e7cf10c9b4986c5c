"""The errors of several bases on one batch of μ: what the gain and convergence studies share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from torchdg.solver import Solver, engine_of
from torchdg.status import Status
from torchdg.stepping.batching import resolve_device
from torchdg.stepping.engine import Engine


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
        self.problem, self.options = problem, {"boundaries": problem.study_boundaries} | options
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

    def engines(self, cells: Any) -> dict[tuple[str, int], Engine]:
        """By basis and degree, the polynomial baseline included."""
        engines: dict[tuple[str, int], Engine] = {}
        for degree in self.degrees:
            for basis in ("polynomial", *self.enriched):
                options = self.options | {"prior": self.prior}
                if basis == "polynomial" and self.enriched:  # the baseline keeps the paper's quadrature
                    options.pop("nodes", None), options.pop("quadrature", None)
                solver = Solver(self.problem, cells=cells, degree=degree, basis=basis, **options)
                engines[basis, degree] = engine_of(solver)
        return engines

    @torch.no_grad()
    def measure(self, engine: Engine, at: Point, total_samples: int, report: Callable[[float], None]) -> Measurement:
        steady_state, start = self.problem.steady_state, perf_counter()
        run = engine.run(at, [self.final_time], steady_state, total_samples, report)
        seconds = perf_counter() - start
        rule = norm_rule(engine, self.norm, max(self.degrees))
        error, size = errors(engine, at, run.coefficients[-1], steady_state, self.norm, rule)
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
