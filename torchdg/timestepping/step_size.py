"""The default time step: as long as stability allows, unless the integrator's error would then lower the order."""

import math
from typing import NamedTuple

import torch

from torchdg.dg.assembled import Coefficients, RateWeights
from torchdg.dg.cfl import paper_cfl
from torchdg.dg.scheme import Scheme
from torchdg.dg.viscous import spectral_radius
from torchdg.equations.base import is_viscous
from torchdg.stencil import PerSample, largest
from torchdg.timestepping.runge_kutta import Method, decay_limit, stability_limit

_MARGIN = 0.9  # of the limit of stability
_WEIGHTED = 1.5  # empirical: how far a weight on the test functions may raise the eigenvalues of diffusion
_HIGHEST_ORDER = 4  # of the built-in integrators
_SHORTEST_WAVE = 1.25  # cells; empirical: on such a wave, a full step errs a few times as much as the mesh


class StepRule(NamedTuple):
    """Δt = `courant` over the rate that has these `weights`. If it `keeps_order`, smooth changes shorten that."""

    courant: float
    weights: RateWeights = RateWeights()
    keeps_order: bool = False

    def source_step(self, rate: PerSample, duration: float) -> PerSample:
        """The longest that a source allows. By default that often decides, and its estimated rate has no gradient.

        So it is then a whole fraction of the run, which a small change in the rate leaves as it is.
        """
        step = self.courant / (self.weights.source * rate)
        return duration / (duration / step).ceil() if self.weights.source > 1 and duration else step


def step_rule(scheme: Scheme, method: Method, cfl: float | None) -> StepRule:
    rule, degree = _for_waves(scheme, method, cfl), scheme.element.degree
    if not is_viscous(scheme.operator.equation):
        return rule
    # Diffusion by itself then takes a step near its own limit; or a shorter one, as far as cfl is below the paper's.
    margin = _MARGIN / (_WEIGHTED if scheme.cfl(None) else 1)
    courant = max(rule.courant, paper_cfl(degree) * method.stability)
    weight = courant * spectral_radius(scheme.element) / (margin * decay_limit(method))
    return rule._replace(weights=rule.weights._replace(diffusion=weight))


def _for_waves(scheme: Scheme, method: Method, cfl: float | None) -> StepRule:
    degree = scheme.element.degree
    if cfl is not None:
        return StepRule(cfl * method.stability)
    courant, papers = _MARGIN * stability_limit(degree, method), paper_cfl(degree) * method.stability
    if courant < papers / 10:  # no step is stable, and the run will say if that matters
        return StepRule(papers)
    # A source's rate is only an estimate, so the step that it allows stays the paper's. In a space of total degree q,
    # no mode is of high degree along both axes: tests/timestepping/test_step_size.py checks that weight.
    slower_axis = 1.0 if scheme.element.is_tensor_product else 1 / (2 * degree + 1)
    weights = RateWeights(source=max(1.0, courant / papers), slower_axis=slower_axis)
    return StepRule(courant, weights, _HIGHEST_ORDER <= method.order <= degree)


def order_keeping_rate(
    scheme: Scheme, order: int, rate: PerSample, before: Coefficients, after: Coefficients, dt: PerSample
) -> PerSample:
    """The CFL `rate`, raised so that Δtᵖ falls as Δx^(q+1) for an integrator of order p ≤ q.

    The modes of degree q in a step's change, over all its modes, fall as Δx^q where it is smooth: that ratio is the
    indicator of Persson and Peraire (2006), doi:10.2514/6.2006-112.
    """
    element, split, change = scheme.element, scheme.operator.split, (after - before).detach().abs()
    degree, first = element.degree, [*map(sum, element.exponents)].index(element.degree)
    slopes = [modes[mode, None].detach().abs() for modes in split(after) for mode in element.linear_modes]
    whole, highest, steepest = (
        largest(torch.cat(parts)).double() for parts in ([change], [modes[first:] for modes in split(change)], slopes)
    )
    ratio = (highest / whole).clamp(min=torch.finfo(change.dtype).eps)
    # The leading term of a sine's Legendre coefficient.
    of_shortest = math.sqrt(2 * degree + 1) * math.prod(math.pi / _SHORTEST_WAVE / (2 * n + 3) for n in range(degree))
    # The solution's own speed over Δx. It may be far below that of the fastest wave.
    moving = torch.minimum(rate, whole / (math.sqrt(12) * steepest * dt)).detach()
    raised = moving * (of_shortest / ratio) ** ((degree + 1 - order) / (order * degree))
    return torch.where(raised > rate, raised, rate)
