"""The isentropic vortex of strength 5 in a periodic box, and the error by which every solver is judged on it."""

import math
from types import ModuleType
from typing import TypeVar

import numpy as np
from numpy.polynomial import legendre

Values = TypeVar("Values")

GAMMA, SWIRL, HALF_WIDTH, FINAL_TIME = 1.4, 5 / math.tau, 10.0, 4.0
COOLING = (GAMMA - 1) / (2 * GAMMA) * SWIRL**2


def primitives(library: ModuleType, x: Values, y: Values) -> tuple[Values, Values, Values, Values]:
    """The density, the two velocities and the pressure at time zero. The flow carries them along x at speed 1."""
    bell = library.exp((1 - library.square(x) - library.square(y)) / 2)
    density = (1 - COOLING * bell**2) ** (1 / (GAMMA - 1))
    return density, 1 - SWIRL * bell * y, SWIRL * bell * x, density**GAMMA


def gauss_points(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis of the reference cell; and the weights of their tensor product."""
    points, weights = legendre.leggauss(degree + 3)
    return points, np.kron(weights, weights) / 4


def rms_error(degree: int, x: np.ndarray, y: np.ndarray, density: np.ndarray) -> float:
    """At the final time, from the values at those points, [point, cell]."""
    misfit = density - primitives(np, x - FINAL_TIME, y)[0]
    return math.sqrt((gauss_points(degree)[1] @ misfit**2).mean())
