"""The runner of any job over many samples: chunk by chunk, shared among ranks, and resumed from stored chunks."""

import hashlib
import math
import os
import shutil
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeVar

import safetensors
import safetensors.torch
import torch
import torch.distributed as dist
from jaxtyping import Int
from torch import Tensor

from torchdg._utils.files import PathLike, atomic_path
from torchdg._utils.trees import tensors_of
from torchdg.errors import InputError, TorchDGWarning
from torchdg.problems.parameters import Samples
from torchdg.timestepping.batching import ranges, within_memory
from torchdg.timestepping.engine import Engine, Report, part_of
from torchdg.timestepping.generated import Fingerprints
from torchdg.timestepping.loop import form_of
from torchdg.timestepping.step import Inputs, LoopState
from torchdg.version import __version__

Item = TypeVar("Item")

# Ranks meet only at the start and the end of a run, and may finish far apart. One that dies ends the wait.
PATIENCE = timedelta(days=20)
_ODD = 0x61C8864680B583EB  # 2⁶⁴ over the square of the golden ratio
Identity = Iterable[bytes | memoryview]
"""All that a result depends on."""
Chunk = dict[str, Tensor]


class Task(NamedTuple):
    """The work on one chunk. `rows` are the samples that it gives results for."""

    rows: Int[Tensor, " sample"]
    identity: Identity
    compute: Callable[[], Chunk]


class Job(ABC):
    """A solve or a study. The runner fills in `by_sample`, whose tensors are [..., sample], from each chunk's."""

    name: ClassVar[str]
    mu: Samples
    by_sample: Chunk

    @abstractmethod
    def identity(self) -> Identity:
        """It also tells apart a user's several jobs, so that the end of one does not clear the chunks of another."""

    @abstractmethod
    def task(self, rows: Int[Tensor, " sample"], report: Report) -> Task | None:
        """None if none of these samples can be run."""

    @abstractmethod
    def add(self, chunk: Chunk) -> None:
        """Take in what a chunk has besides its results by sample."""

    @abstractmethod
    def merge(self, ranks: "Ranks") -> None:
        """Combine what `add` took in on each rank."""


def run_in_chunks(job: Job, size: int, checkpoint: PathLike | None, distributed: bool, progress: Report | None) -> None:
    """Every rank ends with all the results. Each chunk fits the smallest `size` that a rank gave."""
    samples, store = len(job.mu), None

    def work(report: Report, part: range) -> None:
        if task := job.task(torch.arange(part.start, part.stop), report):
            chunk = store.recall(part, task.identity, task.compute) if store else task.compute()
            rows = slice(part.start, part.stop) if len(task.rows) == len(part) else task.rows
            for name, whole in job.by_sample.items():
                whole[..., rows] = chunk[name].to(whole)
            job.add(chunk)

    with joined_ranks(distributed) as ranks:
        parts = ranges(samples, min(*ranks.gathered(size), math.ceil(samples / ranks.count)))
        if checkpoint is not None and len(parts) > ranks.count:
            store = ChunkStore(checkpoint, job.name, job.identity())
        own = parts[ranks.rank :: ranks.count]
        done, total = 0, sum(map(len, own))
        for part in own:
            report = part_of(progress, done, len(part), total)
            within_memory(partial(work, report), part)
            report(1.0)
            done += len(part)
        if ranks.count > 1:
            for tensor in job.by_sample.values():
                for part in set(parts) - set(own):
                    tensor[..., part.start : part.stop] = 0
                ranks.add_up(tensor)
            job.merge(ranks)
    if store:
        store.clear()


class Ranks:
    """The members of a process group, or this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self._group = group
        self.rank, self.count = (0, 1) if group is None else (group.rank(), group.size())

    def add_up(self, tensor: Tensor) -> None:
        """Sum in place. With zeros where a rank has no results, this gathers them."""
        if self.count > 1 and tensor.numel():
            total = tensor.cpu()
            dist.all_reduce(total, group=self._group)
            tensor.copy_(total)

    def gathered(self, item: Item) -> list[Item]:
        """That of each rank."""
        items = [item] * self.count
        if self.count > 1:
            dist.all_gather_object(items, item, group=self._group)
        return items


@contextmanager
def joined_ranks(distributed: bool) -> Iterator[Ranks]:
    """In a gloo group of their own, whatever the back end, so that ranks may share a GPU."""
    if not (distributed and dist.is_available() and dist.is_initialized()):
        yield Ranks(None)
        return
    group = dist.new_group(backend="gloo", timeout=PATIENCE)
    try:
        yield Ranks(group)
    finally:
        dist.destroy_process_group(group)


@contextmanager
def launched_group() -> Iterator[bool]:
    """Join the process group that torchrun describes, if there is one. Yields whether this is rank 0."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield True
        return
    dist.init_process_group("gloo")
    try:
        yield dist.get_rank() == 0
    finally:
        dist.destroy_process_group()


class ChunkStore:
    """Its subfolder and its files are named after what they depend on. So none is ever stale."""

    def __init__(self, folder: PathLike, kind: str, identity: Identity) -> None:
        self.folder = Path(folder) / f"{kind}-{_digest(identity)}"
        self._writable = True

    def recall(self, part: range, identity: Identity, compute: Callable[[], Chunk]) -> Chunk:
        """What was stored for these samples; else what `compute` gives, which is stored in turn."""
        prefix = f"{part.start}-{part.stop}-"
        with ThreadPoolExecutor(1) as pool:  # in a first run, nothing waits for the digest
            name = pool.submit(lambda parts: f"{prefix}{_digest(parts)}.safetensors", list(identity))
            chunk = self._load(name.result()) if any(self.folder.glob(f"{prefix}*")) else None
            if chunk is None:
                chunk = compute()
                self._save(name.result(), chunk)
        return chunk

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _load(self, name: str) -> Chunk | None:
        try:
            return safetensors.torch.load_file(self.folder / name)
        except (OSError, safetensors.SafetensorError):
            return None

    def _save(self, name: str, chunk: Chunk) -> None:
        if not self._writable:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.folder / name) as draft:
                draft.write_bytes(safetensors.torch.save({key: part.cpu().contiguous() for key, part in chunk.items()}))
        except (OSError, InputError) as error:
            self._writable = False
            warnings.warn(f"this run cannot be resumed if it is interrupted: {error}", TorchDGWarning, stacklevel=2)


def bytes_of(tree: object) -> Iterator[bytes | memoryview]:
    """A GPU's tensor stays there, and gives a checksum."""
    for tensor in map(Tensor.detach, tensors_of(tree)):
        yield tensor.contiguous().view(-1).numpy().data if tensor.is_cpu else _checksum(tensor).cpu().numpy().tobytes()


def _checksum(tensor: Tensor) -> Int[Tensor, ""]:
    """Each number's bits are mixed with its place, by shifts and odd factors. Whole numbers wrap around."""
    bits = tensor.double().flatten().contiguous().view(torch.int64)
    bits = bits + _ODD * torch.arange(1, len(bits) + 1, device=bits.device)
    for shift in (32, 29, 32):
        bits = _ODD * (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1)))
    return bits.sum()


def physics_of(engine: Engine, known: Fingerprints, inputs: Inputs, first: LoopState) -> Identity:
    """A step's operations and constants. If those may depend on the samples, its first rates too."""
    stepper, scheme, time = engine.stepper, engine.scheme, first.time.to(first.c.dtype)
    found = known.of(stepper, form_of(inputs, first), inputs, first)
    yield repr((stepper.method, stepper.rule, found.operations)).encode()  # in which weights count as constants
    if not found.is_complete:
        yield from bytes_of(scheme.rates(scheme.stage_form.of(first.c), inputs.data, time, torch.ones_like(time)))


def _digest(identity: Identity) -> str:
    digest = hashlib.sha256(__version__.encode())
    for part in identity:
        digest.update(part)
    return digest.hexdigest()[:24]
