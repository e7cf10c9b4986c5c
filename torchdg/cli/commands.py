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
from torchdg.places import Gauges, gauges_of
from torchdg.priors.storage import shipped_path
from torchdg.problems.base import Problem
from torchdg.problems.checks import require_steady_state
from torchdg.problems.definition import is_fixed_by_boundaries
from torchdg.problems.parameters import Samples
from torchdg.problems.readings import check_quantity
from torchdg.readers.inputs import read_initial_state, read_parameters
from torchdg.solver import Solver
from torchdg.studies.calibration import calibrate
from torchdg.studies.convergence import convergence
from torchdg.studies.gains import gain_statistics
from torchdg.studies.sharding import launched_group
from torchdg.writers.results import check_result_path

_GAUGE_SNAPSHOTS, _FRAMES = 100, 50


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
                sampling=options.sampling,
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
    if not (options.out or options.plot or options.gauge_out):
        raise InputError("say what to write: --out, --gauge-out or --plot")
    _check_outputs(options, options.mu_file, options.initial, *problem.case_details.files)
    if (options.show or options.deviation) and not options.plot:
        raise InputError("--show and --deviation need --plot")
    for name in options.show or ():
        check_quantity(problem, name)
    solver = Solver(problem, degree=options.degree, basis=options.basis, **_solver_options(options))
    problem = problem.as_solved(options.basis)
    initial = read_initial_state(options.initial, problem) if options.initial else None
    final_time = problem.final_time if options.final_time is None else options.final_time
    final_time, snapshots = check_number("--final-time", final_time, allow_zero=True), options.snapshots
    gauges = _gauges(problem, options)
    if snapshots is None and (gauges or _is_animation(options)):
        snapshots = _GAUGE_SNAPSHOTS if gauges else _FRAMES
    times = None
    if snapshots is not None and check_integer("--snapshots", snapshots, 1, MAX_SNAPSHOTS) and final_time:
        times = [final_time * index / snapshots for index in range(snapshots)]
    if options.mu_file:
        mu = read_parameters(options.mu_file, problem)
    elif options.samples is not None:
        mu = problem.parameters.sample(options.samples, options.seed, options.sampling)
    else:
        mu = _one_sample(problem, options.mu)
        # A trained prior stands in for a steady state that would have to be computed.
        is_spared = is_fixed_by_boundaries(problem) and options.basis != "polynomial" and _is_trained(problem, options)
        if solver.needs_steady_state(initial) and not is_spared:
            require_steady_state(problem, mu)
    _note_default_prior(problem, options, [options.basis])

    with progress_bar("solve") as progress, torch.no_grad():
        solution = solver.solve(mu, final_time, times=times, initial=initial, progress=progress)
    if options.out:
        solution.save(options.out)
    if options.gauge_out:
        solution.save_gauges(options.gauge_out, gauges)
    plot = options.plot if solution.ok.any() else None
    if plot:
        places = gauges if options.gauge and not _is_animation(options) else None
        solution.plot(plot, places, show=options.show, deviation=options.deviation)
    report_paths([solution.path])
    written = ", ".join(filter(None, (options.out, options.gauge_out, plot))) or "nothing"
    note(f"wrote {written}: {int(solution.ok.sum()):,} of {len(mu):,} samples reached t={final_time:g}")
    if problem.own_scheme is not None and solution.ok.any():
        report_volumes(solution)
    return report_failures(solution.failures(), int((~solution.ok).sum()))


def run_calibrate(options: Namespace) -> int:
    problem = get_problem(options.problem)
    _check_outputs(options)
    with progress_bar("calibrate") as progress:
        result = calibrate(
            problem,
            options.observations,
            starts=options.starts,
            seed=options.seed,
            noise=_assigned("--noise", options.noise, problem.equation.variables[0]),
            progress=progress,
            degree=options.degree,
            basis=options.basis,
            **_solver_options(options),
        )
    print_records(result, options.format)
    report_notes(result.notes)
    report_paths(result.paths)
    if options.plot:
        result.plot(options.plot)
    return 0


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
    values = _assigned("--mu", assignments, problem.parameters.names[0])
    return problem.parameters.centre(**{**problem.default_mu, **values})


def _assigned(flag: str, assignments: Sequence[str] | None, example: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in assignments or ():
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in values:
            raise InputError(f"{flag} gives {name} twice")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{flag} takes NAME=NUMBER, such as {example}=0.5, not {assignment!r}") from None
    return values


def _check_outputs(options: Namespace, *inputs: str | Path | None) -> None:
    paths = {}
    if vars(options).get("out") is not None:
        paths["--out"] = check_result_path(options.out)
    if vars(options).get("gauge_out") is not None:
        paths["--gauge-out"] = check_result_path(options.gauge_out, [".csv"])
    for flag, path in paths.items():
        if any(name and path.exists() and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError(f"{flag} would overwrite the input {path}. Choose another name")
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise InputError("--out and --gauge-out name the same file")
    if options.plot is not None:
        from torchdg.writers.plots import check_plot_path  # Matplotlib is slow to import

        check_plot_path(options.plot, may_move=options.command == "solve")


def _is_animation(options: Namespace) -> bool:
    return bool(options.plot and options.plot.lower().endswith(".gif"))


def _gauges(problem: Problem, options: Namespace) -> Gauges:
    if not options.gauge:
        return gauges_of(problem) if options.gauge_out else {}
    if not options.gauge_out and (not options.plot or _is_animation(options)):
        raise InputError("--gauge needs --gauge-out, or a --plot that is no animation")
    named, items = problem.case_details.gauges, list[str | list[float]]()
    for text in options.gauge:
        try:
            items.append(text if text in named else [float(part) for part in text.split(",")])
        except ValueError:
            items.append([])
        if text not in named and len(items[-1]) != problem.dimension:
            wanted = "a number" if problem.dimension == 1 else "X,Y"
            choices = f": {unknown_name('gauge', text, named)}" if named else f", not {text!r}"
            raise InputError(f"--gauge takes {wanted}, or a name from a case's gauges{choices}")
    return gauges_of(problem, items)


def _note_default_prior(problem: Problem, options: Namespace, bases: Sequence[str] | None) -> None:
    if problem.own_scheme is not None:
        return
    if options.prior is None and not _is_trained(problem, options) and bases != ["polynomial"]:
        note("no trained prior was given, so the prior is the reference steady state (--prior exact)")


def _is_trained(problem: Problem, options: Namespace) -> bool:
    return shipped_path(problem) is not None if options.prior is None else options.prior != "exact"
