"""Numerical fluxes: the flux through a face, from the states on its two sides."""

from collections.abc import Callable

import torch

from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State

NumericalFlux = Callable[[Equation, int, State, State, Point], State]


def rusanov(equation: Equation, axis: int, left: State, right: State, at: Point) -> State:
    """The mean flux, less the jump times half the fastest wave speed."""
    speed = _larger(equation.fastest_wave(left, at, axis), equation.fastest_wave(right, at, axis))
    fluxes = zip(equation.flux(left, at, axis), equation.flux(right, at, axis), left, right, strict=True)
    return tuple(0.5 * (speed * (u_left - u_right) + (f_left + f_right)) for f_left, f_right, u_left, u_right in fluxes)


def hll(equation: Equation, axis: int, left: State, right: State, at: Point) -> State:
    """Harten, Lax and van Leer's flux, with Davis's bounds on the wave speeds."""
    (slow_left, fast_left), (slow_right, fast_right) = (equation.wave_speeds(u, at, axis) for u in (left, right))
    # The floor makes the flux central where no wave moves, in place of 0/0.
    backward = _larger(_larger(-slow_left, -slow_right), 1e-15)
    forward = _larger(_larger(fast_left, fast_right), 1e-15)
    share = backward / (backward + forward)
    fluxes = zip(equation.flux(left, at, axis), equation.flux(right, at, axis), left, right, strict=True)
    return tuple(
        share * (forward * (u_left - u_right) + (f_right - f_left)) + f_left
        for f_left, f_right, u_left, u_right in fluxes
    )


FLUXES: dict[str, NumericalFlux] = {"rusanov": rusanov, "hll": hll}


def _larger(first: Field | float, second: Field | float) -> Field | float:
    if isinstance(first, torch.Tensor):
        return torch.maximum(first, second) if isinstance(second, torch.Tensor) else first.clamp(min=second)
    return second.clamp(min=first) if isinstance(second, torch.Tensor) else max(first, second)
