"""Runge–Kutta methods, written as increments on the step's first state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float

from torchdg._utils.limits import check_number
from torchdg.errors import InputError
from torchdg.stencil import Dense, PerSample


class Terms(NamedTuple):
    """Of a stage. `implicit` gives what a backward Euler step of a given length adds to a state, and where it fails."""

    earlier: Sequence[Dense]
    rates: Dense
    implicit: Callable[[Dense, PerSample], tuple[Dense, Dense]]


@dataclass(frozen=True, eq=False)
class Method:
    """From y₀ = u, stage i gives yᵢ₊₁ = u + Σⱼ gⱼ·(yⱼ − u) + b·Δt·L(yᵢ). `stages` lists each (b, {j: gⱼ}).

    So a zero residual leaves u unchanged to the last bit. `stability` is the paper's factor C_RK on the step.
    """

    name: str
    order: int
    stability: float
    stages: tuple[tuple[float, Mapping[int, float]], ...]

    @property
    def euler_fraction(self) -> float:
        """Every stage mixes earlier states with an Euler step of at most this fraction of Δt."""
        return max(abs(weight) for weight, _ in self.stages)

    def tableau(self) -> Float[np.ndarray, "state stage"]:
        """Butcher's matrix, with the weights as one more row."""
        table = np.zeros((len(self.stages) + 1, len(self.stages)))
        for index, (weight, earlier) in enumerate(self.stages):
            table[index + 1] = sum(fraction * table[j] for j, fraction in earlier.items())
            table[index + 1, index] += weight
        return table

    @cached_property
    def earlier_states(self) -> list[list[int]]:
        """Every stage takes equally many, so that one kernel can serve them all. State 0 adds nothing."""
        most = max(len(earlier) for _, earlier in self.stages)
        return [[*earlier, *[0] * (most - len(earlier))] for _, earlier in self.stages]

    def weights(self, stage: int) -> list[float]:
        rate, earlier = self.stages[stage]
        return [rate, *(earlier.get(state, 0.0) for state in self.earlier_states[stage])]

    def registers(self, u: Dense) -> Dense:
        """What passes from each stage to the next. It begins with the stage's state."""
        return u

    def failures(self, registers: Dense) -> Dense | None:
        """After the last stage: 1 in each cell where an implicit solve failed."""
        return None

    def combine(self, registers: Dense, u: Dense, terms: Terms, dt: PerSample, weights: Dense) -> tuple[Dense, ...]:
        """The next stage's registers."""
        increment = terms.rates * (weights[0] * dt)
        for state, fraction in zip(terms.earlier, weights[1:], strict=False):
            increment = increment.addcmul(state - u, fraction)
        return (u + increment,)


class LowStorage(Method):
    """In the form of Williamson (1980), doi:10.1016/0021-9991(80)90033-9: k ← A·k + Δt·L(y), and y ← y + B·k."""

    def __init__(self, name: str, order: int, stability: float, pairs: Sequence[tuple[float, float]]) -> None:
        super().__init__(name, order, stability, tuple((b, {}) for _, b in pairs))
        self._pairs = pairs

    def tableau(self) -> Float[np.ndarray, "state stage"]:
        k, rows = np.zeros(len(self._pairs)), [np.zeros(len(self._pairs))]
        for (a, b), unit in zip(self._pairs, np.eye(len(k)), strict=True):
            k = a * k + unit
            rows.append(rows[-1] + b * k)
        return np.array(rows)

    def weights(self, stage: int) -> list[float]:
        return list(self._pairs[stage])

    def registers(self, u: Dense) -> Dense:
        return torch.cat([u, torch.zeros_like(u)])

    def combine(self, registers: Dense, u: Dense, terms: Terms, dt: PerSample, weights: Dense) -> tuple[Dense, ...]:
        y, k = registers.split(len(u))
        k = (terms.rates * dt).addcmul(k, weights[0])
        return y.addcmul(k, weights[1]), k


class IMEX(Method):
    """An implicit–explicit method, after Ascher, Ruuth and Spiteri (1997), doi:10.1016/S0168-9274(97)00056-1.

    Both tableaux are given from their second row on; the implicit one has no first column. They have the same stage
    times, so a steady state stays. The first stage has no weight in the result, so data far from equilibrium cost no
    order. The result is one more implicit stage, which takes over the weight of the one before. That makes the method
    globally stiffly accurate: in the stiff limit, each step ends in equilibrium, and is as stable as the explicit part.
    """

    def __init__(
        self, name: str, order: int, stability: float, explicit: list[list[float]], implicit: list[list[float]]
    ) -> None:
        super().__init__(name, order, stability, tuple((row[-1], {}) for row in explicit))
        self.explicit, self.implicit = (
            np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in rows]) for rows in (explicit, implicit)
        )

    def tableau(self) -> Float[np.ndarray, "state stage"]:
        return np.vstack([np.zeros(len(self.stages)), self.explicit])

    def weights(self, stage: int) -> list[float]:
        """The diagonal; the rate's weights in this and each later state; and those of the implicit change."""
        diagonal, padding = self.implicit[stage, stage], [0.0] * stage
        later = self.implicit[stage + 1 :, stage] / diagonal
        return [diagonal, *self.explicit[stage:, stage], *padding, *later, *padding]

    def registers(self, u: Dense) -> Dense:
        """After the stage's state, what the later states have gathered so far, and the failures."""
        return torch.cat([u, *[torch.zeros_like(u)] * (len(self.stages) - 1), torch.zeros_like(u[:1])])

    def failures(self, registers: Dense) -> Dense:
        return registers[-1:]

    def combine(self, registers: Dense, u: Dense, terms: Terms, dt: PerSample, weights: Dense) -> tuple[Dense, ...]:
        count, gathered = len(self.stages), [*registers[len(u) : -1].split(len(u)), torch.zeros_like(u)]
        own, *later = (
            part.addcmul(terms.rates, weight * dt) for part, weight in zip(gathered, weights[1:], strict=False)
        )
        change, failures = terms.implicit(u + own, weights[0].flatten() * dt)
        pairs = zip(later, weights[1 + count :], strict=True)
        later = [part.addcmul(change, weight) for part, weight in pairs]
        return u + (own + change), *later, torch.maximum(registers[-1:], failures).detach()


class ButcherTableau(Method):
    """An explicit Runge–Kutta method of your own. Give it to `Solver` as `integrator`.

    Its order is found from the order conditions, up to 4. The limiters act after each stage, but only a
    strong-stability-preserving method is sure to keep their bounds.

    Args:
        a: The rows of Butcher's matrix, [stage, stage]. Zeros at the end of a row may be left out.
        b: The weights, [stage].
        step_factor: The factor C_RK in Δt = cfl · C_RK / max Σ(λ/Δx).

    Raises:
        InputError: If the method is implicit or not consistent, or a stage does not use the one before it.

    Examples:
        >>> torchdg.ButcherTableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]).order
        4
    """

    def __init__(self, a: Sequence[Sequence[float]], b: Sequence[float], step_factor: float = 1.0) -> None:
        try:
            table = np.array([[*map(float, row), *[0.0] * (len(b) - len(row))] for row in (*a, b)])
        except (TypeError, ValueError):
            table = np.zeros(0)
        if table.ndim != 2 or len(table) != table.shape[1] + 1 or not np.isfinite(table).all():
            raise InputError("a tableau needs finite numbers: a row of `a` and a weight in `b` for each stage")
        if np.triu(table).any():
            raise InputError("the method must be explicit: `a` must be zero on its diagonal, and above it")
        if not (order := _order(table)):
            raise InputError(f"the weights `b` must sum to 1, not to {table[-1].sum():.10g}")
        used = int(np.flatnonzero(table[-1])[-1]) + 1  # an embedded pair's last stage serves only its error estimate
        rows, stages = np.vstack([table[1:used], table[-1]])[:, :used], []
        for index, row in enumerate(rows):
            if not row[index]:
                raise InputError(f"each stage must use the one before it, and stage {index + 2} does not")
            earlier = np.linalg.solve(rows[:index, :index].T, row[:index]).tolist()
            stages.append((float(row[index]), {j: g for j, g in enumerate(earlier, start=1) if abs(g) > 1e-15}))
        super().__init__("this tableau", order, check_number("step_factor", step_factor), tuple(stages))


def _order(table: Float[np.ndarray, "state stage"]) -> int:
    a, b, c = table[:-1], table[-1], table[:-1].sum(axis=1)
    by_order = (
        [b.sum()],
        [2 * b @ c],
        [3 * b @ c**2, 6 * b @ a @ c],
        [4 * b @ c**3, 8 * (b * c) @ a @ c, 12 * b @ a @ c**2, 24 * b @ a @ a @ c],
    )
    # Published digits may meet the conditions to 1e-9 only.
    return next((order for order, terms in enumerate(by_order) if not np.allclose(terms, 1, 0, 1e-8)), len(by_order))


METHODS = {
    "euler": Method("euler", 1, 1.0, ((1.0, {}),)),
    # The rest are strong-stability-preserving. Shu and Osher (1988), doi:10.1016/0021-9991(88)90177-5.
    "ssprk2": Method("ssprk2", 2, 1.0, ((1.0, {}), (0.5, {1: 0.5}))),
    # Spiteri and Ruuth (2002), doi:10.1137/S0036142901389025. Their digits meet the order conditions to 3e-10 only;
    # these are the nearest that meet them to round-off.
    "ssprk53": Method(
        "ssprk53",
        3,
        2.65,
        (
            (0.3772689153620228, {}),
            (0.37726891522931844, {1: 1.0}),
            (0.16352294112257487, {2: 0.43343868046547207}),
            (0.34217696837167305, {3: 0.9069842616089604, 1: 0.0019292871072839849}),
            (0.2978648699545235, {4: 0.7895293200821041, 2: 0.0018711140213966031, 1: 0.20859956594042284}),
        ),
    ),
    # Ketcheson (2008), doi:10.1137/07070485X.
    "ssprk104": Method(
        "ssprk104",
        4,
        3.0,
        (
            (1 / 6, {}),
            *((1 / 6, {j: 1.0}) for j in (1, 2, 3)),
            (1 / 15, {4: 2 / 5}),
            *((1 / 6, {j: 1.0}) for j in (5, 6, 7, 8)),
            (1 / 10, {9: 3 / 5, 5: 9 / 10}),
        ),
    ),
    # Not strong-stability-preserving, but on DG it goes a fifth further for each stage. Niegemann, Diehl and Busch
    # (2012), doi:10.1016/j.jcp.2011.09.003.
    "lsrk144": LowStorage(
        "lsrk144",
        4,
        5.0,
        (
            (0.0, 0.0367762454319673),
            (-0.7188012108672410, 0.3136296607553959),
            (-0.7785331173421570, 0.1531848691869027),
            (-0.0053282796654044, 0.0030097086818182),
            (-0.8552979934029281, 0.3326293790646110),
            (-3.9564138245774565, 0.2440251405350864),
            (-1.5780575380587385, 0.3718879239592277),
            (-2.0837094552574054, 0.6204126221582444),
            (-0.7483334182761610, 0.1524043173028741),
            (-0.7032861106563359, 0.0760894927419266),
            (0.0013917096117681, 0.0077604214040978),
            (-0.0932075369637460, 0.0024647284755382),
            (-0.9514200470875948, 0.0780348340049386),
            (-7.1151571693922548, 5.5059777270269628),
        ),
    ),
}


def _imex2() -> IMEX:
    """Their method (2, 3, 2)."""
    gamma, delta = 1 - 0.5**0.5, -(8**0.5) / 3
    explicit = [[gamma], [delta, 1 - delta], [0, 1 - gamma, gamma]]
    return IMEX("imex2", 2, 1.0, explicit, [[gamma], [1 - gamma, gamma], [1 - gamma, 0, gamma]])


def _imex3() -> IMEX:
    """Of their family (3, 4, 3). Its fourth stage is of second order, as the fifth then needs.

    The one free coefficient gives the stability function the term z⁴/40, near which the steps of DG are longest.
    """
    gamma = 0.435866521508459  # a root of 6γ³ − 18γ² + 9γ − 1
    middle, first, second = (1 + gamma) / 2, -1.5 * gamma**2 + 4 * gamma - 0.25, 1.5 * gamma**2 - 5 * gamma + 1.25
    a32 = (1 / 6 - gamma / 2) / (second * gamma)
    a43 = 1 / (40 * gamma**2 * a32)
    a42 = (0.5 - a43 * middle) / gamma
    explicit = [[gamma], [middle - a32, a32], [1 - a42 - a43, a42, a43], [0, first, second, gamma]]
    implicit = [[gamma], [middle - gamma, gamma], [first, second, gamma], [first, second, 0, gamma]]
    return IMEX("imex3", 3, 1.75, explicit, implicit)


METHODS |= {"imex2": _imex2(), "imex3": _imex3()}


@cache
def _upwind_spectrum(degree: int) -> Complex[np.ndarray, "wave mode"]:
    row, column = np.ogrid[: degree + 1, : degree + 1]
    within = (2 * row + 1) * (2.0 * ((column < row) & ((row - column) % 2 == 1)) - 1)
    upwind = (2 * row + 1) * (-1.0) ** row * np.exp(-1j * np.linspace(0, np.pi, 65))[:, None, None]
    return np.linalg.eigvals(within + upwind)


@lru_cache(256)
def amplification(degree: int, method: Method, courant: float) -> float:
    """Von Neumann's: the largest factor of one step on a Fourier mode of linear advection, with the upwind flux."""
    return _largest_factor(method, courant * _upwind_spectrum(degree))


def _largest_factor(method: Method, z: Complex[np.ndarray, "..."]) -> float:
    """Of one step on y′ = λ·y, for each z = λ·Δt."""
    stages = [np.ones_like(z)]
    for weights in method.tableau()[1:]:
        stages.append(1 + z * sum(weight * stage for weight, stage in zip(weights, stages, strict=False)))
    return float(np.abs(stages[-1]).max())


def is_stable(degree: int, method: Method, courant: float) -> bool:
    return amplification(degree, method, courant) < 1 + 1e-12


@lru_cache(256)
def stability_limit(degree: int, method: Method) -> float:
    """The largest stable Courant number λ·Δt/Δx, by bisection. No explicit method passes one cell in a stage."""
    return _bisected(lambda courant: is_stable(degree, method, courant), len(method.stages) * (1 + 2**-12))


@lru_cache(256)
def decay_limit(method: Method) -> float:
    """The largest stable Δt·r for y′ = −r·y. That of s stages is at most 2s²."""
    fractions = np.linspace(-1, 0, 257)
    return _bisected(lambda z: _largest_factor(method, z * fractions) < 1 + 1e-12, 2.1 * len(method.stages) ** 2)


def _bisected(is_allowed: Callable[[float], bool], unstable: float) -> float:
    stable = 0.0
    while unstable - stable > 1e-3 * unstable + 1e-6:
        middle = (stable + unstable) / 2
        stable, unstable = (middle, unstable) if is_allowed(middle) else (stable, middle)
    return stable


def default_method(degree: int, *, needs_only_stability: bool = False, is_stiff: bool = False) -> str:
    if is_stiff:
        return "imex3" if degree > 1 else "imex2"
    return "lsrk144" if needs_only_stability and degree > 3 else list(METHODS)[min(degree, 3)]
