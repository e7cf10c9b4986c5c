"""The Saint-Venant equations of a rectangular channel."""

from torchdg.equations.point import Field, Point, State
from torchdg.water.equation import ShallowWater
from torchdg.water.reach import Reach
from torchdg.water.section import Section


class ChannelFlow(ShallowWater):
    """W·∂ₜh + ∂ₓQ = 0 and ∂ₜQ + ∂ₓ(Q²/A) + gA·∂ₓ(h + Z) = −gA·S_f, with A = W·h and x along the flow.

    The surface h + Z is smooth where the bed is not, so quadrature need not see the bed. The friction slope is
    S_f = n²Q|Q|/(A²R^(4/3)). A wide channel has W = 1 and R = h. Q is above zero downstream, whichever way x runs.
    """

    def __init__(self, reach: Reach, gravity: float) -> None:
        super().__init__(lambda at: (reach.slope(at.x),), gravity=gravity, friction=True)
        self.reach, self.is_wide = reach, reach.widths is None

    def fields(self, at: Point) -> dict[str, Field]:
        return {"relief": self.reach.relief(at.x)} | ({} if self.is_wide else {"width": self.reach.width(at.x)})

    def width(self, at: Point) -> Field | float:
        return 1.0 if self.is_wide else at.width

    def section(self, discharge: Field, at: Point) -> Section:
        return Section.of(discharge, at.manning, None if self.is_wide else at.width, self.gravity)

    def capacity_functions(self, at: Point) -> tuple[Field | float, float]:
        return self.width(at), 1.0

    def flux(self, u: State, at: Point, axis: int) -> State:
        along_x = self.reach.direction * u[1]
        return along_x, along_x * self._velocity(u, at)

    def product_variables(self, u: State, at: Point) -> State:
        return (u[0] + at.relief,)

    def nonconservative_product(self, u: State, change: State, at: Point, axis: int) -> tuple[float, Field]:
        return 0.0, self.reach.direction * self.gravity * self.width(at) * u[0] * change[0]

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        velocity, celerity = self.reach.direction * self._velocity(u, at), (self.gravity * u[0]).sqrt()
        return velocity - celerity, velocity + celerity

    def fastest_wave(self, u: State, at: Point, axis: int) -> Field:
        return self._velocity(u, at).abs() + (self.gravity * u[0]).sqrt()

    def source(self, u: State, at: Point) -> tuple[float, Field]:
        return 0.0, -self._drag(u, at) * u[1]

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return super().derived_quantities((u[0], u[1] / self.width(at)), at)

    def _velocity(self, u: State, at: Point) -> Field:
        return u[1] / (self.width(at) * u[0])

    def _drag(self, u: State, at: Point) -> Field:
        log_inverse_radius = -u[0].log() if self.is_wide else (1 / u[0] + 2 / at.width).log()
        return self.gravity * at.manning**2 * self._velocity(u, at).abs() * (4 / 3 * log_inverse_radius).exp()
