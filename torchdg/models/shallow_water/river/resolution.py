"""Whether a mesh can be trusted with a river's flood, judged before the run.

Under the run's highest and lowest forcing, the true river would settle to a known steady flow. One step of Newton's
method finds where the scheme would settle. The two are compared in each cell.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.linalg import LinAlgError, solve_banded
from torch import Tensor

from torchdg._utils.limits import MAX_CELLS
from torchdg.dg.assembled import Coefficients
from torchdg.dg.assembly import project
from torchdg.dg.evaluation import Scattered
from torchdg.dg.general import GeneralScheme
from torchdg.dg.mesh import Mesh
from torchdg.dg.scheme import Scheme
from torchdg.equations.point import Point, State, expand
from torchdg.errors import TorchDGWarning
from torchdg.models.shallow_water.records import Record
from torchdg.models.shallow_water.river.profile import DRY, Profile
from torchdg.problems.parameters import Samples
from torchdg.stencil import PerSample

COURANT = 0.265
"""Of a default solve: the CFL number 0.1, times the factor 2.65 of SSPRK(5,3)."""

Flags = Bool[Tensor, "cell scenario"]

# These values are empirical. Judge a change to one by tests/shallow_water/test_floods.py.
_OF_THE_RISE, _OF_THE_DEPTH = 0.04, 0.01  # the error that is borne; the second, where nothing changes
_OF_A_PEAK = 0.05  # the fraction of a brief wave's height that the mesh may lose
_LIMITING = 20  # a limiter acts at every stage, so its changes add up
_SHORT_CELLS = 500  # with so many, the few around a jump are too short to matter
_MOST_CELLS, _MOST_POINTS, _PLACES_NAMED = 12_800, 20_000, 3
_STEP = 1e-7  # for differences: a little above the square root of round-off


class Scenarios(NamedTuple):
    """Each is a sample at a time of its run, with its first steady flow and that of the forcing at this time."""

    at: Point
    time: PerSample
    first: Profile
    settled: Profile
    is_judged: Bool[Tensor, " scenario"]
    """A dry bed has no steady flow to compare with."""


def extreme_samples(mu: Samples) -> Samples:
    """Those with the lowest or the highest value of a parameter."""
    return mu[torch.cat([mu.argmin(dim=0), mu.argmax(dim=0)])].unique(dim=0) if len(mu) else mu


def warn_if_too_brief(scheme: Scheme, record: Record, speed: float, axis: int = 0) -> None:
    """A cell's polynomial blurs a wave over the time in which it passes from one mode's node to the next."""
    cells, crossing = scheme.mesh.shape, float(scheme.mesh.widths(axis).max()) / speed
    blur, finer = crossing / (scheme.element.degree + 1), 1
    while record.fraction_lost(blur / finer) > _OF_A_PEAK and scheme.mesh.size * finer ** len(cells) < MAX_CELLS:
        finer *= 2
    # What is over within a step was named when the case was read.
    if finer > 1 and np.ptp(record.times) > COURANT * crossing:
        warnings.warn(
            f"{'x'.join(map(str, cells))} cells are too few for so brief a wave: they would lower its peak by "
            f"{record.fraction_lost(blur):.0%} or more, wherever it goes. "
            f"Use {'x'.join(str(count * finer) for count in cells)} cells",
            TorchDGWarning,
            stacklevel=4,
        )


def warn_if_dry(scenarios: Scenarios) -> None:
    is_dry = (scenarios.settled.subcritical <= DRY) & scenarios.first.is_wet
    for station, scenario in is_dry.nonzero()[:1].tolist():
        warnings.warn(
            f"the inflow stops at t = {scenarios.time[scenario]:g}, and the bed may then run dry, as near "
            f"x = {scenarios.settled.grid[station]:.7g}. Too much water would stay: for dry land, give the case "
            "`dry_land: true`, and use the shifted or the polynomial basis",
            TorchDGWarning,
            stacklevel=4,
        )


def warn_if_too_coarse(scheme: Scheme, scenarios: Scenarios, *, may_run_dry: bool = False) -> None:
    errors, allowed = _level_errors(scheme, scenarios)
    if not (is_bad := (errors > allowed).any(dim=1)).any():
        return
    (edges,), cells = scheme.mesh.edges, scheme.mesh.size
    remedy = "Even thousands of cells would not do: smooth the survey there, or cut the reach"
    if scheme.assembler.steps is None and not may_run_dry:
        remedy = "Use the shifted basis, with the exact prior"
    while (cells := 2 * cells) <= _MOST_CELLS:
        mesh = Mesh.uniform([(edges[0], edges[-1])], cells)
        finer = GeneralScheme(scheme.operator, mesh, scheme.limiters, scheme.prior)
        if not torch.gt(*_level_errors(finer, scenarios)).any():
            remedy = f"Use {cells} cells"
            break
    worst = int((errors / allowed).amax(dim=1).argmax())
    # An estimate past the rise itself is no longer one.
    size = float(errors[worst].minimum(allowed / _OF_THE_RISE).max())
    warnings.warn(
        f"{scheme.mesh.size} cells are too few for this river: its level may be wrong by {size:.2g} m near "
        f"x = {edges[worst : worst + 2].mean():.7g}. Do not trust it at "
        f"x = {_places(edges, is_bad.numpy(), (errors / allowed).amax(dim=1).numpy())}. {remedy}",
        TorchDGWarning,
        stacklevel=4,
    )


def _places(edges: np.ndarray, is_bad: Bool[np.ndarray, " cell"], badness: Float[np.ndarray, " cell"]) -> str:
    """The worst stretches of bad cells, worst first."""
    stretches = np.flatnonzero(np.diff(is_bad, prepend=False, append=False)).reshape(-1, 2).tolist()
    stretches.sort(key=lambda ends: -badness[ends[0] : ends[1]].max())
    named = [f"{edges[start]:.7g} to {edges[stop]:.7g}" for start, stop in stretches[:_PLACES_NAMED]]
    more = len(stretches) - len(named)
    return ", ".join(named) + (f" and {more} more places" if more else "")


def _level_errors(
    scheme: Scheme, scenarios: Scenarios
) -> tuple[Float[Tensor, "cell scenario"], Float[Tensor, " scenario"]]:
    """The largest in each cell, and what is allowed."""
    at, time, first, settled, is_judged = scenarios
    assembler, mesh, operator, sample = scheme.assembler, scheme.mesh, scheme.operator, torch.arange(len(time))

    def settled_state(at: Point) -> State:
        return expand([settled.depth(at.x, sample), settled.conditions.discharge], at)

    data = assembler.assemble(at)
    c = project(operator, assembler.sample(settled_state, "the steady state", at), data)
    is_near_jump, is_near_resolved_jump = _near_jumps(settled, mesh, sample)
    c = c + _newton_step(lambda c: operator.rates(c, data, time), c, is_near_resolved_jump)

    # A sill's crest is a surveyed point, and a bed with too many is noise at any of them.
    surveyed = first.flow.reach.x[:: 1 + len(first.flow.reach.x) // _MOST_POINTS]
    x = torch.cat([mesh.place(at, np.linspace(-0.99, 0.99, 9)).x.flatten(), torch.tensor(surveyed)])
    points = Scattered(mesh, scheme.element, [x], at)
    before, after = (flow.depth(x[:, None], sample) for flow in (first, settled))
    states = (c, scheme.limit(c, data, c.new_zeros(1)))
    ours, limited = (next(iter(assembler.evaluate(at, state, points)))[0] for state in states)
    misses = ((ours - after).abs() + _LIMITING * (limited - ours).abs()).nan_to_num(torch.inf, torch.inf)
    errors = torch.zeros_like(c[0]).scatter_reduce(0, points.numbers.expand_as(misses), misses, "amax")
    rise, depth = (after - before).abs().amax(dim=0), after.mean(dim=0)
    # A river's lowest flow is judged beside its flood.
    rise = rise.view(-1, len(time.unique())).amax(dim=1).repeat_interleave(len(time.unique()))
    allowed = torch.where(rise > 1e-7 * depth, _OF_THE_RISE * rise, _OF_THE_DEPTH * depth)
    is_excused = is_near_jump if mesh.size >= _SHORT_CELLS else is_near_resolved_jump
    return torch.where(is_excused | ~is_judged, 0.0, errors), allowed


def _near_jumps(profile: Profile, mesh: Mesh, sample: Int[Tensor, " scenario"]) -> tuple[Flags, Flags]:
    """Any mesh smears a jump over a few cells: these. And of them, those below supercritical flow that it resolves."""
    direction = profile.flow.reach.direction
    faces = torch.from_numpy(mesh.edges[0][::direction].copy())[:, None]
    has_jump, is_supercritical = (
        profile.jumps_above(faces, sample).diff(dim=0) != 0,
        profile.is_supercritical(faces, sample),
    )
    is_supercritical_above = (
        torch.cat([is_supercritical[:1], is_supercritical[:-2]]) & is_supercritical[:-1] & ~has_jump.roll(1, 0)
    )

    def widened(flags: Flags, cells: int) -> Flags:
        near = torch.nn.functional.pad(flags, (0, 0, cells, cells)).unfold(0, 2 * cells + 1, 1).any(dim=-1)
        return near if direction > 0 else near.flip(0)

    return widened(has_jump, 2), widened(has_jump & is_supercritical_above, 1)


def _newton_step(rates: Callable[[Coefficients], Coefficients], c: Coefficients, is_fixed: Flags) -> Coefficients:
    """A cell feels its neighbours alone. So every third cell is changed at once, and the matrix is banded."""
    size, cells, scenarios = c.shape
    residual, width = rates(c), 2 * size - 1
    steps = _STEP * (1 + c.abs().amax(dim=(0, 1)))
    bands, cell = np.zeros((scenarios, 2 * width + 1, cells * size)), np.arange(cells)
    for colour in range(3):
        changed = cell + (colour - cell + 1) % 3 - 1  # the one that each cell feels
        is_inside = (changed >= 0) & (changed < cells)
        for entry in range(size):
            moved = c.clone()
            moved[entry, colour::3] += steps
            slopes = torch.where(is_fixed, 0.0, (rates(moved) - residual) / steps).numpy()
            rows, columns = cell[is_inside] * size + np.arange(size)[:, None], changed[is_inside] * size + entry
            bands[:, width + rows - columns, columns] = np.moveaxis(slopes[:, is_inside], -1, 0)
    bands[:, width] += is_fixed.repeat_interleave(size, dim=0).T.numpy()
    loads = torch.where(is_fixed, 0.0, -residual).permute(2, 1, 0).flatten(1).numpy()
    found = np.stack([_solved(band, load, width) for band, load in zip(bands, loads, strict=True)])
    is_broken = ~residual.isfinite().all(dim=0) & ~is_fixed
    return torch.where(is_broken, torch.nan, torch.from_numpy(found).view(scenarios, cells, size).permute(2, 1, 0))


def _solved(bands: Float[np.ndarray, "band column"], load: Float[np.ndarray, " row"], width: int) -> np.ndarray:
    """Zero if there is no solution. The projection's own error, or a depth that it makes negative, then shows."""
    try:
        return np.asarray(solve_banded((width, width), bands, load))
    except (LinAlgError, ValueError):
        return np.zeros_like(load)
