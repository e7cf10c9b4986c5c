"""The compressible Navier–Stokes equations of an ideal gas, and its walls."""

from collections.abc import Callable, Sequence
from typing import cast

import torch

from torchdg._utils.limits import check_number
from torchdg.dg.boundaries import NoSlipWall
from torchdg.equations.base import Equation, Gradient
from torchdg.equations.point import Field, Point, State, StateFunction
from torchdg.errors import InputError
from torchdg.models.euler import GAS_CONSTANT, Euler
from torchdg.stencil import Face

Value = float | Field | Callable[[Point], Field | float]
Velocity = Sequence[Field | float] | Callable[[Point], Sequence[Field | float]]


class NavierStokes(Euler):
    """The `Euler` equations with a Newtonian stress τ and Fourier's law: Fᵥ = (0, τ, τ·v + k∇T).

    The stress is τ = μ(∇v + ∇vᵀ − ⅔∇·v), the conductivity k = μ·γR/((γ − 1)·Pr), and the temperature T = p/(ρR).

    Args:
        viscosity: The dynamic viscosity μ: a number, or a function of the temperature and `at`.
        prandtl: Pr.
        gas_constant: R. By default that of air, in J/(kg·K).
        dimension: 1 or 2.
        gravity: g, which is along the last axis. By default there is none.
        gamma: The ratio of specific heats γ.

    Raises:
        InputError: If a number is out of range.
    """

    def __init__(
        self,
        viscosity: float | Callable[[Field, Point], Field | float],
        *,
        prandtl: float = 0.72,
        gas_constant: float = GAS_CONSTANT,
        dimension: int = 2,
        gravity: float = 0.0,
        gamma: float = 1.4,
    ) -> None:
        super().__init__(dimension=dimension, gravity=gravity, gamma=gamma)
        is_plain = not (callable(viscosity) or isinstance(viscosity, torch.Tensor))
        self.viscosity = check_number("viscosity", viscosity) if is_plain else viscosity
        self.prandtl, self.gas_constant = check_number("prandtl", prandtl), check_number("gas_constant", gas_constant)

    def state(
        self, rho: Field | float, velocity: Sequence[Field | float], temperature: Field | float
    ) -> Sequence[Field | float]:
        """The variables, from the primitive ones.

        Args:
            rho: The density.
            velocity: Its component along each axis.
            temperature: T.

        Returns:
            One value for each variable.
        """
        energy = self.gas_constant * temperature / (self.gamma - 1) + sum(part * part for part in velocity) / 2
        return rho, *(rho * part for part in velocity), rho * energy

    def temperature(self, u: State) -> Field:
        return self.pressure(u) / (self.gas_constant * u[0])

    def viscous_flux(self, u: State, gradient: Gradient, at: Point, axis: int) -> Sequence[Field | float]:
        inverse, viscosity = 1 / u[0], self._viscosity(u, at)
        *velocity, energy = (value * inverse for value in u[1:])
        # By axis, the slopes of the velocity and of the energy for each unit of mass.
        slopes = [
            [(slope - value * row[0]) * inverse for slope, value in zip(row[1:], (*velocity, energy), strict=True)]
            for row in gradient
        ]
        stress = [viscosity * (slopes[axis][other] + slopes[other][axis]) for other in range(len(velocity))]
        stress[axis] = stress[axis] - 2 / 3 * viscosity * sum(row[index] for index, row in enumerate(slopes))
        internal = slopes[axis][-1] - sum(v * slope for v, slope in zip(velocity, slopes[axis], strict=False))
        work = sum(v * part for v, part in zip(velocity, stress, strict=True))
        return 0.0, *stress, work + viscosity * (self.gamma / self.prandtl) * internal

    def diffusivity(self, u: State, at: Point) -> Field:
        return max(4 / 3, self.gamma / self.prandtl) * self._viscosity(u, at) / u[0]

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return super().derived_quantities(u, at) | {"temperature": self.temperature(u)}

    def _viscosity(self, u: State, at: Point) -> Field | float:
        return self.viscosity(self.temperature(u), at) if callable(self.viscosity) else self.viscosity


class _GasWall(NoSlipWall):
    """Its data are its thermal value, and then its velocity, of which only the part along the wall counts."""

    def __init__(self, value: Value, velocity: Velocity | None) -> None:
        self.value, self.velocity = value, velocity

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, NavierStokes):
            raise InputError(f"an {type(self).__name__} is for torchdg.NavierStokes, not for {type(equation).__name__}")

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        velocity, axes = self.velocity(at) if callable(self.velocity) else self.velocity, 1 + ("y" in at)
        if velocity is not None and not (isinstance(velocity, Sequence) and len(velocity) == axes):
            raise InputError(f"a wall's velocity must be a tuple with one value for each axis, not {velocity!r:.60}")
        return self.value(at) if callable(self.value) else self.value, *(velocity or [0.0] * axes)

    def _sliding(self, data: State, at: Point, face: Face) -> list[Field]:
        pairs = list(zip(data[1:], self.normal(at, face), strict=True))
        across = sum(value * part for value, part in pairs)
        return [value - across * part for value, part in pairs]


class IsothermalWall(_GasWall):
    """A no-slip wall for `NavierStokes`, whose temperature is given.

    Args:
        temperature: A number or a function of `at`, which may read `at.t`.
        velocity: That with which the wall slides along itself, by axis; or a function of `at` that gives it.

    Raises:
        InputError: When a solver is built, if the equation is another.
    """

    def __init__(self, temperature: Value, velocity: Velocity | None = None) -> None:
        is_plain = not (callable(temperature) or isinstance(temperature, torch.Tensor))
        super().__init__(check_number("temperature", temperature) if is_plain else temperature, velocity)

    def viscous_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        return cast(State, cast(NavierStokes, equation).state(inside[0], self._sliding(data, at, face), data[0]))

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        return equation.viscous_flux(u, gradient, at, face[0])


class AdiabaticWall(_GasWall):
    """A no-slip wall for `NavierStokes`, through which no heat passes; or only a given flux of it.

    Args:
        velocity: That with which the wall slides along itself, by axis; or a function of `at` that gives it.
        heat_flux: What enters the gas for each unit of area and time: a number or a function of `at`.

    Raises:
        InputError: When a solver is built, if the equation is another.
    """

    def __init__(self, velocity: Velocity | None = None, *, heat_flux: Value = 0.0) -> None:
        super().__init__(heat_flux, velocity)

    def viscous_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        gas = cast(NavierStokes, equation)
        return cast(State, gas.state(inside[0], self._sliding(data, at, face), gas.temperature(inside)))

    def viscous_flux(
        self, equation: Equation, u: State, gradient: Gradient, data: State, at: Point, face: Face
    ) -> Sequence[Field | float]:
        _, *stress, _ = equation.viscous_flux(u, gradient, at, face[0])
        work = sum(v * part for v, part in zip(self._sliding(data, at, face), stress, strict=True))
        return 0.0, *stress, work + (2 * face[1] - 1) * data[0]
