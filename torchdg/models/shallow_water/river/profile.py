"""The steady flow along a reach, through critical depth and hydraulic jumps.

It is subcritical, but below each control, where it is supercritical for as long as that has the more momentum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchdg._utils.autograd import is_tracked, no_derivatives
from torchdg._utils.trees import map_tensors
from torchdg.equations.piecewise import Column
from torchdg.equations.point import Field
from torchdg.models.shallow_water.river.hydraulics import ChannelFlow, Section
from torchdg.models.shallow_water.river.standard_step import Along, Stations, energy_between, march
from torchdg.problems.parameters import Samples
from torchdg.stencil import PerSample

DRY = 1e-6
"""A smaller depth, in metres, is none."""

# These values are empirical. Judge a change to one by tests/shallow_water/test_steady_rivers.py.
_LEAST_STEPS, _MOST_CUT, _ROUNDS = 512, 256, 4
_LONG_SURVEY = 10_000  # points: so many need no more between them
# A step is cut in four if the depth bends or changes by more than this fraction. Near critical depth less will do.
_BEND, _CHANGE, _NEAR_CRITICAL = 0.01, 0.1, 0.2
_VALUES_AT_ONCE = 500_000
_BUDGET = 256e6  # bytes, beyond the last


class Conditions(NamedTuple):
    """What fixes each sample's steady flow. A depth that its end cannot impose gives way to the critical one."""

    discharge: PerSample
    manning: PerSample
    inlet_depth: PerSample
    outlet_depth: PerSample


@dataclass(frozen=True)
class Profile:
    """The depths of both regimes at the places `grid`, which follow the flow.

    From each place, the flow is supercritical for `supercritical_part` of the way to the next. `steps` sums the
    jumps above it.
    """

    flow: ChannelFlow
    conditions: Conditions
    grid: Float[Tensor, " station"]
    subcritical: Along
    supercritical: Along
    supercritical_part: Along
    steps: Along

    @cached_property
    def is_wet(self) -> Bool[Tensor, " sample"]:
        return self.subcritical.amin(dim=0) > DRY

    @cached_property
    def is_ever_supercritical(self) -> bool:
        return bool(self.supercritical_part.any())

    @property
    def size(self) -> int:
        """In bytes."""
        return self.subcritical.nbytes * (4 if self.is_ever_supercritical else 1)

    def depth(self, x: Field, sample: Int[Tensor, "*#point"]) -> Field:
        before, fraction = self._locate(x)
        first, second, here = (
            _stations(self.flow, self.conditions, place, sample)
            for place in (self.grid[before], self.grid[before + 1], x)
        )

        def in_regime(depths: Along, is_supercritical: bool) -> Field:
            near, far = first.section.at(depths[before, sample]), second.section.at(depths[before + 1, sample])
            energy = energy_between(near, far, first.distance - second.distance, first.bed - second.bed, fraction)
            return here.section.depth_with(energy + (first.bed - here.bed), is_supercritical=is_supercritical)

        is_supercritical = self._is_supercritical(before, fraction, sample)
        subcritical = in_regime(self.subcritical, False)
        return (
            torch.where(is_supercritical, in_regime(self.supercritical, True), subcritical)
            if self.is_ever_supercritical
            else subcritical
        )

    def jumps_above(self, x: Field, sample: Int[Tensor, "*#point"]) -> Field:
        """The sum of the jumps in depth upstream of x."""
        before, fraction = self._locate(x)
        return self.steps[before + ~self._is_supercritical(before, fraction, sample), sample]

    def is_supercritical(self, x: Field, sample: Int[Tensor, "*#point"]) -> Bool[Tensor, "*#point"]:
        return self._is_supercritical(*self._locate(x), sample)

    def _is_supercritical(
        self, before: Int[Tensor, "*#point"], fraction: Field, sample: Int[Tensor, "*#point"]
    ) -> Tensor:
        weight = self.supercritical_part[before, sample]
        return (fraction < weight) | (weight == 1)

    def _locate(self, x: Field) -> tuple[Int[Tensor, "*#point"], Field]:
        direction = self.flow.reach.direction
        before = torch.bucketize((direction * x.detach()).contiguous(), direction * self.grid[1:-1], right=True)
        return before, ((x - self.grid[before]) / (self.grid[before + 1] - self.grid[before])).clamp(0, 1)


def solve_profile(flow: ChannelFlow, places: Column, conditions: Conditions) -> Profile:
    grid, samples = torch.tensor(places), torch.arange(len(conditions.discharge))
    parts = [_depths(flow, grid, conditions, part) for part in samples.split(max(1, _VALUES_AT_ONCE // len(grid)))]
    if not any(part[2].any() for part in parts):
        subcritical = torch.cat([part[0] for part in parts], dim=1)
        return Profile(
            flow, conditions, grid, subcritical, subcritical, *[subcritical.new_zeros(()).expand_as(subcritical)] * 2
        )
    return Profile(flow, conditions, grid, *(torch.cat(arrays, dim=1) for arrays in zip(*parts, strict=True)))


@no_derivatives()
def choose_grid(flow: ChannelFlow, survey: Conditions) -> Column:
    """The surveyed places, with more between them; and yet more where the depth of some sample bends."""
    reach = flow.reach
    places = reach.x[:: reach.direction]
    places = _divided(places, np.ceil(abs(np.diff(places)) / reach.length * _LEAST_STEPS * (1 - 1e-9)))
    for _ in range(_ROUNDS if len(places) < _LONG_SURVEY else 0):
        x = torch.from_numpy(_divided(places, np.full(len(places) - 1, 2)))[:, None]
        sample = torch.arange(len(survey.discharge))
        depth = solve_profile(flow, places, survey).depth(x, sample)
        before, middle, after = depth[:-1:2], depth[1::2], depth[2::2]
        need = torch.maximum(((before + after) / 2 - middle).abs() / _BEND, (after - before).abs() / _CHANGE) / middle
        froude_squared = _stations(flow, survey, x[1::2], sample).section.at(middle).froude_squared
        need = torch.where((froude_squared - 1).abs() < _NEAR_CRITICAL, 10 * need, need)
        worst = need.nan_to_num(0).amax(dim=1).numpy()
        is_cut = worst > max(1.0, np.sort(worst)[-_MOST_CUT])
        if not is_cut.any():
            break
        places = _divided(places, np.where(is_cut, 4, 1))
    return places


def _divided(places: Column, parts: Column) -> Column:
    """Each step, cut into so many equal ones."""
    counts = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(counts[-1] + 1), counts, places)


def _depths(
    flow: ChannelFlow, grid: Float[Tensor, " station"], conditions: Conditions, sample: Int[Tensor, " sample"]
) -> tuple[Along, ...]:
    """A `Profile`'s arrays, for some samples."""

    def stations(places: Float[Tensor, " station"], order: int = 1) -> Stations:
        found = _stations(flow, conditions, places[:, None], sample)
        return found._replace(distance=order * found.distance)

    middles, downstream = (grid[:-1] + grid[1:]) / 2, stations(grid)
    critical = downstream.section.critical_depth
    start = torch.maximum(conditions.outlet_depth[sample], critical[-1])
    subcritical = march(stations(grid.flip(0), -1), stations(middles.flip(0), -1), start).flip(0)
    subcritical = torch.where(subcritical <= (1 + 1e-7) * critical, critical, subcritical)
    start, momentum = torch.minimum(conditions.inlet_depth[sample], critical[0]), downstream.section.momentum
    if not ((subcritical[:-1] == critical[:-1]).any() or (momentum(start)[0] > momentum(subcritical)[0]).any()):
        return subcritical, subcritical, *[subcritical.new_zeros(()).expand_as(subcritical)] * 2

    supercritical = march(downstream, stations(middles), start, subcritical.detach())
    lead = momentum(supercritical) - momentum(subcritical)
    is_alive, is_jump = lead[:-1] >= 0, (lead[:-1] > 0) & (lead[1:] < 0)
    crossing = lead[:-1] / torch.where(is_jump, lead[:-1] - lead[1:], 1.0)
    weight = torch.where(is_jump, crossing, (is_alive & (lead[1:] >= 0)).to(lead))
    jumps = torch.where(
        is_jump, (subcritical - supercritical)[:-1].lerp((subcritical - supercritical)[1:], weight), 0.0
    )
    zero = torch.zeros_like(subcritical[:1])
    return subcritical, supercritical, torch.cat([weight.detach(), zero]), torch.cat([zero, jumps.cumsum(dim=0)])


def _stations(flow: ChannelFlow, conditions: Conditions, x: Field, sample: Int[Tensor, "*#point"]) -> Stations:
    reach, (discharge, manning) = flow.reach, (values[sample] for values in conditions[:2])
    section = Section.of(discharge, manning, None if flow.is_wide else reach.width(x), flow.gravity)
    if flow.is_wide:
        section = map_tensors(lambda values: torch.broadcast_tensors(values, x)[0], section)
    return Stations(reach.direction * (x - reach.inlet), reach.relief(x), section)


class KeptProfiles:
    is_cache = True  # so a snapshot shares it

    def __init__(self, solve: Callable[[Samples], Profile]) -> None:
        self._solve = solve
        self._kept: list[tuple[dict[tuple[float, ...], int], Profile]] = []

    def find(self, mu: Samples) -> tuple[Profile, Int[Tensor, " sample"]]:
        """A profile that has all these samples, and the place of each in it."""
        if is_tracked(mu):
            return self._solve(mu), torch.arange(len(mu))
        rows = [tuple(row) for row in mu.nan_to_num(-1.0).tolist()]
        found = next((kept for kept in reversed(self._kept) if all(row in kept[0] for row in rows)), None)
        if found is None:
            places = {row: place for place, row in enumerate(dict.fromkeys(rows))}
            while sum(profile.size for _, profile in self._kept) > _BUDGET or len(self._kept) > 100:
                del self._kept[0]
            with torch.inference_mode(False), no_derivatives():  # it outlives this call
                found = places, self._solve(torch.tensor(list(places), dtype=torch.float64))
            self._kept.append(found)
        return found[1], torch.tensor([found[0][row] for row in rows])
