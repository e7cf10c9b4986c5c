"""Gain statistics over many samples of μ."""

import math
from collections.abc import Callable, Sequence, Sized
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.ensembles.chunk_store import Chunk, ChunkStore
from torchdg.ensembles.sharding import joined_ranks
from torchdg.equations.point import Point
from torchdg.errors import InputError
from torchdg.files import PathLike
from torchdg.limits import MAX_SAMPLES, check_bytes, check_integer
from torchdg.priors.selection import PriorChoice
from torchdg.problems.base import Problem
from torchdg.problems.checks import with_steady_state
from torchdg.problems.definition import is_fixed_by_boundaries
from torchdg.problems.legends import legend_of
from torchdg.problems.parameters import Samples, columns, ensemble
from torchdg.records import Record, Records, cells_value, number, show_gain
from torchdg.solution import failure_line
from torchdg.status import Status
from torchdg.stepping.batching import chunk_size, within_memory
from torchdg.stepping.engine import Engine, Report, part_of
from torchdg.studies.comparison import Comparison
from torchdg.studies.measurement import NOTES, Kind
from torchdg.studies.outcome import Outcome
from torchdg.studies.resuming import chunk_identity, study_identity
from torchdg.writers.data import SampledGains
from torchdg.writers.results import save_gains

_STATISTICS = ("min", "p05", "median", "mean", "max")
_LOW_PERCENTILE = 5
_MAX_FAILURE_LINES = 1000

Key = tuple[str, int, str]
"""Basis, degree and variable."""


class GainStatistics(Records):
    """One record per enriched basis, degree and variable.

    Attributes:
        mu: [sample, parameter].
        gains: By (basis, degree, variable), each sample's gain; NaN where the sample failed or there is none to show.
        is_lower_bound: By the same keys, whether each gain is one.
        failed: Whether any run of each sample failed.
    """

    _COLUMNS = {  # noqa: RUF012
        "basis": str,
        "degree": str,
        "variable": str,
        **dict.fromkeys(_STATISTICS, show_gain),
        "failed": str,
        "seconds": "{:.2f}".format,
        "polynomial_seconds": "{:.2f}".format,
        "worst_mu": lambda mu: " ".join(f"{float(item.partition('=')[2]):.3g}" for item in mu.split()),
    }

    def __init__(
        self,
        title: str,
        records: list[Record],
        failures: list[str],
        paths: list[str],
        problem: Problem,
        mu: Samples,
        keys: Sequence[Key],
        outcome: Outcome,
    ) -> None:
        notes = [note for kind, note in NOTES.items() if (outcome.kinds == kind).any()]
        super().__init__(title, records, failures, paths, notes)
        self.problem, self.mu, self.failed = problem, mu, outcome.status != Status.OK
        self.gains = dict(zip(keys, outcome.gains, strict=True))
        self.is_lower_bound = dict(zip(keys, outcome.kinds == Kind.LOWER_BOUND, strict=True))
        self._headings = {
            "p05": "5%",
            "seconds": "seconds",
            "polynomial_seconds": "polynomial\nseconds",
            "worst_mu": f"smallest gain at\n{' '.join(problem.parameters.names)}",
        }

    def save(self, path: PathLike) -> None:
        """Write every sample's μ and gains to a `.csv`, `.npz` or `.nc` file."""
        save_gains(self._as_arrays(), path)

    def plot(self, path: PathLike) -> None:
        """Draw the distribution of the gains, and their map over μ."""
        from torchdg.writers.plots import gains_figure, save_figure  # Matplotlib is slow to import

        save_figure(gains_figure(self._as_arrays()), path)

    def _is_bound(self, record: Record, name: str) -> bool:
        return name in _STATISTICS and record["lower_bounds"] > 0

    def _as_arrays(self) -> SampledGains:
        gains = {key: row.numpy() for key, row in self.gains.items()}
        bounds = self.is_lower_bound if is_fixed_by_boundaries(self.problem) else {}
        flags = {key: row.numpy() for key, row in bounds.items()}
        return SampledGains(
            legend_of(self.problem), self.problem.name, columns(self.problem.parameters, self.mu), gains, flags
        )


def gain_statistics(
    problem: Problem,
    samples: int = 1000,
    *,
    seed: int = 0,
    sampling: str = "random",
    mu: Any = None,
    degrees: Sequence[int] | None = None,
    cells: int | Sequence[int] | None = None,
    bases: Sequence[str] | None = None,
    prior: PriorChoice = None,
    norm: str = "l2",
    final_time: float | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
    progress: Callable[[float], None] | None = None,
    **solver_options: Any,
) -> GainStatistics:
    """The polynomial basis's error on the steady state, divided by each enriched basis's, for every sample.

    Args:
        samples: How many μ to draw from the box, by the design `sampling`, unless `mu` gives them.
        bases: By default every enriched basis that the prior admits.
        checkpoint: A folder in which finished chunks are kept, so that the same call resumes an interrupted one.
        distributed: Whether to share the samples among the ranks of torch.distributed. All must make the call.
        solver_options: For `Solver`. The polynomial baseline keeps its own quadrature.
    """
    study = Comparison(problem, degrees, bases, prior, norm, final_time, solver_options)
    if study.prior is None:
        raise InputError(
            "a gain compares an enriched basis with the polynomial one: add shifted, additive or multiplicative"
        )
    engines, variables = study.engines(cells), problem.equation.variables
    given = None if mu is None else problem.parameters.validate(mu).detach().cpu()
    count = check_integer("samples", samples if given is None else len(given), 1, MAX_SAMPLES)
    keys = [(basis, degree, name) for basis in study.enriched for degree in study.degrees for name in variables]
    check_bytes("the gains", 8.0 * count * (len(keys) + len(problem.parameters) + 4), "use fewer samples")
    mu = problem.parameters.sample(count, seed, sampling) if given is None else given
    study.prior.warn_outside_box(mu)

    with joined_ranks(distributed) as ranks:
        size = chunk_size(max(e.sample_bytes for e in engines.values()), solver_options.get("memory"), study.device)
        parts = ranks.chunks(count, size)
        store = None
        if checkpoint is not None and len(parts) > ranks.count:
            identity = study_identity(mu, (keys, study.norm, study.final_time), engines.values())
            store = ChunkStore(checkpoint, "gains", identity)
        totals = _empty_outcome(problem, keys, engines, count)

        @torch.no_grad()
        def measure(report: Report, part: range) -> None:
            at, valid = with_steady_state(problem, mu[part.start : part.stop].to(study.device))

            def compute() -> Chunk:
                return _measure_chunk(study, engines, keys, valid.cpu(), at, count, report)._asdict()

            chunk = store.recall(part, chunk_identity(engines.values(), at, valid), compute) if store else compute()
            totals.take(part, Outcome(**chunk))

        own = parts[ranks.rank :: ranks.count]
        for index, part in enumerate(own):
            report = part_of(progress, index, 1, len(own))
            within_memory(partial(measure, report), part)
            report(1.0)
        for tensor in totals:
            ranks.add_up(tensor)
    if store:
        store.clear()
    return _summarise(study, engines, keys, mu, totals)


def _empty_outcome(problem: Problem, keys: Sequence[Key], engines: Sized, samples: int) -> Outcome:
    references = len(problem.equation.variables) if is_fixed_by_boundaries(problem) else 0
    return Outcome.empty(len(keys), references, len(engines), samples)


def _measure_chunk(
    study: Comparison,
    engines: dict[tuple[str, int], Engine],
    keys: Sequence[Key],
    valid: Bool[Tensor, " sample"],
    at: Point | None,
    total_samples: int,
    report: Report,
) -> Outcome:
    outcome, rows = _empty_outcome(study.problem, keys, engines, len(valid)), valid.nonzero()[:, 0]
    outcome.gains.fill_(math.nan)
    outcome.status[~valid] = Status.NO_STEADY_STATE
    if at is None:
        return outcome
    study.get_ready(engines.values(), at, total_samples)
    for index, ((basis, degree), engine) in enumerate(engines.items()):
        measured = study.measure(engine, at, part_of(report, index, 1, len(engines)))
        outcome.seconds[index] = measured.seconds
        status = measured.status.cpu().int()
        first = (status != Status.OK) & (outcome.status[rows] == Status.OK)
        outcome.status[rows[first]], outcome.culprit[rows[first]] = status[first], index
        outcome.time[rows[first]] = measured.time.cpu()[first]
        if basis == "polynomial":
            baseline = measured
            outcome.reference_errors[:, rows] = measured.uncertainty[: len(outcome.reference_errors)].cpu()
            continue
        for variable, gains, kinds in zip(study.problem.equation.variables, *measured.gain_over(baseline), strict=True):
            row = keys.index((basis, degree, variable))
            outcome.gains[row, rows], outcome.kinds[row, rows] = gains.cpu(), kinds.to(outcome.kinds)
    return outcome


def _summarise(
    study: Comparison, engines: dict[tuple[str, int], Engine], keys: Sequence[Key], mu: Samples, totals: Outcome
) -> GainStatistics:
    problem, runs = study.problem, list(engines)
    shape = engines[runs[0]].mesh.shape
    cells, mesh = cells_value(shape), "x".join(map(str, shape))
    seconds = dict(zip(runs, totals.seconds.tolist(), strict=True))
    records = []
    reference_errors = dict(zip(problem.equation.variables, totals.reference_errors.amax(dim=1).tolist(), strict=False))
    for (basis, degree, variable), row, kinds in zip(keys, totals.gains, totals.kinds, strict=True):
        finite = row[row.isfinite()].numpy()
        values = finite if len(finite) else np.array([math.nan])
        low, median = np.percentile(values, [_LOW_PERCENTILE, 50])
        statistics = {"min": values.min(), "p05": low, "median": median, "mean": values.mean(), "max": values.max()}
        worst = problem.parameters.describe(mu[row.nan_to_num(math.inf).argmin()]) if len(finite) else None
        records.append({
            "problem": problem.name, "basis": basis, "degree": degree, "cells": cells, "variable": variable,
            "samples": len(mu), "failed": len(mu) - len(finite) - int((kinds == Kind.NOTHING_TO_GAIN).sum()),
            **{name: number(value) for name, value in statistics.items()},
            "worst_mu": worst, "nodes": len(engines[basis, degree].operator.element.rule.nodes),
            "seconds": seconds[basis, degree], "polynomial_seconds": seconds["polynomial", degree],
            "lower_bounds": int((kinds == Kind.LOWER_BOUND).sum()), "reference_error": reference_errors.get(variable),
        })  # fmt: skip
    failures: list[str] = []
    for row_index in totals.status.nonzero()[:_MAX_FAILURE_LINES, 0].tolist():
        status, (basis, degree) = int(totals.status[row_index]), runs[int(totals.culprit[row_index])]
        line = failure_line(problem, row_index, mu[row_index], status, float(totals.time[row_index]))
        if status != Status.NO_STEADY_STATE:
            line = f"{basis}, degree {degree}: {line}"
        elif not failures:
            line += f": {problem.why_no_steady_state(ensemble(problem.parameters, mu[row_index][None]))}"
        failures.append(line)
    title = f"Gains on {problem.name}: {len(mu):,} samples, {mesh} cells, t={study.final_time:g}, {study.norm} norm"
    return GainStatistics(title, records, failures, study.paths, problem, mu, keys, totals)
