"""What a solve returns."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.files import PathLike
from torchdg._utils.limits import check_bytes, check_choice
from torchdg._utils.transfers import implicit_transfers
from torchdg.dg.evaluation import Scattered
from torchdg.dg.mesh import Mesh
from torchdg.dg.norms import NORMS, Norm
from torchdg.dg.scheme import Balance
from torchdg.ensembles.solving import Solve
from torchdg.ensembles.statistics import PeakStatistics
from torchdg.ensembles.tracking import Tracker
from torchdg.equations.point import AXES, Point
from torchdg.errors import InputError, Status
from torchdg.problems.base import Problem
from torchdg.problems.checks import explanation
from torchdg.problems.definition import geometry_of, lacks_reference
from torchdg.problems.outputs import Gauges, Grid, Reading, coordinates_of, corners_of, gauges_of, grid_axes, legend_of
from torchdg.problems.parameters import columns, ensemble
from torchdg.timestepping.batching import ranges
from torchdg.timestepping.engine import Engine
from torchdg.writers.data import Backdrop, GriddedSolution, Histories, Picture, Shown
from torchdg.writers.results import SOLUTION_SUFFIXES, check_result_path, save_histories, save_solution

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Moments = Sequence[int] | slice

_ALL = slice(None)
_VALUES_PER_PASS = 2_000_000  # samples × points that are evaluated at once
_NO_STATES = "this solution kept only its peaks, and its history at its gauges. For more, solve with keep_states=True"
_MOST_FRAMES = 200


def _with_transfers(
    method: Callable[Concatenate["Solution", Arguments], Result],
) -> Callable[Concatenate["Solution", Arguments], Result]:
    """For a method that calls the physics."""

    @wraps(method)
    def wrapped(self: "Solution", /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with implicit_transfers(self.device):
            return method(self, *arguments, **options)

    return wrapped


class Solution:
    """The DG solution of every sample at the output `times`, as `Solver.solve` returns it.

    It keeps a copy of the problem and the prior, so later edits do not change it.

    Attributes:
        mu: The samples, [sample, parameter].
        times: The output times, [time].
        status: A `Status` for each sample, [sample].
        time: The time that each sample reached, [sample].
        steps: The steps that each sample took, [sample].
        path: What took them: generated `C` or `CUDA` kernels, or `eager` torch.
        device: Where they were taken, and where every tensor is that the solution gives.

    Examples:
        >>> problem = torchdg.get_problem("advection")
        >>> solution = torchdg.Solver(problem).solve(problem.parameters.sample(8), times=[0.05, 0.1])
        >>> solution.history([0.25, 0.5, 0.75]).shape, bool(solution.error().max() < 1e-8)
        (torch.Size([8, 2, 1, 3]), True)
    """

    def __init__(self, solve: Solve, copies: tuple[Engine, Tracker | None]) -> None:
        # The values are computed when they are asked for, from the problem and the prior as they were.
        self._engine, self._tracker = copies
        self._problem, self._has_states = self._engine.problem, solve.keeps_states
        self._kept, totals, self.time, self.steps, self.status = solve.results
        self._balance = self._engine.scheme.balance(totals)
        self.problem, self.mu, self.times = solve.engine.problem, solve.mu.clone(), self.time.new_tensor(solve.times)
        self.path, self._at_gauges, self._on_maps = solve.path, solve.at_gauges, solve.maps
        self.device = solve.engine.device

    def __repr__(self) -> str:
        failed = int((~self.ok).sum())
        return f"<Solution of {self._problem.name} at t={self.times[-1]:g}: {len(self.mu)} samples, {failed} failed>"

    @property
    def ok(self) -> Bool[Tensor, " sample"]:
        """Whether each sample reached the final time, [sample]."""
        return self.status == Status.OK

    @cached_property
    def peaks(self) -> PeakStatistics:
        """What the solve's `track` asked for."""
        if self._tracker is None or self._on_maps is None:
            raise InputError("no peaks were tracked: solve with track=torchdg.Track()")
        return PeakStatistics(self._tracker, self.mu, float(self.times[-1]), self.ok, self._at_gauges, self._on_maps)

    def failures(self) -> list[str]:
        """Returns one line for each failed sample, with its μ, its time and the cause."""
        rows = (~self.ok).nonzero()[:, 0].tolist()
        return [
            failure_line(self._problem, row, self.mu[row], int(self.status[row]), float(self.time[row])) for row in rows
        ]

    def evaluate(self, x: Any) -> Float[Tensor, "sample variable point"]:
        """The values at the final time.

        Args:
            x: The points: [point] in 1D, and [point, 2] in 2D; or there each sample's own, [sample, point, 2].

        Returns:
            [sample, variable, point]. Where the shape depends on μ, they are NaN outside a sample's own domain.

        Raises:
            InputError: If a point is outside every sample's domain, or the solve did not keep its states there.
        """
        return self._evaluate(x, slice(-1, None))[:, 0]

    def history(self, x: Any) -> Float[Tensor, "sample time variable point"]:
        """The values at every output time.

        Args:
            x: The points: [point] in 1D, and [point, 2] in 2D.

        Returns:
            [sample, time, variable, point].

        Raises:
            InputError: If a point is outside the domain, or the solve did not keep its states there.
        """
        return self._evaluate(x, slice(None))

    @_with_transfers
    def fields(self, x: Any) -> dict[str, Float[Tensor, "... point"]]:
        """The problem's `output_fields`.

        Args:
            x: The points: [point] in 1D, and [point, 2] in 2D.

        Returns:
            By name, [sample, time, point]; or [point], for one that depends on the place alone.

        Raises:
            InputError: If a point is outside the domain, or the solve did not keep its states there.
        """
        return {name: field.to(self.device) for name, field in self._reading(x).fields().items()}

    def cell_averages(self) -> Float[Tensor, "sample time variable *cell"]:
        """Returns the means that the scheme conserves, weighted by any capacity, as [sample, time, variable, *cell]."""
        assembler, points = self._engine.assembler, self._engine.mesh.size * self._engine.operator.element.nodes
        return self._by_part(lambda at, c, time, _: assembler.at_time(time).averages(at, c), points)

    def volume_balance(self) -> Balance:
        """The account of the conserved volume.

        Returns:
            Its parts, each as [sample, time] in float64, and their relative `error`.

        Raises:
            InputError: If the problem's scheme keeps none.
        """
        if self._balance is None:
            raise InputError(f"the scheme of {self._problem.name} keeps no count of its volume")
        return self._balance

    def notes(self) -> list[str]:
        """Returns remarks on the samples that did not fail, such as how well their volume was conserved."""
        return [self._balance.summary(self.ok, legend_of(self._problem))] if self._balance and self.ok.any() else []

    def error(self, reference: Any = None, norm: str = "l2") -> Float[Tensor, "sample time variable"]:
        """The distance to a reference.

        Args:
            reference: A function of `at`, which may read `at.t`. By default the steady state; or the `exact_solution`
                of a problem whose prior depends on time.
            norm: `l2`, or the paper's unweighted sum over the nodes, `nodal`.

        Returns:
            [sample, time, variable].

        Raises:
            InputError: If the solve did not keep its states.
        """
        engine, degree = self._engine, self._engine.operator.element.degree
        measure = Norm(check_choice("norm", norm, NORMS), engine.assembler, self._problem.enriched_nodes, degree)
        if reference is None and lacks_reference(self._problem):
            raise InputError(f"{self._problem.name} has no exact_solution: give a reference, or use gain_statistics")
        if reference is None and self._problem.prior_depends_on_time:
            reference = self._problem.exact_solution

        def distance(at: Point, c: Tensor, time: Tensor, rows: slice) -> Tensor:
            function = self._problem.steady_state if reference is None else lambda at: reference(at.replace(t=time))
            return measure.of_error(at, c, function, time)

        points = engine.mesh.size * len(measure.rule.nodes) ** engine.mesh.dimension
        return self._by_part(distance, points)

    def save(self, path: PathLike, x: Any = None) -> None:
        """Write the solution on a grid.

        Args:
            path: A `.csv`, `.npz`, `.nc` or, in 2D, a `.tif` file.
            x: The points, or in 2D a pair of axes. By default q+1 evenly spread points per cell and axis, which
                follow a curved mesh. On given axes, the values outside a curved domain are NaN.

        Raises:
            InputError: If the format is unknown, or the file cannot be written.
        """
        check_result_path(path, SOLUTION_SUFFIXES, self._problem.dimension)
        save_solution(self._on_grid(x), path)

    @torch.no_grad()
    def save_gauges(self, path: PathLike, gauges: Any = None) -> None:
        """Write each sample's history at some gauges.

        Args:
            path: A `.csv` file.
            gauges: A list of places and of the case's names, or a dict of places by name. By default the track's
                gauges, or the case's.

        Raises:
            InputError: If there are no gauges, or the file cannot be written.
        """
        tracked = self._tracker.request.gauges if self._tracker and gauges is None else None
        places = tracked or gauges_of(self._problem, gauges)
        points = np.array(list(places.values()))
        values = {name: field for name, field in self._arrays(points).items() if field.ndim > 1}
        coordinates, mu = dict(zip(AXES, points.T, strict=False)), columns(self._problem.parameters, self.mu)
        times, start = (self.times.cpu().numpy(), self.time.cpu().numpy()), self._problem.case_details.start
        save_histories(Histories(list(places), coordinates, times[0], values, mu, times[1], start), path)

    @torch.no_grad()
    def plot(
        self, path: PathLike, x: Any = None, *, show: str | Sequence[str] | None = None, deviation: bool = False
    ) -> None:
        """Draw the solution, or its histories at some gauges.

        Args:
            path: A `.png`, `.pdf` or `.svg` file; or a `.gif`, for an animation of the run.
            x: One gauge or several, as for `save_gauges`.
            show: Variables, output fields, or derived quantities such as `pressure`.
            deviation: Whether to draw each less its value in the steady state.

        Raises:
            InputError: If a name is unknown, every sample failed, or the file cannot be written.
        """

        # Matplotlib is slow to import.
        from torchdg.writers.curves import histories, profiles, spread_moments
        from torchdg.writers.maps import solution_maps
        from torchdg.writers.plots import check_plot_path, save_animation, save_figure

        moves, count = check_plot_path(path, may_move=x is None).suffix.lower() == ".gif", len(self.times)
        if not self.ok.any():
            raise InputError("every sample failed, so there is nothing to plot")
        if moves and count < 2:
            raise InputError("an animation needs several times: give solve its `times`, or the command --snapshots")
        if x is not None and (gauges := gauges_of(self._problem, x)):
            return save_figure(histories(self._picture(gauges, range(count), show, deviation)), path)
        is_map = self._problem.dimension == 2
        if moves:
            picture = self._picture({}, range(0, count, math.ceil(count / _MOST_FRAMES)), show, deviation)
            each = range(len(picture.times))
            return save_animation(
                solution_maps(picture, each) if is_map else (profiles(picture, n) for n in each), path
            )
        picture = self._picture({}, [count - 1] if is_map else spread_moments(count), show, deviation)
        save_figure(next(solution_maps(picture, [-1])) if is_map else profiles(picture), path)

    @_with_transfers
    def _picture(
        self, gauges: Gauges, moments: Sequence[int], show: str | Sequence[str] | None, deviation: bool
    ) -> Picture:
        problem, grid, degree = self._problem, self._grid(None), self._engine.operator.element.degree
        reading = self._reading(np.array(list(gauges.values())) if gauges else grid.points, list(moments))
        shape = [len(gauges)] if gauges else grid.shape
        fields = {name: field.cpu() for name, field in reading.fields().items()}

        def values(name: str, is_deviation: bool = False) -> Float[np.ndarray, "sample time *point"]:
            return reading.quantity(name, deviation=is_deviation)[self.ok].unflatten(-1, shape).cpu().numpy()

        style = problem.equation.presentation
        wanted = style.shown(problem.equation.variables, fields, problem.dimension, bool(gauges), deviation)
        if show is not None:
            wanted = [(name, deviation) for name in ([show] if isinstance(show, str) else show)]
        # Beside a profile, a backdrop would only hide what was asked for. On a map, it shows where that is.
        has_backdrop = not gauges and (problem.dimension == 2 or (show is None and not deviation))
        return Picture(
            title=problem.name,
            legend=legend_of(problem),
            axes=grid.axes,
            gauges=list(gauges),
            times=self.times.cpu().numpy()[list(moments)],
            shown=[Shown(name, flag, values(name, flag)) for name, flag in wanted],
            backdrop=style.backdrop(fields, values) if has_backdrop else Backdrop(),
            corners=corners_of(self._engine.mesh, degree + 1, ensemble(problem.parameters, self.mu[self.ok])),
        )

    @torch.no_grad()
    def _on_grid(self, x: Any) -> GriddedSolution:
        problem, grid = self._problem, self._grid(x)
        arrays = self._arrays(grid.points, may_be_outside=True)
        fields = {name: field.reshape(*field.shape[:-1], *grid.shape) for name, field in arrays.items()}
        return GriddedSolution(
            legend=legend_of(problem),
            problem=problem.name,
            parameters=columns(problem.parameters, self.mu),
            axes=grid.axes,
            times=self.times.cpu().numpy(),
            fields=fields,
            status=self.status.cpu().numpy(),
            time_reached=self.time.cpu().numpy(),
            start=problem.case_details.start,
            crs=problem.case_details.crs,
            balance=self._balance.arrays(legend_of(problem)) if self._balance else {},
            positions=grid.positions(),
        )

    @_with_transfers
    def _grid(self, x: Any) -> Grid:
        mesh = self._engine.mesh
        lines = grid_axes(x, mesh, self._engine.operator.element.degree)
        return Grid.of(mesh if x is None else Mesh(mesh.edges), lines, ensemble(self._problem.parameters, self.mu))

    @_with_transfers
    def _arrays(self, x: Any, *, may_be_outside: bool = False) -> dict[str, Float[np.ndarray, "... point"]]:
        reading = self._reading(x, may_be_outside=may_be_outside)
        return {name: field.cpu().numpy() for name, field in reading.results().items()}

    def _reading(self, x: Any, moments: Moments = _ALL, *, may_be_outside: bool = False) -> Reading:
        engine, at = self._engine, ensemble(self._problem.parameters, self.mu)
        lines = coordinates_of(x, engine.mesh.dimension, self.device, len(self.mu))
        places = Scattered(engine.mesh, engine.operator.element, lines, at)
        fields = engine.assembler.fields_at(at, places)
        at = places.placed(
            at.replace(**{name: field[0] if field.ndim > 2 else field for name, field in fields.items()})
        )
        history = self._evaluate(x, moments, may_be_outside=may_be_outside)
        return Reading(self._problem, history, at.replace(t=self.times[moments][:, None, None]))

    def _evaluate(
        self, x: Any, moments: Moments, *, may_be_outside: bool = False
    ) -> Float[Tensor, "sample time variable point"]:
        engine, operator = self._engine, self._engine.operator
        coordinates = coordinates_of(x, engine.mesh.dimension, self.mu.device, len(self.mu))
        if not self._has_states:
            return self._kept[moments][:, :, self._gauges_at(coordinates)].movedim(-1, 0)
        size = 8.0 * len(self.mu) * len(self.times[moments]) * len(operator.spaces) * len(coordinates[0])
        check_bytes("the values", size, "ask for fewer points")
        found: dict[int, Scattered] = {}
        is_inside = self.mu.new_zeros(len(coordinates[0]), dtype=torch.bool)
        is_shared = coordinates[0].ndim == 1 and not geometry_of(self._problem).depends_on_mu

        def values(at: Point, c: Tensor, time: Tensor, rows: slice) -> Tensor:
            if (key := 0 if is_shared else rows.start) not in found:
                lines = [line if line.ndim == 1 else line[:, rows] for line in coordinates]
                found.clear()
                found[key] = Scattered(engine.mesh, operator.element, lines, at)
                is_inside.logical_or_(found[key].is_inside.any(dim=1))
            return torch.cat(list(engine.assembler.at_time(time).evaluate(at, c, found[key])))

        history = self._by_part(values, len(coordinates[0]), moments)
        if not (may_be_outside or is_inside.all()):
            point = int((~is_inside).nonzero()[0])
            place = (float(line.detach()[point].flatten()[0]) for line in coordinates)
            raise InputError("the point x = {:g}, y = {:g} is outside the domain".format(*place))
        return history

    def _gauges_at(self, coordinates: Sequence[Float[Tensor, " point"]]) -> list[int]:
        kept = list(self._tracker.request.gauges.values()) if self._tracker else []
        places = list(zip(*(line.tolist() for line in coordinates), strict=True))
        if coordinates[0].ndim > 1 or not set(places) <= set(kept):
            raise InputError(_NO_STATES)
        return [kept.index(place) for place in places]

    @property
    def _coefficients(self) -> Float[Tensor, "time variable_mode *cell sample"]:
        if not self._has_states:
            raise InputError(_NO_STATES)
        return self._kept

    @_with_transfers
    def _by_part(
        self, function: Callable[[Point, Tensor, Tensor, slice], Tensor], points: int, moments: Moments = _ALL
    ) -> Tensor:
        """`function(at, c, time, rows)` at each time, for a few samples at a time, with the sample axis put first."""
        coefficients, times = self._coefficients[moments], self.times[moments]
        # Each part's coefficients are copied, which for a gauge on a large mesh is the most of the work.
        parts, size = [], max(1, points, len(self._problem.breakpoints), coefficients[..., 0].numel() // 10)
        for part in ranges(len(self.mu), max(1, _VALUES_PER_PASS // size)):
            rows = slice(part.start, part.stop)
            # A μ with no steady state is swapped for one with, so that no NaN reaches shared gradients.
            lacking = self.status[rows, None] == Status.NO_STEADY_STATE
            surrogate = self.mu[self.status.ne(Status.NO_STEADY_STATE).int().argmax()].detach()
            at = ensemble(self._problem.parameters, torch.where(lacking, surrogate, self.mu[rows]))
            valid = torch.where(lacking[:, 0], 0.0, coefficients[..., rows].double())
            values = torch.stack([function(at, c, t, rows) for c, t in zip(valid, times, strict=True)])
            parts.append(torch.where(lacking[:, 0], torch.nan, values).movedim(-1, 0))
        return torch.cat(parts).to(self._engine.dtype)


def failure_line(problem: Problem, row: int, mu: Float[Tensor, " parameter"], status: int, time: float) -> str:
    when = "" if status == Status.NO_STEADY_STATE else f" at t={time:.6g}"
    return f"sample {row} ({problem.parameters.describe(mu.detach())}){when} {explanation(problem, Status(status))}"
