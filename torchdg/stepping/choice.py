"""Whether to generate kernels, from counts alone: a timing, or a look at the cache, would differ from run to run."""

import math

from torchdg.discretization.mesh import Mesh
from torchdg.stepping.step import Stepper

MODES = ("auto", "on", "off")

ENSEMBLE = 256  # so many samples are worth a few seconds of building, which later runs then spare
_PATIENCE = 20.0

# Seconds, measured on two slow cores. Only their ratios matter.
_EAGER_PER_VALUE = 20e-9  # per variable, node, cell and stage
_EAGER_PER_CALL = 500e-6  # per variable and stage: Python's share
_BUILD_PER_SCHEME = 1.0
_BUILD_PER_TERM = 4e-3  # per variable, node and power
GRADIENT_COST = 5.0


def eager_seconds(stepper: Stepper, mesh: Mesh, samples: int, steps: float) -> float:
    element, stages = stepper.operator.element, math.ceil(steps) * len(stepper.method.stages)
    values = samples * mesh.size * (element.nodes + 2 * mesh.dimension)
    return stages * len(stepper.operator.spaces) * (_EAGER_PER_CALL + _EAGER_PER_VALUE * values)


def pays(stepper: Stepper, samples: int, seconds_if_eager: float) -> bool:
    element = stepper.operator.element
    terms = len(stepper.operator.spaces) * element.nodes * (element.degree + 1)
    to_build = _BUILD_PER_SCHEME + _BUILD_PER_TERM * terms * (1 + len(stepper.limiter.kinds))
    return to_build < seconds_if_eager + (_PATIENCE if samples >= ENSEMBLE else 0.0)
