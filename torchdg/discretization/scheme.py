"""What the time stepping asks of a discretisation."""

from collections.abc import Sequence

from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembled import Assembled, Coefficients
from torchdg.discretization.assembly import project
from torchdg.discretization.frequency import frequency, is_inadmissible
from torchdg.discretization.limiters import Limiter
from torchdg.discretization.operator import Operator
from torchdg.discretization.places import Places
from torchdg.discretization.reading import Sight, read_values
from torchdg.equations.base import has_product
from torchdg.equations.point import State
from torchdg.stencil import Dense, PerSample


class Scheme:
    """The one that serves any equation. A problem's `own_scheme` builds a subclass."""

    retries = False
    """Whether a step that proves too long is taken again, shorter. Else its sample fails."""

    def __init__(self, operator: Operator, limiters: Sequence[str]) -> None:
        self.operator, self.element, self.limiter = operator, operator.element, Limiter(operator, limiters)

    @property
    def rows(self) -> int:
        """The entries of each cell's coefficients."""
        return len(self.operator.spaces) * self.element.modes

    @property
    def effort(self) -> int:
        """Roughly, the operations of a stage, in those of the plainest scheme."""
        return 1 + len(self.limiter.kinds) + 2 * has_product(self.operator.equation)

    def values(self, c: Coefficients, data: Assembled) -> State:
        """Each variable at the nodes."""
        return self.operator.values(c, data)

    def read(self, c: Coefficients, data: Assembled, places: Places, sight: Sight) -> State:
        """Each variable as users see it."""
        return tuple(read_values(self.operator, c, data, places, sight))

    def trial_values(self, c: Coefficients, data: Assembled) -> State:
        """Those on which generated kernels are checked."""
        return self.values(c, data)

    def project(self, values: Sequence[Dense], data: Assembled) -> Coefficients:
        return project(self.operator, values, data)

    def rates(self, c: Coefficients, data: Assembled, time: PerSample, euler_step: PerSample) -> Coefficients:
        """Each stage mixes Euler steps of this length, which an implicit term needs to know."""
        return self.operator.rates(c, data, time)

    def limit(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        return self.limiter(c, data, threshold)

    def frequency(self, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
        return frequency(self.operator, c, data, time)

    def is_inadmissible(self, c: Coefficients, data: Assembled) -> Bool[Tensor, " sample"]:
        return is_inadmissible(self.operator, c, data)

    def shortened(self, dt: PerSample, time: PerSample) -> PerSample:
        """A step from this time, which ends early if it must land somewhere."""
        return dt
