"""The standard step method: depths along a channel in one regime, by the energy balance from station to station.

Subcritical flow is marched upstream, and supercritical flow downstream. Where the energy does not suffice, the depth
is critical, and that station controls what follows. Long marches are cut into blocks that advance side by side.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.autograd import first_order_only, no_derivatives
from torchdg._utils.trees import Tree, map_tensors
from torchdg.equations.point import Field
from torchdg.models.shallow_water.river.hydraulics import Hydraulics, Section

Along = Float[Tensor, "station #sample"]

# These values are empirical. Judge a change to one by tests/shallow_water/test_steady_rivers.py.
_VALUES_PER_CALL = 8192  # blocks × samples: with fewer, the time goes to calling torch
_FEW_SAMPLES = 400  # with more, the blocks' rounds cost more than they save
_SHORTEST_BLOCK = 8
_JOINED = 1e-6  # the mismatch between blocks that the last correction may mend
_CONVERGED, _MAX_ITERATIONS = 3e-4, 40  # Newton's last step at one station
_CRITICAL, _TINY = 1e-7, 1e-14  # relative: the square root of round-off, and round-off


class Stations(NamedTuple):
    """Places in the order of the march. `distance` rises."""

    distance: Along
    bed: Along
    section: Section


class _Step(NamedTuple):
    """To a station, whose section and friction at critical depth it has. `rival` is a momentum at the one before."""

    length: Field
    drop: Field
    section: Section
    critical_friction: Field
    rival: Field | None


def march(stations: Stations, middles: Stations, start: Field, subcritical: Along | None = None) -> Along:
    """The depth at each station. It is differentiable in the start and in the sections.

    Given the `subcritical` depths, the flow is supercritical. Where it has less momentum than they have, it has
    jumped, and starts again from the critical depth.
    """
    sign, section = 1 if subcritical is None else -1, stations.section
    with no_derivatives():
        rival = None if subcritical is None else section.momentum(subcritical)
        depth = _in_blocks(stations, start, sign, rival)
        known = _surviving(section, depth, rival)[:-1]
    return first_order_only(_corrected(stations, middles, start, known, depth, sign), "a river's steady state")


def energy_between(near: Hydraulics, far: Hydraulics, gain: Field, drop: Field, fraction: Field | float) -> Field:
    """The head above the near bed, part of the way along a step over which it gains `gain` times the friction slope."""
    rise = far.energy - drop - near.energy
    bend = (1 - fraction) * (gain * near.friction - rise) - fraction * (gain * far.friction - rise)
    return near.energy + fraction * (rise + (1 - fraction) * bend * is_gentle(near, far, gain.abs()))


def is_gentle(near: Hydraulics, far: Hydraulics, length: Field) -> Bool[Tensor, "..."]:
    """Whether a step is short beside the distance in which friction forgets a change. Only then does high order pay."""
    return (length * near.easing <= _stiffness(near)) & (length * far.easing <= _stiffness(far))


def _stiffness(flow: Hydraulics) -> Field:
    """How much the energy changes with the depth, with no sign."""
    return (1 - flow.froude_squared).abs() + _TINY


def _known_weight(stiffness: Field, easing: Field) -> Field:
    """The known station's share of the loss: a half, unless that would make the march oscillate."""
    return (stiffness / easing).clamp(max=0.5)


def _surviving(section: Section, depth: Field, rival: Field | None) -> Field:
    return depth if rival is None else torch.where(section.momentum(depth) < rival, section.critical_depth, depth)


def _rows(tree: Tree, index: slice | int | Tensor) -> Tree:
    return map_tensors(lambda values: values[index], tree)


def _take(step: _Step, known: Hydraulics, sign: int) -> tuple[Field, Field]:
    """The next depth, and how its head follows the known one."""
    stiffness, easing, section = _stiffness(known), step.length * known.easing, step.section
    fraction = _known_weight(stiffness, easing)
    weight, critical = step.length - fraction * step.length, section.critical_depth
    guess = (known.energy + step.drop).addcmul(step.length, known.friction, value=sign)
    target = guess.addcmul(weight, known.friction, value=-sign)
    spare = target.addcmul(weight, step.critical_friction, value=sign) - 1.5 * critical
    is_free = spare > 0
    # Brackets of the root. At a control, both are the critical depth.
    if sign > 0:
        low, high = critical, critical + (spare + critical) * is_free
    else:
        low, high = torch.where(is_free, critical * (critical / (2 * target)).sqrt(), critical), critical
    depth = section.depth_with(guess, is_supercritical=sign < 0).clamp(low, high)
    for _ in range(_MAX_ITERATIONS):
        flow = section.at(depth)
        own = _stiffness(flow)
        response = own.addcmul(weight, flow.easing)
        change = (sign * (flow.energy - target)).addcmul(weight, flow.friction, value=-1) / response * is_free
        moved = (depth - change).clamp(low, high)
        if not (change.abs() > (_CONVERGED * own + _CRITICAL) * depth).any():
            break
        low, high = torch.where(change < 0, depth, low), torch.where(change > 0, depth, high)
        is_inside = (moved > low) & (moved < high) | (change.abs() < _CRITICAL * depth)
        depth = torch.where(is_inside, moved, (low + high) / 2)
    return moved, (1 - fraction * easing / stiffness) * own / response * is_free


def _in_blocks(stations: Stations, start: Field, sign: int, rival: Along | None) -> Along:
    """Newton's method on each block's first depth. At worst, each round settles one more block."""
    count, samples = len(stations.distance) - 1, len(start)
    blocks = min(_VALUES_PER_CALL // samples, count // _SHORTEST_BLOCK) if samples < _FEW_SAMPLES else 1
    size = math.ceil(count / blocks)
    rows = (torch.arange(size + 1)[:, None] + torch.arange(0, count, size)).clamp(max=count)
    distance, bed, section = _rows(stations, rows)
    after, firsts = _rows(section, slice(1, None)), _rows(section, 0)
    critical_friction, rivals = after.at(after.critical_depth).friction, _rows(rival, rows[:-1])
    every = _Step(distance.diff(dim=0), -bed.diff(dim=0), after, critical_friction, rivals)
    steps = [_rows(every, index) for index in range(size)]

    guess = firsts.depth_with(_guessed_energy(stations, start, sign)[rows[0]], is_supercritical=sign < 0)
    starts = torch.cat([start[None], guess[1:]])
    for _ in range(len(starts)):
        depths, carried, here = [starts], torch.ones_like(starts), firsts
        for step in steps:
            known = _surviving(here, depths[-1], step.rival)
            depth, weight = _take(step, here.at(known), sign)
            carried = carried * (weight if rival is None else weight * (known == depths[-1]))
            depths.append(depth)
            here = step.section
        arrivals = torch.cat([start[None], depths[-1][:-1]])
        if not ((arrivals - starts).abs() > _JOINED * starts).any():
            break
        energy = firsts.at(arrivals).energy
        gaps = energy - firsts.at(starts).energy
        moves = _recurrence(carried.roll(1, 0), gaps) - gaps
        starts = torch.where(
            moves.abs() > 1e-13 * energy, firsts.depth_with(energy + moves, is_supercritical=sign < 0), arrivals
        )
    return torch.cat([start[None], torch.stack(depths[1:], dim=1).flatten(0, 1)[:count]])


def _guessed_energy(stations: Stations, start: Field, sign: int) -> Along:
    """With no friction. But subcritical flow is kept from the critical depth: a control would hide what came before."""
    critical, first = 1.5 * stations.section.critical_depth, _rows(stations.section, 0).at(start).energy
    energy = (critical + stations.bed).maximum(first + stations.bed[0]).cummax(dim=0).values - stations.bed
    return energy.maximum(1.5 * critical) if sign > 0 else energy


def _corrected(stations: Stations, middles: Stations, start: Field, known: Along, depth: Along, sign: int) -> Along:
    """One step of Newton's method, with Simpson's rule for the loss. It gives the fourth order, and the gradient."""
    length, drop, critical = stations.distance.diff(dim=0), -stations.bed.diff(dim=0), stations.section.critical_depth
    near, far = _rows(stations.section, slice(-1)).at(known), _rows(stations.section, slice(1, None)).at(depth[1:])
    with no_derivatives():
        weight = _known_weight(_stiffness(near), length * near.easing)
        response = _stiffness(far) + (1 - weight) * length * far.easing
        is_control = sign * (far.depth - critical[1:]) <= _CRITICAL * far.depth
        factors = (_stiffness(near) - weight * length * near.easing) / response * (~is_control & (known == depth[:-1]))
    energy = energy_between(near, far, sign * length, drop, 0.5) + (stations.bed[:-1] - middles.bed)
    middle = middles.section.at(middles.section.depth_with(energy, is_supercritical=sign < 0))
    simpson = (near.friction + 4 * middle.friction + far.friction) / 6
    friction = torch.where(is_gentle(near, far, length), simpson, far.friction.lerp(near.friction, weight))
    lack = length * friction - sign * (far.energy - drop - near.energy)
    changes = torch.where(is_control, critical[1:] - far.depth, lack / response)
    result = depth + _recurrence(torch.cat([factors[:1], factors]), torch.cat([start - depth[:1], changes]))
    return torch.where(sign * (result - critical) > _CRITICAL * critical, result, critical)


def _recurrence(factors: Along, terms: Along) -> Along:
    """y[i] = factors[i]·y[i−1] + terms[i], from y[0] = terms[0]. Pairs are merged, so the work is linear."""
    if (count := len(terms)) == 1:
        return terms
    evens, odds = slice(0, count - 1, 2), slice(1, None, 2)
    at_odds = _recurrence(factors[odds] * factors[evens], terms[odds] + factors[odds] * terms[evens])
    result = terms.clone()
    result[odds] = at_odds
    result[2::2] = terms[2::2] + factors[2::2] * at_odds[: (count - 1) // 2]
    return result
