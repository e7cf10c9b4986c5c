"""A prior that depends on time, as the time loop sees it: one polynomial in time on each of some windows.

In the shifted basis u = u_θ + w, so the equation for w has the further term −∂ₜu_θ. A network in every stage would be
slow, so its values at the nodes are interpolated on Chebyshev points. The interpolant is a prior too, and no step
crosses the end of a window: so the interpolation can cost gain, but no order. At those ends it is the prior itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from torchdg._utils.autograd import no_derivatives
from torchdg._utils.trees import map_tensors, tensors_of, with_tensors
from torchdg.dg.assembled import Assembled, Coefficients, SampledPrior
from torchdg.dg.assembly import Assembler, project_deviation
from torchdg.dg.evaluation import Probes
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.point import Point, State, StateFunction, as_state, expand
from torchdg.problems.hooks import ripple
from torchdg.stencil import Dense, PerSample, largest

DEGREE = 5
# These values are empirical. Judge a change to one by tests/timestepping/test_windows.py.
_TOLERANCE = 1e-7  # on the interpolation, as a fraction of the prior's range
_ROUGH = 0.03  # the two highest terms over the two lowest, past which a window does not resolve the prior
_RIPPLE = 1e-3  # of a variable's size

_POINTS = chebyshev.chebpts2(DEGREE + 1)
# The terms are 1, s and (1 − s²)·sᵏ, for s from −1 to 1. The first two are the chord, and the rest vanish at both ends.
_POWERS = np.eye(DEGREE + 1) * np.where(np.arange(DEGREE + 1) < 2, 1, -1) + np.eye(DEGREE + 1, k=2)
_TO_TERMS = np.linalg.inv(polynomial.polyvander(_POINTS, DEGREE) @ _POWERS)
_TO_MIDDLE = polynomial.polyvander(0.0, DEGREE) @ _POWERS @ _TO_TERMS

Series = Float[Tensor, "term #entry *#cell #sample"]


class PriorValues(NamedTuple):
    """By variable: in the cells, and at a monitor's probes."""

    in_cells: tuple[SampledPrior, ...]
    at_probes: State | None


class Window(NamedTuple):
    """By powers of s: the prior, and the projection of its time derivative."""

    centre: PerSample
    inverse_radius: PerSample
    terms: tuple[PriorValues, ...]
    rates: tuple[Coefficients, ...]

    def at(self, time: PerSample) -> tuple[PriorValues, Coefficients]:
        s = (time - self.centre) * self.inverse_radius
        values = [_horner(terms, s) for terms in zip(*map(tensors_of, self.terms), strict=True)]
        return with_tensors(self.terms[0], values), _horner(self.rates, s)


def _horner(terms: Sequence[Dense], s: PerSample) -> Dense:
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = term + total * s
    return total


@no_derivatives()
def longest_window(
    prior: StateFunction, variables: Sequence[str], at: Point, span: tuple[float, float], most: int
) -> float:
    """The longest in which the prior is interpolated well at these points; but the span has at `most` so many."""
    (start, stop), count = span, 1
    while count < most:
        fractions = (np.arange(count)[:, None] + (1 + np.append(_POINTS, 0.0)) / 2) / count
        values = _at_times(prior, variables, at, start + (stop - start) * fractions).nan_to_num(0, 0, 0)
        error = (values[:, :, :-1].movedim(2, -1) @ values.new_tensor(_TO_MIDDLE[0]) - values[:, :, -1]).abs()
        low, high = values.flatten(1).aminmax(dim=1)
        allowed = _TOLERANCE * (high - low) + 1e-13 * high.abs() + 1e-300
        if (excess := float((error.flatten(1).amax(dim=1) / allowed).max())) <= 1:
            break
        count = math.ceil(count * max(1.2, 1.05 * excess ** (1 / (DEGREE + 1))))
    return (stop - start) / min(count, max(most, 1))


def _at_times(
    prior: StateFunction, variables: Sequence[str], at: Point, times: Float[np.ndarray, "window moment"]
) -> Float[Tensor, "variable window moment point sample"]:
    at = at.replace(t=at.x.new_tensor(times)[..., None, None])
    return torch.stack(expand(as_state(prior(at), at, variables, "the prior"), at))


class Interpolation:
    """Makes the windows of one batch of μ."""

    def __init__(self, assembler: Assembler, at: Point, data: Assembled, c: Coefficients, time: PerSample) -> None:
        self.assembler, self.operator, self.at, self.dtype = assembler, assembler.operator, at, c.dtype
        self.data, c = map_tensors(Tensor.double, (data, c))
        volumes = torch.from_numpy(assembler.mesh.volumes()).to(c)
        self._weights = [volumes * (1 if kappa is None else kappa.nodes) for kappa in self.data.capacities]
        self._is_conserved = self._conserved(c, time.double())

    def windows(self, times: Sequence[float], longest: float, probes: Probes | None) -> Iterator[tuple[float, Window]]:
        """From the first of the times on, each with its end. Every one of the others is the end of one."""
        sample = partial(self._values, probes)
        last = sample(times[0])
        for start, stop in pairwise(times):
            count = max(1, math.ceil((stop - start) / longest - 1e-9))
            for low, high in pairwise(np.linspace(start, stop, count + 1).tolist()):
                inner = (low + (high - low) * (1 + _POINTS[1:-1]) / 2).tolist()
                values = [last, *map(sample, inner), last := sample(high)]
                yield high, self._window(values, low, high)

    def _values(self, probes: Probes | None, time: float) -> PriorValues:
        assembler = self.assembler.at_time(time)
        prior, variables = assembler.prior, self.operator.equation.variables
        assert prior is not None
        nodes, *faces = (sample() for sample in assembler.prior_samplers(self.at))
        in_cells = tuple(SampledPrior(inner, tuple(outer)) for inner, *outer in zip(nodes, *faces, strict=True))
        if probes is None:
            return PriorValues(in_cells, None)
        placed = probes.placed(self.at)
        return PriorValues(in_cells, expand(as_state(prior(placed), placed, variables, "the prior"), placed))

    def _window(self, values: Sequence[PriorValues], low: float, high: float) -> Window:
        stacked = with_tensors(values[0], map(torch.stack, zip(*map(tensors_of, values), strict=True)))
        in_cells, at_probes = list(stacked.in_cells), list(stacked.at_probes or ())
        for index, prior in enumerate(stacked.in_cells):
            to_powers = self._to_powers(index, prior.nodes)
            in_cells[index] = map_tensors(to_powers, prior)
            at_probes[index : index + 1] = map(to_powers, at_probes[index : index + 1])
        by_power = [
            map_tensors(itemgetter(power), PriorValues(tuple(in_cells), tuple(at_probes) or None))
            for power in range(DEGREE + 1)
        ]
        scale, rates = 2 / (high - low) if high > low else 0.0, []
        for power, term in enumerate(by_power[1:], start=1):
            modes = project_deviation(self.operator, [prior.nodes for prior in term.in_cells], self.data)
            rates.append((power * scale * modes).to(self.dtype))
        terms = tuple(
            term._replace(in_cells=map_tensors(lambda x: x.to(self.dtype), term.in_cells)) for term in by_power
        )
        return Window(rates[0].new_tensor([(low + high) / 2]), rates[0].new_tensor([scale]), terms, tuple(rates))

    def _to_powers(self, index: int, nodal: Series) -> Callable[[Series], Series]:
        """From one variable's values at Chebyshev's points, at any places, to its polynomial there.

        A Runge–Kutta method integrates the chord's slope exactly, but the rest only to its order. So where the total
        is conserved, the rest has its mean taken out: else that error would change the total. And where the window
        does not resolve the prior, the chord alone is kept.
        """
        terms = _times(_TO_TERMS, nodal)
        sizes = [largest(term.abs()) for term in terms.detach()[1:]]
        is_resolved = sizes[-1] + sizes[-2] <= _ROUGH * (sizes[0] + sizes[1])
        means = torch.stack([self._mean(index, term) for term in terms[2:]]) * self._is_conserved[index]

        def to_powers(values: Series) -> Series:
            own = terms if values is nodal else _times(_TO_TERMS, values)
            rest = own[2:] - means.view(len(means), *[1] * (own.ndim - 2), -1)
            return _times(_POWERS, torch.cat([own[:2], rest.where(is_resolved, 0.0)]))

        return to_powers

    def _mean(self, index: int, nodal: Dense) -> PerSample:
        """Over the domain, weighted by any capacity."""
        mean, weights = self.operator.element.mean, self._weights[index]
        total, volume = (mean @ (weights * values) for values in (nodal, torch.ones_like(nodal[..., :1])))
        return total.flatten(0, -2).sum(dim=0) / volume.flatten(0, -2).sum(dim=0)

    @no_derivatives()
    def _conserved(self, c: Coefficients, time: PerSample) -> list[Bool[Tensor, " sample"]]:
        """By variable, whether no source and no boundary changes its total, even on a state with ripples."""
        operator, data = self.operator, self.data
        at, lengths = data.at_time(time).at_nodes(), self.assembler.mesh.lengths
        sizes = natural_sizes(operator.equation, operator.values(c, data), at, lengths).variables
        ripples = zip(operator.split(_RIPPLE * ripple(c[..., :1], 0)), sizes, strict=True)
        rates = operator.rates(c + torch.cat([part * size for part, size in ripples]), data, time)
        nodal = [operator.element.values @ modes for modes in operator.split(rates)]
        slack = torch.finfo(self.dtype).eps ** 0.6
        return [~(self._mean(i, rate).abs() > slack * self._mean(i, rate.abs())) for i, rate in enumerate(nodal)]


def _times(matrix: Float[np.ndarray, "row term"], series: Series) -> Series:
    return torch.tensordot(series.new_tensor(matrix), series, dims=1)
