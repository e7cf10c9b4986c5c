"""The implicit part of a stage: Newton's method on the stiff source, at each node by itself."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients, Fields, SampledPrior
from torchdg.dg.bases import Load, Shifted
from torchdg.dg.element import reference_element
from torchdg.dg.fluxes import conserved
from torchdg.dg.operator import Operator
from torchdg.equations.base import Equation
from torchdg.equations.point import Point, State, is_zero, shaped_like
from torchdg.stencil import Dense, PerSample, shared_call, with_jacobian

Nodal = Float[Tensor, "variable_node *cell sample"]

# A kernel has no loop that ends early, so the count is fixed: for a source that is linear in u, and for any other.
_ITERATIONS = {True: 3, False: 12}
_TOLERANCE = 1e-8  # on the last correction, as a fraction of the variable; the error is about its square
_GROWTH = 0.2  # the most that a mode may grow in one implicit stage: its error is then about 1e-3
_TRIALS = (-7.0, -0.4, 0.6, 9.0)  # changes by which to tell a linear source, in units of a variable's size


class _Stage(NamedTuple):
    """κ·(u − known) = step·R(u)."""

    known: Nodal
    step: PerSample
    at: Fields
    sizes: tuple[PerSample, ...]


class ImplicitSolver:
    """It works in float64, since a stiff source is the small difference of large terms."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.equation = operator, operator.equation

    def change(
        self, c: Coefficients, guess: Coefficients, data: Assembled, time: PerSample, step: PerSample
    ) -> tuple[Coefficients, Dense]:
        """As `Scheme.implicit_change`. A failure leaves the values finite, since a NaN would spoil every gradient."""
        operator, data, stiffness = self.operator, data.at_time(time), data.stiffness
        assert stiffness is not None
        before, u = (torch.cat(operator.values(state, data)).double() for state in (c, guess))
        known = before if stiffness.unresolved is None else before + step * stiffness.unresolved
        stage, nodes = _Stage(known, step, data.parameters | data.nodes, data.sizes), operator.element.nodes
        iterate = torch.cat([u, torch.zeros_like(u[:1])])
        for _ in range(stiffness.iterations):
            iterate = shared_call(iterate, self._iteration, stage)
        failure = iterate[-1:].detach()
        changes = torch.where(failure > 0, 0.0, iterate[:-1] - before).to(c.dtype).split(nodes)
        weighted = conserved(self.equation, changes, data.at_nodes())
        modes = [operator.solve(index, Load(values), data) for index, values in enumerate(weighted)]
        return torch.cat(modes), failure.to(c.dtype)

    def _iteration(self, iterate: Dense, stage: _Stage) -> Dense:
        """An iterate has the nodal values, and then a 1 in each cell that has not converged."""
        count, at = len(self.equation.variables), Point(stage.at)
        u, known = (values.unflatten(0, (count, -1)) for values in (iterate[:-1], stage.known))
        # A variable that has no stiff source is known already.
        stiff = [index for index, rate in enumerate(self.equation.stiff_source(tuple(u), at)) if not is_zero(rate)]
        if not stiff:
            return torch.cat([stage.known, iterate[-1:]])
        rates, rows = with_jacobian(u, partial(_rates, self.equation, at, stiff), len(stiff))
        corrections = [given - value for given, value in zip(known, u, strict=True)]
        others, matrix, load = [index for index in range(count) if index not in stiff], [], []
        for i, rate, row in zip(stiff, rates, rows, strict=True):
            matrix.append([float(i == j) - stage.step * row[j] for j in stiff])
            load.append(corrections[i] + stage.step * sum((row[j] * corrections[j] for j in others), rate))
        is_converged = is_safe = _is_safe(matrix)
        for index, correction in zip(stiff, _solved(matrix, load), strict=True):
            corrections[index] = torch.where(is_safe, correction, 0.0)
            is_converged = is_converged & (correction.abs() <= _TOLERANCE * (u[index].abs() + stage.sizes[index]))
        failure = (~is_converged).any(dim=0, keepdim=True).to(iterate.dtype)
        return torch.cat([iterate[:-1] + torch.cat(corrections), failure])


def _rates(equation: Equation, at: Point, chosen: Sequence[int], values: Dense) -> Dense:
    """R/κ of some variables."""
    u = tuple(values)
    rates, capacities = shaped_like(u, equation.stiff_source(u, at)), equation.capacity_functions(at)
    return torch.stack([rates[index] / capacities[index] for index in chosen])


def _eliminated(rows: Sequence[Sequence[Dense]]) -> list[Sequence[Dense]]:
    """Gaussian elimination, to a triangle."""
    found = list(rows)
    for pivot in range(len(found)):
        for row in range(pivot + 1, len(found)):
            factor = found[row][pivot] / found[pivot][pivot]
            found[row] = [own - factor * other for own, other in zip(found[row], found[pivot], strict=True)]
    return found


def _solved(matrix: Sequence[Sequence[Dense]], load: Sequence[Dense]) -> list[Dense]:
    rows, size = _eliminated([[*row, value] for row, value in zip(matrix, load, strict=True)]), len(load)
    found = [row[-1] for row in rows]
    for i in reversed(range(size)):
        found[i] = (found[i] - sum(rows[i][j] * found[j] for j in range(i + 1, size))) / rows[i][i]
    return found


def _is_safe(matrix: Sequence[Sequence[Dense]]) -> Bool[Tensor, "node *cell sample"]:
    """For I − step·∂R/∂u: whether its trace and its determinant show no mode that grows too fast.

    An implicit step would get that growth wrong, or end in an unstable equilibrium.
    """
    shifted = [[entry - (1 - _GROWTH) * (i == j) for j, entry in enumerate(row)] for i, row in enumerate(matrix)]
    trace = torch.stack([row[i] for i, row in enumerate(shifted)]).sum(dim=0)
    sign = torch.stack([row[i].sign() for i, row in enumerate(_eliminated(shifted))]).prod(dim=0)
    return (sign > 0) & (trace > 0)


def _jacobian(equation: Equation, u: State, at: Point) -> Float[Tensor, "result variable *point sample"]:
    """(∂R/∂u)/κ."""
    rates = partial(_rates, equation, at, range(len(u)))
    return torch.stack(with_jacobian(torch.stack(torch.broadcast_tensors(*u)), rates, len(u))[1])


def stiff_rates(
    equation: Equation, u: State, at: Point, sizes: Float[Tensor, "variable sample"]
) -> Float[Tensor, "variable *point sample"]:
    """How fast the stiff source would change each variable, if all were off by their size. It is in its own sizes."""
    scale = sizes.view(len(sizes), *[1] * (u[0].ndim - 1), -1)
    return ((_jacobian(equation, u, at).abs() * scale).sum(dim=1) / scale).nan_to_num(0, 0, 0)


def newton_iterations(operator: Operator, nodal_state: State, data: Assembled) -> int:
    """For a run from this state. `data` has the time and the sizes."""
    centre = operator.element.centre
    u, at = tuple(values[centre, None] for values in nodal_state), data.at_node(centre)
    trials = tuple(
        torch.cat([value, *(value + change * (-1.3) ** index * size for change in _TRIALS)])
        for index, (value, size) in enumerate(zip(u, data.sizes, strict=True))
    )
    jacobian = _jacobian(operator.equation, trials, at)
    is_linear = not jacobian.is_meta and bool((jacobian == jacobian[:, :, :1]).all())
    return _ITERATIONS[is_linear]


def unresolved_source(unforced: Operator, prior: Sequence[SampledPrior], data: Assembled, is_steady: bool) -> Nodal:
    """Of the rate by which the other terms change a prior, the part that the basis cannot hold.

    The nodes see the whole stiff source, but only the projection of what balances it. With this part too, a steady
    prior stays steady. Its own projection is zero, so the scheme in space is the same.
    """
    element, equation, time = unforced.element, unforced.equation, data.inverse_widths[0].new_zeros(1)
    u, at = tuple(one.nodes for one in prior), data.at_time(time).at_nodes()
    if is_steady:  # its kinks would spoil the slopes
        rates = [-rate for rate in shaped_like(u, equation.stiff_source(u, at))]
    else:
        full = reference_element(element.dimension, len(element.rule.nodes) - 1, element.rule, True)
        nodal = replace(unforced, element=full, spaces=[Shifted(full)] * len(u))
        plain = data._replace(priors=tuple(prior), capacities=(None,) * len(u), boundary_values={}, balance=None)
        modes = nodal.explicit_rates(u[0].new_zeros(len(u) * full.modes, *u[0].shape[1:]), plain, time)
        rates = [full.values @ part for part in nodal.split(modes)]
    parts = []
    for index, (space, rate, kappa) in enumerate(
        zip(unforced.spaces, rates, equation.capacity_functions(at), strict=True)
    ):
        held = space.deviation(unforced.solve(index, Load(rate), data), element.values, data.prior(index, None))
        parts.append(rate / kappa - held)
    return torch.cat(parts).nan_to_num(0, 0, 0)
