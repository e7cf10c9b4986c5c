"""Manning's law, and its integration in time: explicit where the step resolves it, and implicit where it is stiff."""

from collections.abc import Sequence

from torchdg.equations.point import Field, State
from torchdg.stencil import Dense, PerSample

_STIFF = (0.25, 0.5)  # the step times the rate of decay, between which it turns implicit; far below Euler's limit of 2


def manning_factor(depth: Field, banks: Field | None = None) -> Field:
    """R^(−4/3), by which the friction slope is n²·u|u|·R^(−4/3). In a rectangle, 1/R = 1/h + `banks` = 1/h + 2/W."""
    return (4 / 3 * (-depth.log() if banks is None else (1 / depth + banks).log())).exp()


def explicit_friction(discharges: Sequence[Dense], quadratic: Dense | float, linear: Dense | float) -> State:
    rate = quadratic * magnitude(discharges) + linear
    return tuple(rate * discharge for discharge in discharges)


def friction(
    discharges: Sequence[Dense], pushes: Sequence[Dense], quadratic: Dense | float, linear: float, dt: PerSample
) -> State:
    """Over an Euler step in which the other terms have the rates `pushes`. Both forms have the same steady states."""
    free = [discharge + dt * push for discharge, push in zip(discharges, pushes, strict=True)]
    size, damping = magnitude(free), 1 + dt * linear
    # Backward Euler, in closed form.
    kept = 2 / (damping + (damping.square() + 4 * dt * quadratic * size).sqrt())
    stiffness = dt * (quadratic * size.maximum(magnitude(discharges)) + linear)
    weight = ((stiffness - _STIFF[0]) / (_STIFF[1] - _STIFF[0])).clamp(0, 1)
    implicit = weight * kept * (quadratic * (kept * size) + linear)
    explicit = explicit_friction(discharges, (1 - weight) * quadratic, (1 - weight) * linear)
    return tuple(implicit * after + force for after, force in zip(free, explicit, strict=True))


def magnitude(vector: Sequence[Dense]) -> Dense:
    # The tiny term keeps the gradient of the root finite in still water.
    return vector[0].abs() if len(vector) == 1 else (vector[0].square() + vector[1].square() + 1e-30).sqrt()
