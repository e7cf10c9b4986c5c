"""The CFL rate Σ λ/Δx of a state, which sets its stable time step, and the rate of its source."""

from collections.abc import Sequence
from functools import reduce

import torch

from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.fluxes import states_between
from torchdg.dg.operator import Operator
from torchdg.equations.base import Equation, has_product, is_up_to_date, is_viscous, overrides
from torchdg.equations.mapped import for_time_step, inverse_square_width
from torchdg.equations.point import Point, State, is_one, shaped_like
from torchdg.stencil import Dense, Face, PerSample, end_of, largest, of_each_cell, stored

# A source's rate counts this much against λ/Δx in the time step: then Δt·rate ≤ 1.5 at the paper's CFL number.
_SOURCE_RATE_WEIGHT = 0.2
# Of a variable's size. A secant so wide gives a finite rate to a source that switches, or has a square root.
_SECANT = 0.01  # empirical
_AROUND = (-0.5, 1.0)  # likewise


def paper_cfl(degree: int) -> float:
    """0.1 up to q = 3. Beyond, it falls as the operator's spectral radius grows."""
    return 0.1 * min(1.0, 16 / (degree + 1) ** 2)


def cfl_rate(operator: Operator, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
    """Each sample's largest Σ λ/Δx. NaN if its state is not finite and admissible."""
    u, data = operator.values(c, data), data.at_time(time)
    is_valid = c.sum(dim=0, keepdim=True).abs() < torch.inf
    for quantity in shaped_like(u, operator.equation.positive(u, data.at_nodes())):
        is_valid = is_valid & (quantity > 0).all(dim=0, keepdim=True)
    in_cells = _in_cells(operator, u, data)
    for face in operator.element.faces if has_product(operator.equation) else ():
        in_cells = torch.maximum(in_cells, _on_face(operator, c, data, face))
    result = largest(torch.where(is_valid, in_cells, torch.nan))
    if data.nonconvex is not None:
        by_axis = [_across(operator, c, u, data, axis) for axis in range(len(data.faces))]
        result = torch.maximum(result, sum(by_axis[1:], by_axis[0]))
    for face in operator.boundaries:
        if prescribed := operator.prescribed(data, time, face):
            result = torch.maximum(result, largest(_ghost_rate(operator, c, prescribed, data, face)))
    return result


def _in_cells(operator: Operator, nodal_state: State, data: Assembled) -> Dense:
    def at_probes(nodal: Dense) -> Dense:
        # A product serves data that are rough within a cell, so there any node may be the fastest.
        if len(nodal) == 1 or has_product(operator.equation):
            return nodal
        return torch.stack([nodal[node] for node in operator.element.probes])

    equation, u = operator.equation, tuple(map(at_probes, nodal_state))
    at = for_time_step(Point(data.parameters | {name: at_probes(value) for name, value in data.nodes.items()}))
    weights, widths = data.rate_weights, enumerate(data.inverse_widths)
    waves = shaped_like(u, [equation.fastest_wave(u, at, axis) * inverse_width for axis, inverse_width in widths])
    (relaxation,) = shaped_like(u, [_SOURCE_RATE_WEIGHT * weights.source * equation.relaxation_rate(u, at)])
    total = (relaxation + weights.over_axes(waves)).amax(dim=0, keepdim=True)
    if is_viscous(equation):
        diffusion = diffusion_rate(equation, nodal_state, data.at_nodes(), data.inverse_widths)
        total = total + weights.diffusion * diffusion.amax(dim=0, keepdim=True)
    if data.is_stiff is None:
        return total
    return torch.maximum(total, data.is_stiff * weights.source * source_rates(operator, nodal_state, data))


def diffusion_rate(equation: Equation, u: State, at: Point, inverse_widths: Sequence[Dense | float]) -> Dense:
    """Σ ν/Δx²."""
    return shaped_like(u, [equation.diffusivity(u, at) * inverse_square_width(at, inverse_widths)])[0]


def with_source_rate(operator: Operator, nodal_state: State, data: Assembled, times: Sequence[PerSample]) -> Assembled:
    """An estimate at each step is expensive, and is made only if the source is fast near the initial state."""
    u, centre = tuple(values[operator.element.centre, None] for values in nodal_state), operator.element.centre
    states = tuple(
        torch.cat([value, *(value + part * size if i == j else value for j in range(len(u)) for part in _AROUND)])
        for i, (value, size) in enumerate(zip(u, data.sizes, strict=True))
    )
    points = [data.at_time(time).at_node(centre) for time in times]
    rates = torch.cat([_source_rate(operator.equation, states, at, data.sizes) for at in points], dim=1)
    nearby = largest(rates)
    # A longer step leaves less room for the rate to grow.
    rate = nearby if data.rate_weights.source > 1 else largest(rates[:1])
    is_stiff = 2 * nearby > largest(_in_cells(operator, nodal_state, data.at_time(times[0])))
    if is_stiff.is_meta or not is_stiff.any():
        return data._replace(source_rate=rate)
    if data.rate_weights.source > 1:  # the secants then often set the step, and their widths have no gradient
        data = data._replace(sizes=tuple(size.log2().round().exp2().where(is_stiff, size) for size in data.sizes))
    return data._replace(source_rate=rate.where(~is_stiff, 0.0), is_stiff=is_stiff.to(rate))


def source_rates(operator: Operator, nodal_state: State, data: Assembled) -> Dense:
    """At the centre of each cell."""
    centre = operator.element.centre
    u = tuple(values[centre, None] for values in nodal_state)
    return _source_rate(operator.equation, u, data.at_node(centre), data.sizes)


def estimates_source_rate(equation: Equation) -> bool:
    return not is_up_to_date(equation, "relaxation_rate", "source") and not overrides(equation, "integrands")


def _source_rate(equation: Equation, u: State, at: Point, sizes: State) -> Dense:
    """About the largest eigenvalue of ∂S/∂u. It takes only those products of entries that have no units but time."""
    columns, base = [], shaped_like(u, equation.source(u, at))
    for index, size in enumerate(sizes):
        step = _SECANT * (u[index].abs() + size)
        moved = shaped_like(u, equation.source((*u[:index], u[index] + step, *u[index + 1 :]), at))
        rows = zip(moved, base, equation.capacity_functions(at), strict=True)
        columns.append(
            [
                (after - before).abs() / (step if is_one(capacity) else step * capacity)
                for after, before, capacity in rows
            ]
        )
    rate = reduce(torch.maximum, [column[index] for index, column in enumerate(columns)])
    if pairs := [columns[i][j] * columns[j][i] for i in range(len(u)) for j in range(i)]:
        rate = rate + (torch.stack(pairs).sum(dim=0) + 1e-30).sqrt()
    return torch.where(rate < torch.inf, rate, 0.0)


def _across(operator: Operator, c: Coefficients, u: State, data: Assembled, axis: int) -> PerSample:
    """λ/Δx of the states between the two sides of each face."""
    left, right = operator.face_states(c, u, data, data.parameters["t"], axis)
    at, between = data.at_faces(axis), states_between(left, right, data.nonconvex, axis)
    speeds = torch.cat(shaped_like(left, [operator.equation.fastest_wave(state, at, axis) for state in between]))
    speed = stored(speeds.amax(dim=0, keepdim=True))
    in_cells = torch.maximum(*(of_each_cell(speed, (axis, side)) for side in (0, 1))) * data.inverse_widths[axis]
    assert data.nonconvex is not None
    return largest(in_cells * data.nonconvex.flag)


def _on_face(operator: Operator, c: Coefficients, data: Assembled, face: Face) -> Dense:
    """λ/Δx on one face of each cell. A face that is wider than its cell fills it so much the sooner."""
    equation, u, at = operator.equation, operator.values(c, data, face), data.at_each_cell(face)
    (speed,) = shaped_like(u, [equation.fastest_wave(u, at, face[0])])
    for on_face, capacity in zip(equation.capacity_functions(at), data.capacities, strict=True):
        if capacity is not None:
            speed = speed * (on_face / (operator.element.mean @ capacity.nodes)).clamp(min=1)
    return speed.amax(dim=0, keepdim=True) * data.inverse_widths[face[0]]


def _ghost_rate(operator: Operator, c: Coefficients, prescribed: State, data: Assembled, face: Face) -> Dense:
    """λ/Δx of the state outside one boundary, whose waves may be faster than any inside."""
    u = operator.ghost_state(operator.values(c, data, face), prescribed, data, face)
    equation, at = operator.equation, data.at_last_faces(face)
    inverse_widths = [end_of(inverse_width, face) for inverse_width in data.inverse_widths]
    rate = shaped_like(u, [equation.fastest_wave(u, at, face[0])])[0] * inverse_widths[face[0]]
    if not is_viscous(equation):
        return rate
    return rate + data.rate_weights.diffusion * diffusion_rate(equation, u, at, inverse_widths)
