"""Ideal magnetohydrodynamics with divergence cleaning, in a plane or around an axis."""

from collections.abc import Sequence

import torch

from torchdg._utils.limits import check_number
from torchdg.dg.boundaries import Boundary, reflected
from torchdg.equations.base import Equation, rotated
from torchdg.equations.point import Field, Point, State
from torchdg.errors import InputError
from torchdg.stencil import Face

Vector = Sequence[Field | float]

# Around an axis, the power of R that weighs each variable. With these, only the radial momentum has a geometric source.
_POWERS_OF_RADIUS = (1, 1, 1, 2, 0, 1, 0, 1, 1)


class MHD(Equation):
    """Ideal MHD, in units in which the magnetic pressure is |B|²/2, in one or two dimensions.

    The variables are `rho`, the momentum `Q1`, `Q2`, `Q3`, the field `B1`, `B2`, `B3`, the energy
    `E` = p/(γ − 1) + |Q|²/2ρ + |B|²/2, and `phi`. The last carries errors in ∇·B away and damps them: ∂ₜB gains −∇φ,
    and ∂ₜφ + c²∇·B = −αφ. That is the mixed GLM method of Dedner et al. (2002), doi:10.1006/jcph.2001.6961.

    Args:
        axisymmetric: Whether x is the distance R from an axis, y the height along it, and the third component
            toroidal. The domain must then lie in x ≥ 0.
        gamma: The ratio of specific heats γ.
        cleaning_speed: c. Choose about the speed of the fastest wave: more would shorten the time step.
        damping: The rate α.

    Raises:
        InputError: If γ is not above 1, or c or α is negative.
    """

    variables = ("rho", "Q1", "Q2", "Q3", "B1", "B2", "B3", "E", "phi")
    momentum = ("Q1", "Q2")
    long_names = {  # noqa: RUF012
        "rho": "density",
        **{f"Q{n}": f"momentum, component {n}" for n in (1, 2, 3)},
        **{f"B{n}": f"magnetic field, component {n}" for n in (1, 2, 3)},
        "E": "energy",
        "phi": "Lagrange multiplier of the divergence",
    }
    convex = True
    advice = "Where the magnetic pressure far exceeds that of the gas, use more cells or the positivity limiter"

    def __init__(
        self, *, axisymmetric: bool = False, gamma: float = 5 / 3, cleaning_speed: float = 1.0, damping: float = 1.0
    ) -> None:
        self.axisymmetric, self.gamma = axisymmetric, check_number("gamma", gamma)
        if self.gamma <= 1:
            raise InputError(f"gamma must be above 1, not {gamma}")
        self.cleaning_speed = check_number("cleaning_speed", cleaning_speed, allow_zero=True)
        self.damping = check_number("damping", damping, allow_zero=True)

    def state(self, rho: Field | float, velocity: Vector, field: Vector, pressure: Field | float) -> Vector:
        """The variables, from the primitive ones.

        Args:
            rho: The density.
            velocity: Its three components.
            field: Those of the magnetic field.
            pressure: That of the gas.

        Returns:
            One value for each variable, with φ = 0.
        """
        energy = pressure / (self.gamma - 1) + (rho * _dot(velocity, velocity) + _dot(field, field)) / 2
        return rho, *(rho * part for part in velocity), *field, energy, 0.0

    def pressure(self, u: State) -> Field:
        return (self.gamma - 1) * (u[7] - (_dot(u[1:4], u[1:4]) / u[0] + _dot(u[4:7], u[4:7])) / 2)

    def capacity_functions(self, at: Point) -> Vector:
        return tuple(at.x**power if power and self.axisymmetric else 1.0 for power in _POWERS_OF_RADIUS)

    def flux(self, u: State, at: Point, axis: int) -> Vector:
        momentum, field, velocity = u[1:4], u[4:7], [part / u[0] for part in u[1:4]]
        total = self.pressure(u) + _dot(field, field) / 2
        stress = [velocity[axis] * q - field[axis] * b for q, b in zip(momentum, field, strict=True)]
        induction = [velocity[axis] * b - field[axis] * v for v, b in zip(velocity, field, strict=True)]
        stress[axis], induction[axis] = stress[axis] + total, u[8]
        energy = velocity[axis] * (u[7] + total) - field[axis] * _dot(velocity, field)
        fluxes = momentum[axis], *stress, *induction, energy, self.cleaning_speed**2 * field[axis]
        return tuple(weight * flux for weight, flux in zip(self.capacity_functions(at), fluxes, strict=True))

    def source(self, u: State, at: Point) -> Vector:
        if not self.axisymmetric:
            return *[0.0] * 8, -self.damping * u[8]
        hoop_stress = u[3] * u[3] / u[0] - u[6] * u[6] + self.pressure(u) + _dot(u[4:7], u[4:7]) / 2
        return 0.0, hoop_stress, *[0.0] * 6, -self.damping * at.x * u[8]

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        sound, along = self.gamma * self.pressure(u), u[4 + axis].square()
        across = sum(b * b for index, b in enumerate(u[4:7]) if index != axis)
        # As a sum of squares, the discriminant stays positive where the fast and the slow wave meet.
        discriminant = (sound - along + across).square() + 4 * along * across
        total = sound + along + across
        fast = ((total + (discriminant + (1e-8 * total).square()).sqrt()) / (2 * u[0])).sqrt()
        velocity = u[1 + axis] / u[0]
        return (velocity - fast).clamp(max=-self.cleaning_speed), (velocity + fast).clamp(min=self.cleaning_speed)

    def normal_wave_speeds(self, u: State, at: Point, normal: Sequence[Field]) -> tuple[Field, Field]:
        return self.wave_speeds(rotated(u, normal, 1, 4), at, 0)

    def relaxation_rate(self, u: State, at: Point) -> float:
        return self.damping

    def positive(self, u: State, at: Point) -> State:
        return u[0], self.pressure(u)

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        square, magnetic = (torch.as_tensor(_dot(vector, vector)) for vector in (u[1:4], u[4:7]))
        speed = square.where(square != 0, 1.0).sqrt() * (square != 0) / u[0]  # at rest, the gradient stays finite
        return {"pressure": self.pressure(u), "magnetic_pressure": magnetic / 2, "speed": speed}


class ConductingWall(Boundary):
    """A rigid, perfectly conducting wall for `MHD`. Neither the flow nor the magnetic field crosses it.

    Raises:
        InputError: When a solver is built, if the equation is another.
    """

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, MHD):
            raise InputError(f"a ConductingWall is for torchdg.MHD, not for {type(equation).__name__}")

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return reflected(reflected(inside, (1, 2), at, face), (4, 5), at, face)


def _dot(first: Vector, second: Vector) -> Field | float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]
