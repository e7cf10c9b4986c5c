"""What drives water in time."""

from collections.abc import Iterable

import numpy as np

from torchdg.equations.piecewise import Column, Piecewise, straight_lines
from torchdg.equations.point import Field, Point


class Record:
    """A quantity in time: straight between its rows, and constant beyond them."""

    def __init__(self, times: Column, values: Column) -> None:
        self.times, self.values, self._curve = times, values, Piecewise.linear(times, values)

    def __call__(self, at: Point) -> Field:
        return self._curve(at.t)

    @property
    def first_value(self) -> float:
        """At time zero."""
        return float(np.interp(0.0, self.times, self.values))

    def times_of_extremes(self, final_time: float) -> set[float]:
        """Of its lowest and its highest value in a run."""
        times = np.concatenate([[0.0], self.times[(self.times > 0) & (self.times < final_time)], [final_time]])
        values = np.interp(times, self.times, self.values)
        return {float(times[values.argmin()]), float(times[values.argmax()])}

    def fraction_lost(self, blur: float) -> float:
        """How much of its range is lost if it is averaged over so many seconds."""
        times = np.concatenate([[self.times[0] - blur], self.times, [self.times[-1] + blur]])
        total = straight_lines(times, np.pad(self.values, 1, mode="edge")).antiderivative()
        means = (total(times + blur / 2) - total(times - blur / 2)) / blur
        return float(1 - np.ptp(means) / np.ptp(self.values)) if np.ptp(self.values) else 0.0


def kinks_of(records: Iterable[Record]) -> list[float]:
    """The times after zero at which any of them bends."""
    kinks: set[float] = set()
    for record in records:
        slopes = np.pad(np.diff(record.values) / np.diff(record.times), 1)
        kinks.update(
            record.times[~np.isclose(slopes[:-1], slopes[1:], rtol=1e-9, atol=0) & (record.times > 0)].tolist()
        )
    return sorted(kinks)


class Hydrograph(Record):
    """The inflow; or, if it `is_excess`, what is added to each sample's steady discharge."""

    def __init__(self, times: Column, values: Column, is_excess: bool) -> None:
        super().__init__(times, values)
        self.is_excess = is_excess

    def __call__(self, at: Point) -> Field:
        return super().__call__(at) + at.discharge if self.is_excess else super().__call__(at)
