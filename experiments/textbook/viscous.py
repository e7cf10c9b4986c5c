"""Viscous flows whose solutions are known."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch

import torchdg
from torchdg import Point

Field = torch.Tensor
State = Sequence[Field | float]


class ViscousBurgers(torchdg.Equation):
    variables = ("u",)

    def flux(self, u: tuple[Field, ...], at: Point, axis: int) -> State:
        return (u[0] ** 2 / 2,)

    def wave_speeds(self, u: tuple[Field, ...], at: Point, axis: int) -> tuple[Field, Field]:
        return u[0], u[0]

    def viscous_flux(self, u: tuple[Field, ...], gradient: Sequence[Sequence[Field]], at: Point, axis: int) -> State:
        return (at.nu * gradient[axis][0],)

    def diffusivity(self, u: tuple[Field, ...], at: Point) -> Field:
        return at.nu


class BurgersWave(torchdg.Problem):
    """A wave that steepens and then decays. By the Cole–Hopf transformation, u = −2ν·∂ₓφ/φ if φ diffuses."""

    equation, domain, final_time = ViscousBurgers(), (0.0, 2.0), 0.5
    parameters = torchdg.ParameterBox(nu=0.1)

    def __init__(self) -> None:
        self.boundaries = torchdg.Dirichlet(self.exact)

    def exact(self, at: Point) -> State:
        amplitude, phase = 0.8 * (-at.nu * math.pi**2 * at.t).exp(), math.pi * (at.x - 0.5 * at.t)
        return (0.5 + 2 * at.nu * math.pi * amplitude * phase.sin() / (1 + amplitude * phase.cos()),)

    def initial_state(self, at: Point) -> State:
        return self.exact(at)


def _primitives(x: Field, y: Field) -> Field:
    """ρ, the velocity, and T."""
    a, b = math.tau * x, math.tau * y
    return torch.stack(
        [1 + 0.2 * (a + b).sin(), 0.3 + 0.2 * a.cos() * b.sin(), 0.2 * (a - b).sin() - 0.1, 1 + 0.2 * a.sin() * b.cos()]
    )


def _slope(function: Callable[[Field, Field], Field], axis: int) -> Callable[[Field, Field], Field]:
    return lambda x, y: torch.func.jvp(function, (x, y), (0 * x + (1 - axis), 0 * y + axis))[1]


class ForcedGas(torchdg.NavierStokes):
    """Its source makes `_primitives` steady. That is derived from the textbook's form, and not from the fluxes."""

    def __init__(self) -> None:
        super().__init__(0.02, gas_constant=1.0)

    def fields(self, at: Point) -> dict[str, Field]:
        def total_flux(axis: int, x: Field, y: Field) -> Field:
            rho, u, v, temperature = _primitives(x, y)
            (_, u_x, v_x, t_x), (_, u_y, v_y, t_y) = (_slope(_primitives, along)(x, y) for along in (0, 1))
            shear, pressure = 0.02 * (u_y + v_x), rho * temperature
            normal = 0.02 * (2 * (u_x, v_y)[axis] - 2 / 3 * (u_x + v_y)) - pressure
            stress, mass = (shear, normal) if axis else (normal, shear), rho * (u, v)[axis]
            heat = -0.02 * 3.5 / 0.72 * (t_x, t_y)[axis]
            energy = mass * (2.5 * temperature + (u * u + v * v) / 2) - u * stress[0] - v * stress[1] + heat
            return torch.stack([mass, mass * u - stress[0], mass * v - stress[1], energy])

        x, y = (line.contiguous() for line in torch.broadcast_tensors(at.x, at.y))
        forces = _slope(partial(total_flux, 0), 0)(x, y) + _slope(partial(total_flux, 1), 1)(x, y)
        return {f"force_{name}": force for name, force in zip(self.variables, forces, strict=True)}

    def source(self, u: tuple[Field, ...], at: Point) -> tuple[Field, ...]:
        return tuple(at[f"force_{name}"] for name in self.variables)


class Manufactured(torchdg.Problem):
    equation: ForcedGas = ForcedGas()
    domain, boundaries, final_time = ((0.0, 1.0), (0.0, 1.0)), torchdg.Periodic(), 0.2
    parameters = torchdg.ParameterBox(bend=0.05)

    def steady_state(self, at: Point) -> State:
        rho, u, v, temperature = _primitives(*torch.broadcast_tensors(at.x, at.y))
        return self.equation.state(rho, (u, v), temperature)


class WavyManufactured(Manufactured):
    def mapping(self, xi: Field, eta: Field, at: Point) -> State:
        return xi + at.bend * (math.tau * eta).sin(), eta + at.bend * (math.tau * xi).sin()


class Couette(torchdg.Problem):
    """Gas between a wall at rest and one that slides, from rest. Its viscosity is proportional to its temperature.

    The stress and the flux of energy are uniform in the steady state. So T is a parabola in u, and y a cubic.
    """

    equation: torchdg.NavierStokes = torchdg.NavierStokes(lambda temperature, at: 0.1 * temperature, gas_constant=1.0)
    domain, final_time = ((0.0, 1.0), (0.0, 1.0)), 40.0
    parameters = torchdg.ParameterBox(speed=2.0)

    def __init__(self, *, is_adiabatic: bool) -> None:
        self.is_adiabatic = is_adiabatic
        self.boundaries = {
            "left": torchdg.Periodic(),
            "right": torchdg.Periodic(),
            "bottom": torchdg.AdiabaticWall() if is_adiabatic else torchdg.IsothermalWall(0.8),
            "top": torchdg.IsothermalWall(1.0, lambda at: (at.speed, 0.0)),
        }

    def initial_state(self, at: Point) -> State:
        return self.equation.state(1.0, (0.0, 0.0), 1.0)

    def profile(self, fraction: Field, speed: float) -> tuple[Field, Field]:
        """y and T, where the velocity is that fraction of the wall's."""
        heating = 0.72 * speed**2 / (2 * 3.5)
        bottom = 1 + heating if self.is_adiabatic else 0.8
        slope = 1 - bottom + heating
        integral = bottom * fraction + slope * fraction**2 / 2 - heating * fraction**3 / 3
        return integral / (bottom + slope / 2 - heating / 3), bottom + slope * fraction - heating * fraction**2


class StrakaAir(torchdg.Euler):
    """Its velocity and its potential temperature diffuse at 75 m²/s, which leaves neutral air at rest."""

    def potential_temperature(self, u: Sequence[Field]) -> Field:
        return 1e5 * (self.pressure(tuple(u)) / 1e5) ** (1 / self.gamma) / (287 * u[0])

    def viscous_flux(self, u: tuple[Field, ...], gradient: Sequence[Sequence[Field]], at: Point, axis: int) -> State:
        (rho_x, *momentum_x, energy_x), velocity = gradient[axis], [part / u[0] for part in u[1:3]]
        stress = [75 * (slope - v * rho_x) for slope, v in zip(momentum_x, velocity, strict=True)]
        internal_x = energy_x - sum(v * (slope - v * rho_x / 2) for slope, v in zip(momentum_x, velocity, strict=True))
        # ρ·cₚ·T·∇θ/θ, which is ρ·T times the slope of the entropy.
        heat = internal_x - self.gamma / (self.gamma - 1) * self.pressure(u) * rho_x / u[0]
        return 0.0, *stress, 75 * heat + sum(v * part for v, part in zip(velocity, stress, strict=True))

    def diffusivity(self, u: tuple[Field, ...], at: Point) -> float:
        return 75.0


class DensityCurrent(torchdg.Problem):
    """A cold bubble falls and spreads along the ground: Straka et al. (1993), doi:10.1002/fld.1650170103."""

    equation: StrakaAir = StrakaAir()
    domain, boundaries, final_time = ((0.0, 25600.0), (0.0, 6400.0)), torchdg.Wall(), 900.0
    parameters, enriched_nodes = torchdg.ParameterBox(cooling=15.0), 4

    def steady_state(self, at: Point) -> State:
        return self._colder_by(0 * at.x, at)

    def initial_state(self, at: Point) -> State:
        distance = torch.hypot(at.x / 4000, (at.y - 3000) / 2000).clamp(max=1)
        return self._colder_by(at.cooling * (1 + (math.pi * distance).cos()) / 2, at)

    def _colder_by(self, kelvins: Field, at: Point) -> State:
        temperature = 300 - 9.81 * at.y / (3.5 * 287)
        pressure = 1e5 * (temperature / 300) ** 3.5
        return pressure / (287 * (temperature - kelvins)), 0.0, 0.0, pressure / 0.4
