"""What a solve returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.discretization.mesh import Mesh
from torchdg.discretization.norms import NORMS, errors, norm_rule
from torchdg.discretization.places import Scattered
from torchdg.equations.point import AXES, Point
from torchdg.errors import InputError
from torchdg.files import PathLike
from torchdg.limits import check_bytes, check_choice
from torchdg.problems.base import Problem
from torchdg.problems.parameters import Samples, columns, ensemble
from torchdg.status import Status
from torchdg.stepping.batching import ranges
from torchdg.stepping.engine import Engine, Run
from torchdg.writers.data import GriddedSolution, Line
from torchdg.writers.results import check_result_path, save_solution

_VALUES_PER_PASS = 2_000_000  # samples × points that are evaluated at once


class VolumeBalance(NamedTuple):
    """What there was at time zero, what there is, and what has come in by the sides, left by them, and fallen."""

    initial: Float[Tensor, "sample time"]
    stored: Float[Tensor, "sample time"]
    inflow: Float[Tensor, "sample time"]
    outflow: Float[Tensor, "sample time"]
    rain: Float[Tensor, "sample time"]

    @property
    def error(self) -> Float[Tensor, "sample time"]:
        """What is stored and not accounted for, as a share of all the water that there has been."""
        supplied = self.initial + self.inflow + self.rain
        return (self.stored + self.outflow - supplied) / (self.initial + self.inflow + self.rain.abs()).clamp(
            min=1e-300
        )


class Solution:
    """The DG solution of every sample at the output `times`.

    Attributes:
        mu: [sample, parameter].
        times: The output times, [time].
        status: A `Status` per sample. A failed sample keeps its last sound state; one with no steady state is NaN.
        time: The time that each sample reached.
        steps: The steps that each sample took.
        path: What took them: generated `C` or `Triton` kernels, or `eager` torch.
    """

    def __init__(self, engine: Engine, mu: Samples, times: Sequence[float], run: Run, path: str) -> None:
        self._engine, self._coefficients, self._first_volume = engine, run.coefficients, run.first_volume
        self.problem, self.mu, self.times = engine.problem, mu.clone(), run.time.new_tensor(times)
        self.time, self.steps, self.status, self.path = run.time, run.steps, run.status, path

    def __repr__(self) -> str:
        failed = int((~self.ok).sum())
        return f"<Solution of {self.problem.name} at t={self.times[-1]:g}: {len(self.mu)} samples, {failed} failed>"

    @property
    def ok(self) -> Bool[Tensor, " sample"]:
        return self.status == Status.OK

    def failures(self) -> list[str]:
        """One line for each failed sample, with its μ, status and time."""
        rows = (~self.ok).nonzero()[:, 0].tolist()
        return [
            failure_line(self.problem, row, self.mu[row], int(self.status[row]), float(self.time[row])) for row in rows
        ]

    def evaluate(self, x: Any) -> Float[Tensor, "sample variable point"]:
        """The values at the final time. `x` is [point] in 1D and [point, 2] in 2D."""
        return self._evaluate(x, self._coefficients[-1:])[:, 0]

    def history(self, x: Any) -> Float[Tensor, "sample time variable point"]:
        """The values at every output time."""
        return self._evaluate(x, self._coefficients)

    def fields(self, x: Any) -> dict[str, Float[Tensor, "... point"]]:
        """What results hold beside the variables, such as `bed` and `level`: [point], or [sample, time, point]."""
        return self._extras(self.history(x).cpu(), _coordinates(x, self._engine.mesh.dimension, torch.device("cpu")))

    def cell_averages(self) -> Float[Tensor, "sample time variable *cell"]:
        """By the scheme's own quadrature, and weighted by any capacity, so they give the mass that it conserves."""
        assembler, points = self._engine.assembler, self._engine.mesh.size * self._engine.operator.element.nodes
        return self._by_part(lambda at, c, time: assembler.averages(at, c), self._coefficients, points)

    def volume_balance(self) -> VolumeBalance:
        """Of water that may run dry. Each part is [sample, time], in float64."""
        engine = self._engine
        if self.problem.own_scheme is None:
            raise InputError("only a Terrain, or a river with `dry_land: true`, keeps count of its volume")
        parts = self._by_part(
            lambda at, c, time: engine.assembler.volumes(at, c), self._coefficients, engine.mesh.size, torch.float64
        )
        stored, inflow, outflow, rain = parts.unbind(dim=2)
        return VolumeBalance(self._first_volume[:, None].expand_as(stored), stored, inflow, outflow, rain)

    def error(self, reference: Any = None, norm: str = "l2") -> Float[Tensor, "sample time variable"]:
        """The distance to `reference(at)`, which may read `at.t`; by default to the steady state."""
        engine, element = self._engine, self._engine.operator.element
        rule = norm_rule(check_choice("norm", norm, NORMS), element.rule, self.problem.enriched_nodes, element.degree)

        def distance(at: Point, c: Tensor, time: Tensor) -> Tensor:
            function = self.problem.steady_state if reference is None else lambda at: reference(at.replace(t=time))
            return errors(engine.assembler, at, c, function, norm, rule)[0]

        return self._by_part(distance, self._coefficients, engine.mesh.size * len(rule.nodes) ** engine.mesh.dimension)

    def save(self, path: PathLike, x: Any = None) -> None:
        """Write a `.csv`, `.npz` or `.nc` file. `x` holds the points: in 2D, a pair of axes for a grid."""
        check_result_path(path)
        save_solution(self._on_grid(x), path)

    def plot(self, path: PathLike, x: float | Sequence[float] | None = None) -> None:
        """Draw the solution; or, given a position `x`, which in 2D is a pair, its history there."""
        from torchdg.writers.plots import save_figure, solution_figure  # Matplotlib is slow to import

        axes = None
        if x is not None:
            place = _coordinates(x, self._engine.mesh.dimension, self.mu.device)
            axes = place[0] if len(place) == 1 else place
        save_figure(solution_figure(self._on_grid(axes), in_time=x is not None), path)

    @torch.no_grad()
    def _on_grid(self, x: Any) -> GriddedSolution:
        problem, axes = self.problem, _grid_axes(x, self._engine.mesh, self._engine.operator.element.degree)
        points = np.stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")], axis=1)
        history, shape = self.history(points).cpu(), [len(line) for line in axes]
        values = history.unflatten(3, shape).movedim(2, 0).numpy()
        return GriddedSolution(
            problem=problem.name,
            parameters=columns(problem.parameters, self.mu),
            axes=dict(zip(AXES, axes, strict=False)),
            times=self.times.cpu().numpy(),
            variables=dict(zip(problem.equation.variables, values, strict=True)),
            status=self.status.cpu().numpy(),
            time_reached=self.time.cpu().numpy(),
            extras={
                name: field.unflatten(-1, shape).numpy()
                for name, field in self._extras(history, list(torch.from_numpy(points).T)).items()
            },
            start=problem.case_details.start,
            crs=problem.case_details.crs,
            totals=self._totals(),
        )

    def _totals(self) -> dict[str, Float[np.ndarray, "sample time"]]:
        if self.problem.own_scheme is None:
            return {}
        balance = self.volume_balance()
        return {
            f"volume_{name}": part.cpu().numpy()
            for name, part in (balance._asdict() | {"error": balance.error}).items()
        }

    def _extras(
        self, history: Float[Tensor, "sample time variable point"], lines: Sequence[Float[Tensor, " point"]]
    ) -> dict[str, Float[Tensor, "... point"]]:
        """The problem's output fields: [point] if they depend on the place alone, and else [sample, time, point]."""
        coordinates = {name: line[:, None] for name, line in zip(AXES, lines, strict=False)}
        at = ensemble(self.problem.parameters, self.mu.cpu()).replace(**coordinates, t=self.times.cpu()[:, None, None])
        if self.problem.own_scheme is not None:
            engine = self._engine
            places = Scattered(engine.mesh, engine.operator.element, lines)
            at = at.replace(**{name: field[0] for name, field in engine.assembler.fields_at(at, places).items()})
        u = history.double().permute(2, 1, 3, 0)
        fields = self.problem.output_fields(tuple(u), at)
        return {
            name: field[:, 0] if field.shape == at.x.shape else field.expand(u.shape[1:]).permute(2, 0, 1)
            for name, field in fields.items()
        }

    def _evaluate(self, x: Any, coefficients: Tensor) -> Float[Tensor, "sample time variable point"]:
        engine, operator = self._engine, self._engine.operator
        coordinates = _coordinates(x, engine.mesh.dimension, self.mu.device)
        size = 8.0 * len(self.mu) * len(coefficients) * len(operator.spaces) * len(coordinates[0])
        check_bytes("the values", size, "ask for fewer points")
        points = Scattered(engine.mesh, operator.element, coordinates)

        def values(at: Point, c: Tensor, time: Tensor) -> Tensor:
            return torch.cat(list(engine.assembler.evaluate(at, c, points)))

        return self._by_part(values, coefficients, len(coordinates[0]))

    def _by_part(self, function: Any, coefficients: Tensor, points: int, dtype: torch.dtype | None = None) -> Tensor:
        """`function(at, c, time)` at each time, for a few samples at a time, with the sample axis put first."""
        parts = []
        for part in ranges(len(self.mu), max(1, _VALUES_PER_PASS // max(1, points, len(self.problem.breakpoints)))):
            rows = slice(part.start, part.stop)
            # A μ with no steady state is swapped for one with, so that no NaN reaches shared gradients.
            lacking = self.status[rows, None] == Status.NO_STEADY_STATE
            stand_in = self.mu[self.status.ne(Status.NO_STEADY_STATE).int().argmax()].detach()
            at = ensemble(self.problem.parameters, torch.where(lacking, stand_in, self.mu[rows]))
            sound = torch.where(lacking[:, 0], 0.0, coefficients[..., rows].double())
            values = torch.stack([function(at, c, t) for c, t in zip(sound, self.times[-len(sound) :], strict=True)])
            parts.append(torch.where(lacking[:, 0], torch.nan, values).movedim(-1, 0))
        return torch.cat(parts).to(dtype or self._engine.dtype)


def failure_line(problem: Problem, row: int, mu: Float[Tensor, " parameter"], status: int, time: float) -> str:
    when = "" if status == Status.NO_STEADY_STATE else f" at t={time:.6g}"
    return f"sample {row} ({problem.parameters.describe(mu.detach())}){when} {Status(status).explanation}"


def _grid_axes(x: Any, mesh: Mesh, degree: int) -> list[Line]:
    """By default each cell has q+1 evenly spread points per axis."""
    if x is None:
        inside = (np.arange(degree + 1) + 0.5) / (degree + 1)
        return [(edges[:-1, None] + np.diff(edges)[:, None] * inside).ravel() for edges in mesh.edges]
    try:
        lines = [x] if mesh.dimension == 1 else x
        axes = [torch.as_tensor(line, dtype=torch.float64).cpu().numpy() for line in lines]
    except (TypeError, ValueError):
        axes = []
    if len(axes) != mesh.dimension or any(line.ndim != 1 or not len(line) for line in axes):
        raise InputError("x must be a list of points, or in 2D a pair of such lists, one for each axis")
    return axes


def _coordinates(x: Any, dimension: int, device: torch.device) -> list[Float[Tensor, " point"]]:
    wanted = "[point]" if dimension == 1 else "[point, 2]"
    try:
        points = torch.atleast_1d(torch.as_tensor(x, dtype=torch.float64, device=device))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"x must hold numbers in the shape {wanted}, not {x!r:.60}") from None
    if points.ndim == 1:
        points = points[:, None] if dimension == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != dimension:
        raise InputError(f"x must have the shape {wanted}, not {list(torch.as_tensor(x).shape)}")
    return list(points.T)
