"""Data that change in time, surveyed before a run: how long a step may be, and where they jump."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdg._utils.autograd import no_derivatives
from torchdg.dg.scheme import Forcing
from torchdg.equations.point import Point, as_field, expand, trace_time, values_of
from torchdg.stencil import PerSample
from torchdg.timestepping.batching import ranges, select

Times = Float[Tensor, "time #sample"]
Series = Float[Tensor, "time entry #sample"]

# These values are empirical. Judge a change to one by tests/timestepping/test_steps.py.
_INTERVALS = 2048  # at which a run's data are sampled
_MOST_POINTS = 512  # among which the most active are sought
_BLOCK = 512  # samples
# Of the data's range, by the method's order, on a finite difference of that order within one step. Each keeps the
# integral of a sine to within 3%.
_TOLERANCES = {2: 0.01, 3: 0.1, 4: 0.1}
_LEAST_JUMP = 1e-3  # of the data's range
_ISOLATED = 8.0  # a jump is so many times the change beside it
_BISECTIONS = 30  # they place a jump to 5e-13 of the run
_SLOW = 8  # intervals in a run


class Survey(NamedTuple):
    """`stop_times` lie on both sides of each jump, and are padded with infinity. `peaks` are where data change most."""

    longest_step: PerSample
    stop_times: Times
    peaks: Times


@no_derivatives()
def survey_forcings(forcings: Iterable[Forcing], span: tuple[float, float], order: int, eps: float) -> Survey | None:
    """For a method of this order, in a precision whose round-off is `eps`. None if no forcing reads the time."""
    surveys = []
    for function, at in forcings if span[0] < span[1] else ():
        corner = Point({name: _first_point(value) for name, value in values_of(at).items()})
        if not trace_time(function, corner)[1]:
            continue
        active, parts = values_of(_most_active(Forcing(function, at), span)), []
        for part in ranges(max(value.shape[-1] for value in active.values()), _BLOCK):
            forcing = Forcing(function, Point(select(active, slice(part.start, part.stop))))
            found = _survey(forcing, span, max(order, 2), eps)
            parts.append([values.expand(*values.shape[:-1], len(part)) for values in found])
        steps, stop_times, peaks = zip(*parts, strict=True)
        padded = pad_sequence([row for part in stop_times for row in part.T], padding_value=torch.inf)
        surveys.append(Survey(torch.cat(steps), padded, torch.cat(peaks, dim=-1)))
    if not surveys:
        return None
    steps, stop_times, peaks = zip(*surveys, strict=True)
    return Survey(torch.stack(steps).amin(dim=0), torch.cat(stop_times), torch.cat(peaks))


def _first_point(values: Tensor) -> Tensor:
    return values[(slice(1),) * (values.ndim - 1)]


def _times(at: Point, span: tuple[float, float]) -> Times:
    device = next(iter(values_of(at).values())).device
    return torch.linspace(*span, _INTERVALS + 1, dtype=torch.float64, device=device)[:, None]


def _series(forcing: Forcing, times: Times) -> Series:
    """Each result at each point of a forcing whose points are [point, sample]."""

    def evaluate(time: Tensor) -> Tensor:
        at = forcing.at.replace(t=time)
        results = [as_field(value, at) for value in forcing.function(at)]
        if time.ndim > 1 and all(value.ndim < time.ndim for value in results):
            raise ValueError("the axis of time was lost")
        shape = torch.broadcast_shapes(*(value.shape for value in results), time.shape, (len(at.x), 1))
        return torch.cat([value.expand(shape) for value in results], dim=-2).nan_to_num(0.0, 0.0, 0.0)

    with suppress(RuntimeError, ValueError, TypeError):  # such as `if at.t < 1`, which serves one sample
        return evaluate(times[:, None])
    return torch.stack([evaluate(time) for time in times])


def _most_active(forcing: Forcing, span: tuple[float, float]) -> Point:
    """Two points for each sample: where its data change most, and most abruptly, when those of the first do."""
    function, given = forcing
    places = {name: value for name, value in values_of(given).items() if value.ndim > 1}
    flat = {name: value.flatten(0, -2) for name, value in zip(places, expand([*places.values()], given), strict=True)}
    at = Point(values_of(given) | flat)
    if len(at.x) == 1:
        return at
    times, rows = _times(at, span), torch.linspace(0, len(at.x) - 1, min(len(at.x), _MOST_POINTS)).round().long()
    first = Point(select(values_of(at) | {name: value[rows] for name, value in flat.items()}, slice(1)))
    series = _series(Forcing(function, first), times).unflatten(1, (-1, len(rows)))
    scale = (series - series[0]).abs().amax(dim=(0, 2, 3)).clamp(min=1e-300)[:, None, None]
    peak, jump = (int((d.abs() / scale).flatten(1).amax(1).argmax()) for d in (series - series[0], series.diff(dim=0)))
    values = _series(Forcing(function, at), times[[0, peak, jump, jump + 1]]).unflatten(1, (-1, len(at.x)))
    chosen = ((values[1::2] - values[::2]).abs() / scale).amax(dim=1).argmax(dim=1).expand(2, at.x.shape[-1])
    return Point(values_of(at) | {name: value.gather(0, chosen) for name, value in flat.items()})


def _survey(forcing: Forcing, span: tuple[float, float], order: int, eps: float) -> Survey:
    times = _times(forcing.at, span)
    series = _series(forcing, times)
    low, high = series.aminmax(dim=0)
    scale = torch.where(high - low > 1e-9 * high.abs(), high - low, torch.inf)
    changes = series.diff(dim=0) / scale
    peaks = times[:, 0][((series - series[0]).abs() / scale).amax(dim=1).argmax(dim=0, keepdim=True)]

    # A jump stands out from the changes on both sides of it. What it leaves is smooth, and is measured.
    before, after = torch.cat([changes[1:2], changes[:-1]]), torch.cat([changes[1:], changes[-2:-1]])
    is_jump = changes.abs() > _ISOLATED * torch.maximum(before.abs(), after.abs()) + _LEAST_JUMP
    smooth = torch.where(is_jump, (before + after) / 2, changes).cumsum(dim=0)
    weights = (scale / series.abs().amax(dim=0)).clamp(max=1)
    longest = _resolving_step(torch.cat([0 * smooth[:1], smooth]), weights, order) * (span[1] - span[0]) / _INTERVALS

    is_jump = is_jump.any(dim=1)
    intervals = is_jump.logical_not().argsort(dim=0, stable=True)[: int(is_jump.sum(dim=0).max())]
    if not len(intervals):
        return Survey(longest, longest.new_zeros(0, 1), peaks)
    ends = _brackets(forcing, scale, times[:, 0][intervals], times[:, 0][intervals + 1], 4 * eps * span[1])
    return Survey(longest, torch.cat([end.where(is_jump.gather(0, intervals), torch.inf) for end in ends]), peaks)


def _resolving_step(series: Series, weights: Float[Tensor, "entry #sample"], order: int) -> PerSample:
    """In intervals of the series. It is halved from where a finite difference first shows, so nothing is aliased.

    A drift as slow as the run counts against the data's size, not their range: `weights` are the range over the size.
    """
    longest, spacing = torch.full_like(series[0, 0], torch.inf), 1
    while len(series) > order:
        error = series.diff(n=order, dim=0).abs().amax(dim=0)
        error = (error * weights if len(series) - 1 <= _SLOW else error).amax(dim=0)
        longest = torch.where(longest.isinf() & (error > _TOLERANCES[order]), order * spacing / 2, longest)
        series, spacing = series[::2], 2 * spacing
    return longest


def _brackets(
    forcing: Forcing, scale: Float[Tensor, "entry #sample"], low: Times, high: Times, round_off: float
) -> Sequence[Times]:
    """Each interval is halved while one half has nearly all its change. A steep ramp ends that early."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        values = _series(forcing, torch.cat([low, middle, high])).unflatten(0, (3, -1))
        first, second = (values.diff(dim=0).abs() / scale).amax(dim=2)
        low, high = middle.where(second > _ISOLATED * first, low), middle.where(first > _ISOLATED * second, high)
    return low - round_off, high + round_off
