"""The surveyed shape of a river: its bed and its width along a line."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from torchdg.equations.point import Field
from torchdg.problems.piecewise import Column, Piecewise, straight_lines

INTERPOLATIONS: dict[str, Callable[[Column, Column], PPoly]] = {
    "monotone": PchipInterpolator,
    "linear": straight_lines,
    "spline": CubicSpline,
}

_WINDOWS = (0.05, 0.1, 0.2, 0.5)  # shares of the reach, over which an end's slope may be judged
_CLEAR_FALL = 20  # times the bed's scatter about a straight line


class Reach:
    """x rises. `direction` is 1 if the water flows that way, and else −1. With no `width`, the channel is wide."""

    def __init__(self, x: Column, z: Column, width: Column | None, direction: int, interpolation: str) -> None:
        self.x, self.z, self.widths, self.direction, self.interpolation = x, z, width, direction, interpolation
        self.length, self.datum = float(x[-1] - x[0]), float(z[0])
        self.inlet, self.outlet = x[[0, -1]][::direction].tolist()
        self._relief = INTERPOLATIONS[interpolation](x, z - z[0])
        # A spline could make a width negative.
        widening = INTERPOLATIONS["monotone" if interpolation == "spline" else interpolation]
        self._width = None if width is None else widening(x, width)
        self.relief, self.slope = Piecewise(self._relief), Piecewise(self._relief.derivative())
        """The bed above `datum`, which keeps its digits at any altitude, and its slope along x."""

    def width(self, x: Field) -> Field:
        """One for a wide channel."""
        return torch.ones_like(x) if self._width is None else self._width_curves[0](x)

    def widening(self, x: Field) -> Field:
        return torch.zeros_like(x) if self._width is None else self._width_curves[1](x)

    def fall(self, share: float = 1.0, *, at_inlet: bool = False) -> tuple[float, float]:
        """How far a line fitted to the last or first part of the reach falls, and the bed's scatter about it."""
        along = np.linspace(0, share, 1001) + (0 if at_inlet else 1 - share)
        bed = np.interp(self.inlet + self.direction * self.length * along, self.x, self.z - self.datum)
        line = np.polynomial.Polynomial.fit(along, bed, 1)
        return float(line(along[0]) - line(along[-1])), float((bed - line(along)).std())

    def end_slope(self, *, at_inlet: bool) -> float:
        """Downhill, over the shortest stretch in which it stands out from the bed's roughness."""
        for share in _WINDOWS:
            fall, scatter = self.fall(share, at_inlet=at_inlet)
            if fall > _CLEAR_FALL * scatter + 1e-9 * share * self.length:
                return fall / (share * self.length)
        return self.fall()[0] / self.length

    @cached_property
    def _width_curves(self) -> tuple[Piecewise, Piecewise]:
        assert self._width is not None
        return Piecewise(self._width), Piecewise(self._width.derivative())
