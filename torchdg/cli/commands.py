"""The subcommands. Each checks its input and its output paths before any long work."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchdg.builtin import BUILT_IN
from torchdg.catalog import get_problem
from torchdg.cli.output import (
    note,
    print_records,
    print_text,
    progress_bar,
    report_failures,
    report_notes,
    report_paths,
    report_volumes,
)
from torchdg.errors import InputError, unknown_name
from torchdg.files import cache_folder
from torchdg.limits import MAX_SNAPSHOTS, check_integer, check_number
from torchdg.priors.storage import shipped_path
from torchdg.problems.base import Problem
from torchdg.problems.checks import require_steady_state
from torchdg.problems.definition import is_fixed_by_boundaries
from torchdg.problems.parameters import Samples
from torchdg.readers.inputs import read_initial_state, read_parameters
from torchdg.solver import Solver
from torchdg.studies.convergence import convergence
from torchdg.studies.gains import gain_statistics
from torchdg.studies.sharding import launched_group
from torchdg.water.terrain import Terrain
from torchdg.writers.results import check_result_path


def run_list(options: Namespace) -> int:
    for name, kind in BUILT_IN.items():
        problem = kind()
        box = "  ".join(f"{key} [{low:g}, {high:g}]" for key, (low, high) in problem.parameters.ranges.items())
        print_text(
            f"{name}\n    {kind.__doc__}\n    variables   {' '.join(problem.equation.variables)}\n    parameters  {box}"
        )
    return 0


def run_gains(options: Namespace) -> int:
    problem = get_problem(options.problem)
    mu = read_parameters(options.mu_file, problem) if options.mu_file else None
    with launched_group() as is_first:
        if is_first:
            _check_outputs(options, options.mu_file, *problem.case_details.files)
            _note_default_prior(problem, options, options.bases)
            if is_fixed_by_boundaries(problem):
                note("each sample's reference steady state is computed from the boundaries, and kept in the cache")
        with progress_bar("gains", visible=is_first) as progress:
            statistics = gain_statistics(
                problem,
                1000 if options.samples is None else options.samples,
                seed=options.seed,
                mu=mu,
                checkpoint=cache_folder("studies"),
                distributed=True,
                progress=progress,
                **_study_options(options),
            )
    if not is_first:
        return 0
    try:
        if options.out:
            statistics.save(options.out)
    finally:
        print_records(statistics, options.format)
    report_notes(statistics.notes)
    report_paths(statistics.paths)
    if options.plot and any(row.isfinite().any() for row in statistics.gains.values()):
        statistics.plot(options.plot)
    return report_failures(statistics.failures, int(statistics.failed.sum()))


def run_convergence(options: Namespace) -> int:
    problem = get_problem(options.problem)
    mu = _one_sample(problem, options.mu)
    _note_default_prior(problem, options, options.bases)
    with progress_bar("convergence") as progress:
        result = convergence(problem, mu, progress=progress, **_study_options(options))
    print_records(result, options.format)
    report_notes(result.notes)
    report_paths(result.paths)
    return report_failures(result.failures, len(result.failures))


def run_solve(options: Namespace) -> int:
    problem = get_problem(options.problem)
    _check_outputs(options, options.mu_file, options.initial, *problem.case_details.files)
    solver = Solver(problem, degree=options.degree, basis=options.basis, **_solver_options(options))
    problem = problem.as_solved(options.basis)
    initial = read_initial_state(options.initial, problem) if options.initial else None
    final_time = problem.final_time if options.final_time is None else options.final_time
    final_time, snapshots = check_number("--final-time", final_time, allow_zero=True), options.snapshots
    gauge = None if options.gauge is None else _gauge(problem, options)
    if gauge is not None:
        snapshots = 100 if snapshots is None else snapshots
    times = None
    if snapshots is not None and check_integer("--snapshots", snapshots, 1, MAX_SNAPSHOTS) and final_time:
        times = [final_time * index / snapshots for index in range(snapshots)]
    if options.mu_file:
        mu = read_parameters(options.mu_file, problem)
    elif options.samples is not None:
        mu = problem.parameters.sample(options.samples, options.seed)
    else:
        mu = _one_sample(problem, options.mu)
        # A trained prior stands in for a steady state that would have to be computed.
        is_spared = is_fixed_by_boundaries(problem) and options.basis != "polynomial" and _is_trained(problem, options)
        if solver.needs_steady_state(initial) and not is_spared:
            require_steady_state(problem, mu)
    _note_default_prior(problem, options, [options.basis])

    with progress_bar("solve") as progress, torch.no_grad():
        solution = solver.solve(mu, final_time, times=times, initial=initial, progress=progress)
    solution.save(options.out)
    if options.plot and solution.ok.any():
        solution.plot(options.plot, gauge)
    report_paths([solution.path])
    note(f"wrote {options.out}: {int(solution.ok.sum()):,} of {len(mu):,} samples reached t={final_time:g}")
    if problem.own_scheme is not None and solution.ok.any():
        report_volumes(solution)
    return report_failures(solution.failures(), int((~solution.ok).sum()))


def _solver_options(options: Namespace) -> dict[str, Any]:
    names = ("cells", "prior", "flux", "quadrature", "nodes", "limiters", "cfl", "device", "compile", "memory")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if given.get("limiters") == ["none"]:
        given["limiters"] = ()
    return given | ({"dtype": getattr(torch, options.dtype)} if options.dtype else {})


def _study_options(options: Namespace) -> dict[str, Any]:
    return _solver_options(options) | {
        name: getattr(options, name) for name in ("degrees", "bases", "norm", "final_time")
    }


def _one_sample(problem: Problem, assignments: Sequence[str] | None) -> Samples:
    values: dict[str, float] = {}
    for assignment in assignments or ():
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in values:
            raise InputError(f"--mu gives {name} twice")
        try:
            values[name] = float(text)
        except ValueError:
            example = f"{problem.parameters.names[0]}=0.5"
            raise InputError(f"--mu takes NAME=NUMBER, such as {example}, not {assignment!r}") from None
    return problem.parameters.centre(**{**problem.default_mu, **values})


def _check_outputs(options: Namespace, *inputs: str | Path | None) -> None:
    if options.out is not None:
        path = check_result_path(options.out)
        if any(name and path.exists() and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError(f"--out would overwrite the input {path}. Choose another name")
    if options.plot is not None:
        from torchdg.writers.plots import check_plot_path  # Matplotlib is slow to import

        check_plot_path(options.plot)


def _gauge(problem: Problem, options: Namespace) -> float | tuple[float, ...]:
    if not options.plot:
        raise InputError("--gauge needs --plot")
    named = problem.case_details.gauges
    if options.gauge in named:
        return named[options.gauge]
    try:
        place = tuple(map(float, options.gauge.split(",")))
    except ValueError:
        place = ()
    if len(place) != problem.dimension:
        wanted = "a number" if problem.dimension == 1 else "X,Y"
        choices = f": {unknown_name('gauge', options.gauge, named)}" if named else f", not {options.gauge!r}"
        raise InputError(f"--gauge takes {wanted}, or a name from a case's gauges{choices}")
    for value, (low, high) in zip(place, problem.intervals, strict=True):
        if not low <= value <= high:
            raise InputError(f"--gauge {options.gauge} is outside the domain [{low:.10g}, {high:.10g}]")
    return place


def _note_default_prior(problem: Problem, options: Namespace, bases: Sequence[str] | None) -> None:
    if isinstance(problem, Terrain):
        return
    if options.prior is None and not _is_trained(problem, options) and bases != ["polynomial"]:
        note("no trained prior was given, so the prior is the reference steady state (--prior exact)")


def _is_trained(problem: Problem, options: Namespace) -> bool:
    return shipped_path(problem) is not None if options.prior is None else options.prior != "exact"
