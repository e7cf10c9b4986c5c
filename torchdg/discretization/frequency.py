"""How fast a state changes, which sets its time step, and whether it is sound."""

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembled import Assembled, Coefficients
from torchdg.discretization.operator import Operator, shaped_like
from torchdg.equations.base import has_product
from torchdg.equations.point import Point, State
from torchdg.stencil import Dense, Face, PerSample, end_of, largest

# A source's rate counts this much against λ/Δx in the time step: then Δt·rate ≤ 1.5 at the default CFL number.
_SOURCE_RATE_WEIGHT = 0.2


def frequency(operator: Operator, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
    """Each sample's largest Σ λ/Δx. NaN if its state is not finite and admissible."""
    u = operator.values(c, data)
    is_sound = c.sum(dim=0, keepdim=True).abs() < torch.inf
    for quantity in shaped_like(u, operator.equation.positive(u, data.at_nodes())):
        is_sound = is_sound & (quantity > 0).all(dim=0, keepdim=True)
    in_cells = _in_cells(operator, u, data)
    for face in operator.element.faces if has_product(operator.equation) else ():
        in_cells = torch.maximum(in_cells, _on_face(operator, c, data, face))
    result = largest(torch.where(is_sound, in_cells, torch.nan))
    for face in operator.boundaries:
        if prescribed := operator.prescribed(data, time, face):
            result = torch.maximum(result, largest(_outside(operator, c, prescribed, data, face)))
    return result


def is_inadmissible(operator: Operator, c: Coefficients, data: Assembled) -> Bool[Tensor, " sample"]:
    """Whether something that must be positive is a number and is not, at a node or on a face."""
    found = c.new_zeros(c.shape[-1], dtype=torch.bool)
    for face in (None, *operator.element.faces):
        for quantity in operator.positive(c, data, face):
            found |= (quantity <= 0).flatten(0, -2).any(dim=0)
    return found


def _in_cells(operator: Operator, nodal_state: State, data: Assembled) -> Dense:
    def at_probes(nodal: Dense) -> Dense:
        # A product serves data that are rough within a cell, so there any node may be the fastest.
        if len(nodal) == 1 or has_product(operator.equation):
            return nodal
        return torch.stack([nodal[node] for node in operator.element.probes])

    equation, u = operator.equation, tuple(map(at_probes, nodal_state))
    at = Point(data.parameters | {name: at_probes(value) for name, value in data.nodes.items()})
    (total,) = shaped_like(u, [_SOURCE_RATE_WEIGHT * equation.relaxation_rate(u, at)])
    for axis, inverse_width in enumerate(data.inverse_widths):
        total = total + equation.fastest_wave(u, at, axis) * inverse_width
    return total.amax(dim=0, keepdim=True)


def _on_face(operator: Operator, c: Coefficients, data: Assembled, face: Face) -> Dense:
    """λ/Δx on one face of each cell. A face that is wider than its cell fills it so much the sooner."""
    equation, u, at = operator.equation, operator.values(c, data, face), data.at_each_cell(face)
    (speed,) = shaped_like(u, [equation.fastest_wave(u, at, face[0])])
    for on_face, capacity in zip(equation.capacity_functions(at), data.capacities, strict=True):
        if capacity is not None:
            speed = speed * (on_face / (operator.element.mean @ capacity.nodes)).clamp(min=1)
    return speed.amax(dim=0, keepdim=True) * data.inverse_widths[face[0]]


def _outside(operator: Operator, c: Coefficients, prescribed: State, data: Assembled, face: Face) -> Dense:
    """λ/Δx of the state outside one side, whose waves may be faster than any inside."""
    u = operator.outside(operator.values(c, data, face), prescribed, data, face)
    (speed,) = shaped_like(u, [operator.equation.fastest_wave(u, data.at_side(face), face[0])])
    return speed * end_of(data.inverse_widths[face[0]], face)
