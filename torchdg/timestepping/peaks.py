"""Peaks and arrivals, noted after every step. They are part of the loop's state, so its kernels do this too."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.trees import map_tensors
from torchdg.dg.assembled import Assembled, Coefficients, Fields
from torchdg.dg.evaluation import EvaluationData, Probes
from torchdg.dg.scheme import Scheme
from torchdg.equations.point import Point, State
from torchdg.stencil import PerSample

NOT_YET = -1.0

Monitored = Float[Tensor, "quantity_by_probe *cell sample"]


class Peaks(NamedTuple):
    """Each quantity at time zero, its highest value, and the time of that.

    Of the first quantity: how far it is now from where it began, and when that first counted as an arrival.
    """

    first: Monitored
    highest: Monitored
    time: Monitored
    change: Float[Tensor, "probe *cell sample"]
    arrival: Float[Tensor, "probe *cell sample"]


class Monitor(NamedTuple):
    """It works in float64, so that a level keeps its digits at any altitude."""

    probes: Probes
    evaluation_data: EvaluationData
    fields: Fields
    quantities: Callable[[State, Point], State]
    least_change: PerSample
    """That which counts as an arrival."""
    reads_time: bool
    """Whether a quantity may change where the state does not."""

    def start(self, scheme: Scheme, c: Coefficients, data: Assembled, time: PerSample, blank: Peaks) -> Peaks:
        values = self._values(scheme, c, data, time)
        return blank._replace(first=values, highest=values)

    def update(
        self, scheme: Scheme, c: Coefficients, data: Assembled, before: PerSample, time: PerSample, peaks: Peaks
    ) -> Peaks:
        """After the step from `before` to `time`. An arrival lies on the straight line between the two."""
        values, before, now = self._values(scheme, c, data, time), before.detach(), time.detach()
        is_higher, change = values > peaks.highest, (values - peaks.first)[: len(peaks.change)].abs().detach()
        arrives = (peaks.arrival == NOT_YET) & (change >= self.least_change)
        overshoot = (change - self.least_change) / (change - peaks.change.detach())
        return Peaks(
            first=peaks.first,
            highest=torch.where(is_higher, values, peaks.highest),
            time=torch.where(is_higher, now, peaks.time),
            change=change,
            arrival=torch.where(arrives, now - overshoot * (now - before), peaks.arrival),
        )

    def _values(self, scheme: Scheme, c: Coefficients, data: Assembled, time: PerSample) -> Monitored:
        c, data = map_tensors(Tensor.double, (c, data))
        at = self.probes.placed(Point(data.parameters | self.fields | {"t": time}))
        return torch.cat(self.quantities(scheme.read(c, data, self.probes, self.evaluation_data), at))


def blank_peaks(quantities: int, monitor: Monitor, c: Coefficients) -> Peaks:
    probes = len(monitor.probes.coordinates[0])
    first, highest, time = c.new_zeros(3, quantities * probes, *c.shape[1:], dtype=torch.float64)
    return Peaks(first, highest, time, torch.zeros_like(first[:probes]), torch.full_like(first[:probes], NOT_YET))
