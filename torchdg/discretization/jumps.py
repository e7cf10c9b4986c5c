"""A prior that has jumps inside cells, in 1D and in the shifted basis.

No polynomial can take a step away again, so it would stay behind when a flood moves the jump. Hence a cell *holds* its
jump only while it stays near the prior. Once it has *lost* it, the step gives way to its own projection, which
has the same mass, and the cell captures the jump as any other cell would.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembled import Coefficients, Jumps
from torchdg.discretization.bases import Evaluation
from torchdg.discretization.element import Element
from torchdg.equations.point import State
from torchdg.stencil import Dense

_LEAST_SHIFT = 0.02  # of a cell: what a jump on a face may move, and still be held


def held_jumps(element: Element, nodes: State, faces: State, modes: Coefficients) -> Jumps:
    """The slack is the change in a cell's mean if its jump moved half way to the nearer face."""
    slacks = []
    for nodal, on_faces in zip(nodes, faces, strict=True):
        mean, before, after = element.mean @ nodal, on_faces[:, :-1], on_faces[:, 1:]
        room = torch.minimum((mean - before).abs(), (after - mean).abs()) / 2
        slacks.append(torch.where(before == after, torch.inf, room + _LEAST_SHIFT * (after - before).abs()))
    return Jumps(nodes, faces, modes, torch.cat(slacks).detach())


def without_lost_jumps(
    u: State, steps: Sequence[Dense], modes: Sequence[Dense], polynomials: Evaluation, is_lost: Bool[Tensor, "..."]
) -> State:
    """`steps` and `polynomials` are at the same points as u. `modes` are those of the steps."""
    columns = zip(u, steps, modes, strict=True)
    return tuple(torch.where(is_lost, value - (step - polynomials @ own), value) for value, step, own in columns)
