"""The analytic solutions that the `swashes` package prints, to seven digits.

O. Delestre and others, "SWASHES: a compilation of Shallow Water Analytic Solutions for Hydraulic and
Environmental Studies", Int. J. Numer. Methods Fluids 72 (2013).
"""

import shutil
import subprocess
import sysconfig
from functools import cache

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " point"]


@cache
def swashes(case: str, *points: int) -> Float[np.ndarray, "column point"]:
    """`case` is the program's dimension, type, domain and choice. The first columns are x, in 2D y, and h."""
    program = shutil.which("swashes", path=sysconfig.get_path("scripts")) or "swashes"
    text = subprocess.check_output([program, *case.split(), *map(str, points)], text=True)
    return np.loadtxt(text.splitlines()).T


def relative_error(ours: Column, exact: Column) -> float:
    """In the L¹ norm."""
    return float(abs(ours - exact).sum() / exact.sum())
