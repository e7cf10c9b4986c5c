"""A linear relaxation system, whose waves are known for any relaxation time."""

import math
from collections.abc import Sequence

import torch

import torchdg
from torchdg import Point

Field = torch.Tensor
State = Sequence[Field | float]


class Relaxation(torchdg.Equation):
    """v relaxes to u/2 in the time tau, so that in the stiff limit u moves at the speed 1/2."""

    variables = ("u", "v")

    def flux(self, u: tuple[Field, ...], at: Point, axis: int) -> State:
        return u[1], u[0]

    def wave_speeds(self, u: tuple[Field, ...], at: Point, axis: int) -> tuple[float, float]:
        return -1.0, 1.0

    def stiff_source(self, u: tuple[Field, ...], at: Point) -> State:
        return 0.0, (u[0] / 2 - u[1]) / at.tau


class RelaxingWave(torchdg.Problem):
    """It starts with v = ratio·u, which is in equilibrium if the ratio is 1/2."""

    equation, domain, boundaries, final_time = Relaxation(), (0.0, 1.0), torchdg.Periodic(), 1.0
    parameters = torchdg.ParameterBox(tau=(1e-10, 1.0), ratio=(-1.0, 0.5))

    def initial_state(self, at: Point) -> State:
        return (math.tau * at.x).sin(), at.ratio * (math.tau * at.x).sin()

    def exact(self, at: Point) -> State:
        """The sum of two modes exp(ikx + st), where s² + s/τ + k² + ik/2τ = 0."""
        k, rate = math.tau, 1 / at.tau
        product = k * k + 0.5j * k * rate
        fast = (-rate - (rate * rate - 4 * product).sqrt()) / 2
        slow = product / fast
        part = (-1j * k * at.ratio - slow) / (fast - slow)
        first, second = (weight * (1j * k * at.x + s * at.t).exp() for weight, s in ((1 - part, slow), (part, fast)))
        return (first + second).imag, ((slow * first + fast * second) / (-1j * k)).imag
