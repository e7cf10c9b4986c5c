"""What tracing gives, and what each target runs: a list of launches on buffers, for a mesh of any size."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.codegen.graph import Node, post_order

Extent = tuple[int, int]
"""Counts or offsets along x and y. In them, `CELLS` stands for the mesh's cell count along that axis."""

CELLS = 2**30
EVERYWHERE: Extent = (1, 1)
ORIGIN: Extent = (0, 0)


def on_mesh(extent: Extent, cells: Extent) -> Extent:
    x, y = extent
    return x + (cells[0] - CELLS) * (x > CELLS // 2), y + (cells[1] - CELLS) * (y > CELLS // 2)


@dataclass(frozen=True, eq=False)
class Buffer:
    """An array [entry, x, y, sample]. Along an axis of extent one, it broadcasts."""

    entries: int
    extent: Extent
    dtype: torch.dtype

    def twin(self) -> "Buffer":
        return Buffer(self.entries, self.extent, self.dtype)


class View(NamedTuple):
    """A buffer, from the place at which a launch starts in it."""

    buffer: Buffer
    offset: Extent = ORIGIN


class Table(NamedTuple):
    """Constant float64 numbers that a kernel searches or indexes. They are its input, and no part of its code."""

    content: bytes

    @classmethod
    def of(cls, values: Float[Tensor, " row"]) -> "Table":
        return cls(values.detach().cpu().double().numpy().tobytes())


class Store(NamedTuple):
    slot: int
    entry: int
    value: Node


@dataclass(frozen=True, eq=False)
class Kernel:
    """The work at one cell or face. Its loads have the detail (slot, entry); a launch fills each slot with a view.

    A `uniform` slot holds one value per sample. A kernel that `accumulates` adds to what its stores hold.
    """

    stores: Sequence[Store]
    uniform: frozenset[int]
    accumulates: bool = False


class Map(NamedTuple):
    """A kernel at each place of a box."""

    kernel: Kernel
    views: Sequence[View]
    extent: Extent


class Reduce(NamedTuple):
    """Combines the source into the target, by `add` or `maximum`, along the axes in which the target broadcasts."""

    op: str
    source: Buffer
    target: Buffer


class Scan(NamedTuple):
    """1D: adds to the target the sum of the source over the cells before, or after."""

    source: Buffer
    target: Buffer
    after: bool


class Fill(NamedTuple):
    target: Buffer
    value: float


Launch = Map | Reduce | Scan | Fill


class Program(NamedTuple):
    """One iteration of a loop: from the constants and the state to the next state, and whether each sample goes on."""

    launches: Sequence[Launch]
    constants: Sequence[Buffer]
    state: Sequence[Buffer]
    next_state: Sequence[Buffer]
    running: Buffer


class Adjoint(NamedTuple):
    """One iteration backwards: from the `seeds`, which are the next state's gradient, to the state's gradient.

    The gradients of the constants, by their position, add up over the iterations.
    """

    launches: Sequence[Launch]
    seeds: Sequence[Buffer]
    state_gradients: Sequence[Buffer]
    constant_gradients: dict[int, Buffer]


def written(launch: Launch) -> list[Buffer]:
    if isinstance(launch, Map):
        return [launch.views[slot].buffer for slot in dict.fromkeys(store.slot for store in launch.kernel.stores)]
    return [launch.target]


def touched(launch: Launch) -> list[Buffer]:
    if isinstance(launch, Map):
        return [view.buffer for view in launch.views]
    return [launch.target] if isinstance(launch, Fill) else [launch.source, launch.target]


def needed_for(results: Iterable[Buffer], launches: Sequence[Launch]) -> list[Launch]:
    """The launches on which the results depend."""
    needed, kept = set(results), []
    for launch in reversed(launches):
        if needed.intersection(written(launch)):
            kept.append(launch)
            needed.update(touched(launch))
    return kept[::-1]


def kernels_of(launches: Iterable[Launch]) -> list[Kernel]:
    return list(dict.fromkeys(launch.kernel for launch in launches if isinstance(launch, Map)))


def precision_of(launches: Iterable[Launch]) -> float:
    """The round-off of the coarsest arithmetic. A number that is only held in float32 adds none."""
    nodes = (node for kernel in kernels_of(launches) for node in post_order(store.value for store in kernel.stores))
    dtypes = {node.dtype for node in nodes if node.args and node.op not in ("cast", "detach", "neg", "where")}
    return max(torch.finfo(dtype).eps for dtype in {torch.float64, *dtypes} - {torch.bool})


def packed_tables(tables: Sequence[Table]) -> Float[np.ndarray, " number"]:
    """In one array, which begins with the start and the length of each."""
    columns = [np.frombuffer(table.content) for table in tables]
    starts = 2 * len(columns) + np.cumsum([0, *map(len, columns)])
    header = [number for start, column in zip(starts, columns, strict=False) for number in (start, len(column))]
    return np.concatenate([header, *columns, [0.0]])
