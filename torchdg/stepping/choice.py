"""When `auto` turns to generated kernels. Counts decide: timings, or the cache, would differ between runs."""

from torchdg.discretization.mesh import Mesh
from torchdg.stepping.step import Stepper

MODES = ("auto", "on", "off")

_ENSEMBLE = 256  # so many samples are worth some seconds of building, which later runs are then spared
_ENSEMBLE_ALLOWANCE = 20.0

# Seconds, measured on two slow cores. Only their ratios matter.
_EAGER_PER_VALUE = 20e-9  # per variable, node, cell and stage
_EAGER_PER_CALL = 700e-6  # per variable and stage: Python's share
_BUILD_PER_SCHEME = 0.8
_BUILD_PER_TERM = 6e-3  # per variable, node and power


class Ledger:
    """What a solver's eager steps have cost, beside what its kernels would. Many short solves add up too."""

    def __init__(self, stepper: Stepper, mesh: Mesh) -> None:
        scheme = stepper.scheme
        element, variables = scheme.element, len(scheme.operator.spaces)
        terms = variables * element.nodes * (element.degree + 1) * (1 + len(scheme.limiter.kinds))
        self._balance = _BUILD_PER_SCHEME + _BUILD_PER_TERM * terms
        self._calls = variables * (len(stepper.method.stages) + 1)  # choosing the step costs as much as a stage
        self._calls *= scheme.effort
        self._values = mesh.size * (element.nodes + 2 * mesh.dimension)

    def kernels_pay(self, samples: int, steps: float) -> bool:
        """Given the work that is still to come."""
        return self._eager_seconds(samples, steps) + _ENSEMBLE_ALLOWANCE * (samples >= _ENSEMBLE) > self._balance

    def charge(self, samples: int, steps: float) -> None:
        self._balance -= self._eager_seconds(samples, steps)

    def _eager_seconds(self, samples: int, steps: float) -> float:
        return steps * self._calls * (_EAGER_PER_CALL + _EAGER_PER_VALUE * samples * self._values)
