"""Gain statistics over many samples of μ."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.files import PathLike
from torchdg._utils.limits import MAX_SAMPLES, check_bytes, check_integer
from torchdg._utils.records import Record, Records, cells_value, number, show_gain
from torchdg._utils.transfers import implicit_transfers
from torchdg._utils.trees import map_tensors
from torchdg.dg.element import quadrature_rule
from torchdg.dg.fusion import fuse
from torchdg.ensembles.runner import Chunk, Identity, Job, Ranks, Task, bytes_of, physics_of, run_in_chunks
from torchdg.equations.point import AtTime, Point
from torchdg.errors import InputError, Status
from torchdg.priors.prior import Prior
from torchdg.priors.selection import PriorChoice
from torchdg.problems.base import Problem
from torchdg.problems.outputs import legend_of
from torchdg.problems.parameters import MOST_SHOWN, Samples, columns, ensemble
from torchdg.solution import failure_line
from torchdg.studies.comparison import NOTES, Comparison, Kind
from torchdg.timestepping.batching import chunk_size
from torchdg.timestepping.engine import Engine, Report, part_of
from torchdg.writers.data import SampledGains
from torchdg.writers.results import save_gains

_STATISTICS = ("min", "p05", "median", "mean", "max")
_FRACTIONS = {"min": 0.0, "p05": 0.05, "median": 0.5, "max": 1.0}
_MAX_FAILURE_LINES = 1000

Key = tuple[str, int, str]
"""Basis, degree and variable."""


class Outcome(NamedTuple):
    """`status` and `time` are those of the sample's first failed run, and `culprit` is that run's index."""

    gains: Float[Tensor, "row sample"]
    kinds: Int[Tensor, "row sample"]
    reference_errors: Float[Tensor, "variable sample"]
    time: Float[Tensor, " sample"]
    status: Int[Tensor, " sample"]
    culprit: Int[Tensor, " sample"]


class GainStudy(Job):
    name = "gains"

    def __init__(self, study: Comparison, engines: dict[tuple[str, int], Engine], keys: list[Key], mu: Samples) -> None:
        self.study, self.engines, self.keys, self.mu = study, engines, keys, mu
        self.outcome = self._empty(len(mu), Status.NO_STEADY_STATE)
        self.by_sample, self.seconds = self.outcome._asdict(), torch.zeros(len(engines), dtype=torch.float64)
        self._fusion = max(engines.values(), key=lambda engine: engine.operator.element.nodes).fusion(len(mu))

    def identity(self) -> Identity:
        """With each scheme's operations, and its assembled data for a few samples."""
        problem, few = self.study.problem, torch.cat([self.study.problem.parameters.centre().to(self.mu), self.mu[:2]])
        yield repr((problem.name, problem.signature, self.keys, self.study.norm, self.study.final_time)).encode()
        yield from bytes_of(self.mu)
        for engine in self.engines.values():
            if isinstance(prior := engine.assembler.prior, Prior):
                yield from bytes_of(prior.state_dict())
            if at := self.study.valid_samples(few)[0]:
                prepared = engine.prepare(at, self.study.initial, 1.0)
                yield from physics_of(engine, self.study.fingerprints[engine], *prepared)
                yield from bytes_of(prepared)

    def task(self, rows: Int[Tensor, " sample"], report: Report) -> Task | None:
        rows = rows.to(self.mu.device)
        at, valid = self.study.valid_samples(self.mu[rows])
        rows = rows[valid]
        if at is None:
            return None
        fuse(at, self._fusion)
        return Task(rows, self._chunk_identity(at, rows), partial(self._measure, at, len(rows), report))

    def add(self, chunk: Chunk) -> None:
        self.seconds += chunk["seconds"]

    def merge(self, ranks: Ranks) -> None:
        ranks.add_up(self.seconds)

    def _measure(self, at: Point, samples: int, report: Report) -> Chunk:
        study, outcome, seconds = self.study, self._empty(samples, Status.OK), torch.zeros_like(self.seconds)
        study.get_ready(self.engines.values(), at, len(self.mu))
        for index, ((basis, degree), engine) in enumerate(self.engines.items()):
            measured = study.measure(engine, at, part_of(report, index, 1, len(self.engines)))
            seconds[index], status = measured.seconds, measured.status.int()
            first = (status != Status.OK) & (outcome.status == Status.OK)
            outcome.status.copy_(status.where(first, outcome.status))
            outcome.time.copy_(measured.time.where(first, outcome.time))
            outcome.culprit.masked_fill_(first, index)
            if basis == "polynomial":
                baseline = measured
                outcome.reference_errors.copy_(measured.uncertainty)
                continue
            rows = [self.keys.index((basis, degree, name)) for name in study.problem.equation.variables]
            gains, kinds = measured.gain_over(baseline)
            outcome.gains[rows], outcome.kinds[rows] = gains.to(outcome.gains), kinds.to(outcome.kinds)
        return outcome._asdict() | {"seconds": seconds}

    def _chunk_identity(self, at: Point, rows: Int[Tensor, " sample"]) -> Identity:
        """An edit may touch only some samples, so each one's data count: the finest baseline's, and its prior."""
        engine, prior = self.engines["polynomial", max(self.study.degrees)], self.study.prior
        assert prior is not None
        prepared, _ = self.study.prepare(engine, at)
        function = AtTime(prior.function, self.study.final_time) if prior.reads_time else prior.function
        at_centres = engine.assembler.sample(function, "the prior", at, quadrature_rule("legendre", 1))
        yield from bytes_of((rows, prepared, at_centres))
        yield from physics_of(engine, self.study.fingerprints[engine], *prepared)

    def _empty(self, samples: int, status: Status) -> Outcome:
        zeros = partial(torch.zeros, device=self.mu.device)
        return Outcome(
            gains=self.mu.new_full((len(self.keys), samples), math.nan),
            kinds=zeros(len(self.keys), samples, dtype=torch.int8),
            reference_errors=self.mu.new_zeros(len(self.study.problem.equation.variables), samples),
            time=self.mu.new_zeros(samples),
            status=zeros(samples, dtype=torch.int32) + status,
            culprit=zeros(samples, dtype=torch.int32),
        )


class GainStatistics(Records):
    """One record per enriched basis, degree and variable. Its tensors are on the CPU, wherever the study ran.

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

    def __init__(self, title: str, records: list[Record], failures: list[str], job: GainStudy) -> None:
        problem, keys, outcome = job.study.problem, job.keys, job.outcome
        notes = [note for kind, note in NOTES.items() if (outcome.kinds == kind).any()]
        super().__init__(title, records, failures, job.study.paths, notes)
        mu, outcome = map_tensors(Tensor.cpu, (job.mu, outcome))
        self.problem, self.mu, self.failed = problem, mu, outcome.status != Status.OK
        self.devices = [str(job.study.device)]
        self.gains = dict(zip(keys, outcome.gains, strict=True))
        self.is_lower_bound = dict(zip(keys, outcome.kinds == Kind.LOWER_BOUND, strict=True))
        self._headings = {
            "p05": "5%",
            "seconds": "seconds",
            "polynomial_seconds": "polynomial\nseconds",
            "worst_mu": f"smallest gain at\n{' '.join(problem.parameters.names)}",
        }
        if len(problem.parameters) > MOST_SHOWN:
            self._COLUMNS = {name: show for name, show in self._COLUMNS.items() if name != "worst_mu"}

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
        bounds = self.is_lower_bound if any(record["reference_error"] for record in self.records) else {}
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

    A boundary whose data change in time holds the steady state instead. But if the problem's prior depends on time,
    the runs keep its initial state and boundaries, and the errors are against its exact solution or a finer solve.

    Args:
        problem: The problem.
        samples: How many μ to draw from the box.
        seed: Seeds them.
        sampling: `random`, `sobol` or `latin`.
        mu: The samples themselves, [sample, parameter], in place of those three.
        degrees: The degrees to compare. By default the problem's.
        cells: The mesh, as for `Solver`.
        bases: By default every enriched basis that the prior admits.
        prior: As for `Solver`.
        norm: `l2`, or the paper's unweighted sum over the nodes, `nodal`.
        final_time: By default the problem's.
        checkpoint: A folder in which finished chunks are kept, so that the same call resumes an interrupted one.
        distributed: Whether to share the samples among the ranks of torch.distributed. All must make the call.
        progress: Called now and then with the fraction of the work that is done.
        **solver_options: For `Solver`. Beside an enriched basis, the polynomial one keeps its own quadrature.

    Returns:
        The statistics, which print as a table, and each sample's gains.

    Raises:
        InputError: If an option is unknown, or the problem has no gains to study.

    Examples:
        >>> gains = torchdg.gain_statistics(torchdg.get_problem("advection"), 16, degrees=[1], bases=["shifted"])
        >>> gains.gains["shifted", 1, "u"].shape, gains.records[0]["min"] > 1000
        (torch.Size([16]), True)
    """
    study = Comparison(problem, degrees, bases, prior, norm, final_time, solver_options)
    if study.prior is None:
        raise InputError(
            "a gain compares an enriched basis with the polynomial one: add shifted, additive or multiplicative"
        )
    variables = problem.equation.variables
    given = None if mu is None else problem.parameters.validate(mu).detach()
    count = check_integer("samples", samples if given is None else len(given), 1, MAX_SAMPLES)
    keys = [(basis, degree, name) for basis in study.enriched for degree in study.degrees for name in variables]
    check_bytes("the gains", 8.0 * count * (len(keys) + len(problem.parameters) + 4), "use fewer samples")
    mu = problem.parameters.sample(count, seed, sampling) if given is None else given
    (engines,) = study.meshes([cells], mu)
    study.prior.warn_outside_box(mu)

    job = GainStudy(study, engines, keys, mu.to(study.device))
    size = chunk_size(max(e.sample_bytes for e in engines.values()), solver_options.get("memory"), study.device)
    with torch.no_grad(), implicit_transfers(study.device):
        run_in_chunks(job, size, checkpoint, distributed, progress)
        return _summarise(job)


def _statistics(values: Float[Tensor, " sample"]) -> dict[str, float]:
    """Between two ranks, a quantile is linear. Torch's own `quantile` refuses large inputs."""
    if not len(values):
        return dict.fromkeys(_STATISTICS, math.nan)
    ordered, ranks = values.sort().values, values.new_tensor([*_FRACTIONS.values()]) * (len(values) - 1)
    quantiles = ordered[ranks.long()].lerp(ordered[ranks.ceil().long()], ranks.frac())
    found = dict(zip(_FRACTIONS, quantiles.tolist(), strict=True)) | {"mean": float(values.mean())}
    return {name: found[name] for name in _STATISTICS}


def _summarise(job: GainStudy) -> GainStatistics:
    study, engines, keys, mu, totals = job.study, job.engines, job.keys, job.mu, job.outcome
    problem, runs = study.problem, list(engines)
    shape = engines[runs[0]].mesh.shape
    cells, mesh = cells_value(shape), "x".join(map(str, shape))
    seconds = dict(zip(runs, job.seconds.tolist(), strict=True))
    records = []
    reference_errors = dict(zip(problem.equation.variables, totals.reference_errors.amax(dim=1).tolist(), strict=False))
    for (basis, degree, variable), row, kinds in zip(keys, totals.gains, totals.kinds, strict=True):
        finite = row[row.isfinite()]
        statistics = _statistics(finite)
        worst = problem.parameters.describe(mu[row.nan_to_num(math.inf).argmin()]) if len(finite) else None
        records.append({
            "problem": problem.name, "basis": basis, "degree": degree, "cells": cells, "variable": variable,
            "samples": len(mu), "failed": len(mu) - len(finite) - int((kinds == Kind.NOTHING_TO_GAIN).sum()),
            **{name: number(value) for name, value in statistics.items()},
            "worst_mu": worst, "nodes": len(engines[basis, degree].operator.element.rule.nodes),
            "seconds": seconds[basis, degree], "polynomial_seconds": seconds["polynomial", degree],
            "lower_bounds": int((kinds == Kind.LOWER_BOUND).sum()),
            "reference_error": reference_errors[variable] or None,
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
    return GainStatistics(title, records, failures, job)
