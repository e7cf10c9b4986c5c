"""The command `solve`. It keeps no more of a run than its outputs need."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable

import torch

from torchdg._utils.files import cache_folder
from torchdg._utils.limits import MAX_SNAPSHOTS, check_integer, check_number
from torchdg.catalog import get_problem
from torchdg.cli.common import (
    check_overwrites,
    check_plot,
    is_trained,
    note,
    note_default_prior,
    one_sample,
    print_records,
    progress_bar,
    report_failures,
    report_notes,
    report_paths,
    solver_options,
)
from torchdg.ensembles.runner import launched_group
from torchdg.ensembles.tracking import Request, Track, usual_quantity
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem, steady_state_of
from torchdg.problems.checks import require_steady_state
from torchdg.problems.outputs import Gauges, check_quantity, gauges_of
from torchdg.problems.parameters import Samples
from torchdg.readers.inputs import read_initial_state, read_parameters
from torchdg.solution import Solution
from torchdg.solver import Solver
from torchdg.writers.results import SOLUTION_SUFFIXES, check_maps_path, check_result_path

_GAUGE_SNAPSHOTS, _FRAMES = 100, 50
_ASK_FOR_PEAKS = ("peaks", "threshold", "arrival", "quantiles", "peaks_out", "maps")


def run_solve(options: Namespace) -> int:
    problem = get_problem(options.problem)
    with launched_group() as is_first:
        if is_first:
            _check_outputs(problem, options)
        track = _track(problem, options)
        _check_requests(problem, options, track)
        solver = Solver(problem, degree=options.degree, basis=options.basis, **solver_options(problem, options))
        options.basis, problem = solver.basis, problem.as_solved(solver.basis)
        initial = read_initial_state(options.initial, problem) if options.initial else None
        final_time = problem.final_time if options.final_time is None else options.final_time
        final_time = check_number("--final-time", final_time, allow_zero=True)
        times, mu = _times(options, final_time), _samples(problem, options, solver.needs_steady_state(initial))
        if is_first:
            note_default_prior(problem, options, [options.basis])
        with progress_bar("solve", visible=is_first) as progress, torch.no_grad():
            solution = solver.solve(
                mu,
                final_time,
                times=times,
                initial=initial,
                track=track,
                keep_states=bool(options.out or (options.plot and not _plots_gauges(options))),
                checkpoint=cache_folder("studies"),
                distributed=True,
                progress=progress,
            )
    return _report(solution, options, track) if is_first else 0


def _report(solution: Solution, options: Namespace, track: Track | None) -> int:
    try:
        written = _write(solution, options, track)
    finally:
        if track is not None and solution.ok.any():
            print_records(solution.peaks, options.format)
            report_notes(solution.peaks.notes)
    report_paths([solution.path], [str(solution.device)])
    reached = f"{int(solution.ok.sum()):,} of {len(solution.mu):,} samples reached t={solution.times[-1]:g}"
    note(f"wrote {', '.join(written)}: {reached}" if written else reached)
    report_notes(solution.notes())
    return report_failures(solution.failures(), int((~solution.ok).sum()))


def _write(solution: Solution, options: Namespace, track: Track | None) -> list[str]:
    def plot(path: str) -> None:
        gauges = track.gauges if track and _plots_gauges(options) else None
        solution.plot(path, gauges, show=options.show, deviation=options.deviation)

    writers: list[tuple[str, Callable[[str], None]]] = [
        (options.out, solution.save),
        (options.gauge_out, solution.save_gauges),
    ]
    if track:
        writers.append((options.peaks_out, solution.peaks.save))
    if solution.ok.any():
        writers += [(options.plot, plot), *((path, solution.peaks.save_maps) for path in options.maps or ())]
    writers = [(path, write) for path, write in writers if path]
    for path, write in writers:
        write(path)
    return [path for path, _ in writers]


def _check_outputs(problem: Problem, options: Namespace) -> None:
    outputs = [("--maps", check_maps_path(path, problem.dimension)) for path in options.maps or ()]
    if options.out is not None:
        outputs.append(("--out", check_result_path(options.out, SOLUTION_SUFFIXES, problem.dimension)))
    for flag, path in (("--gauge-out", options.gauge_out), ("--peaks-out", options.peaks_out)):
        if path is not None:
            outputs.append((flag, check_result_path(path, [".csv"])))
    check_overwrites(outputs + check_plot(options), [options.mu_file, options.initial, *problem.case_details.files])


def _check_requests(problem: Problem, options: Namespace, track: Track | None) -> None:
    if not (options.out or options.plot or track):
        raise InputError("say what to give: --out, --plot, --gauge or --maps")
    if options.show and not options.plot:
        raise InputError("--show needs --plot")
    if options.deviation and not (options.plot or track):
        raise InputError("--deviation needs --plot, or peaks: --gauge or --maps")
    for name in options.show or ():
        check_quantity(problem, name)
    if track:
        Request(problem, track)  # the solver would refuse it only after the steady state's check


def _track(problem: Problem, options: Namespace) -> Track | None:
    """Wherever there are gauges, their peaks are tracked."""
    gauges = _gauges(problem, options)
    if not gauges and all(getattr(options, name) is None for name in _ASK_FOR_PEAKS):
        return None
    thresholds, quantities = defaultdict[str, list[float]](list), options.peaks or [usual_quantity(problem)]
    for text in options.threshold or ():
        name, _, value = text.rpartition("=")
        try:
            thresholds[name.strip() or quantities[0]].append(float(value))
        except ValueError:
            raise InputError(f"--threshold takes a number, or NAME=NUMBER, not {text!r}") from None
    return Track(
        quantities,
        gauges=gauges,
        maps=bool(options.maps),
        thresholds=thresholds,
        arrival=options.arrival,
        quantiles=options.quantiles or Track.quantiles,
        deviation=options.deviation,
    )


def _gauges(problem: Problem, options: Namespace) -> Gauges:
    named, items = problem.case_details.gauges, list[str | list[float]]()
    if not options.gauge:
        return gauges_of(problem) if named or options.gauge_out else {}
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


def _times(options: Namespace, final_time: float) -> list[float] | None:
    snapshots = options.snapshots
    if snapshots is None and (options.gauge_out or _plots_gauges(options)):
        snapshots = _GAUGE_SNAPSHOTS
    elif snapshots is None and _is_animation(options):
        snapshots = _FRAMES
    if snapshots is not None and check_integer("--snapshots", snapshots, 1, MAX_SNAPSHOTS) and final_time:
        return [final_time * index / snapshots for index in range(snapshots)]
    return None


def _samples(problem: Problem, options: Namespace, needs_steady_state: bool) -> Samples:
    if options.mu_file:
        return read_parameters(options.mu_file, problem)
    if options.samples is not None:
        return problem.parameters.sample(options.samples, options.seed, options.sampling)
    mu = one_sample(problem, options.mu)
    # A trained prior stands in for a steady state that would have to be computed.
    has_network = options.basis != "polynomial" and is_trained(problem, options)
    if needs_steady_state and not (has_network and steady_state_of(problem).accepts_surrogate):
        require_steady_state(problem, mu)
    return mu


def _is_animation(options: Namespace) -> bool:
    return bool(options.plot and options.plot.lower().endswith(".gif"))


def _plots_gauges(options: Namespace) -> bool:
    return bool(options.gauge and options.plot and not _is_animation(options))
