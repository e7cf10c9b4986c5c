"""How many samples to hold in memory at once, and how many to advance at once."""

import math
import os

import torch

from torchdg.errors import InputError
from torchdg.limits import check_bytes, check_number

_CPU_BUDGET = 2e9
_GPU_SHARE = 0.6  # of the free memory
# A generous bound on the peak of assembly plus an eager step, in float64 arrays per variable and node.
_ARRAYS_PER_NODE = 14
# On a CPU, larger chunks than this only fall out of the caches.
_CPU_CHUNK_BYTES = 256e6
# Coefficients that are advanced together, by dimension. A compiled 1D step stays in the caches; the other
# kinds need larger blocks to outweigh the cost of each call.
_COMPILED_BLOCK_VALUES, _EAGER_BLOCK_VALUES = {1: 100_000, 2: 700_000}, 250_000
_LANES = 8  # samples in a CPU's vector registers


def resolve_device(device: str | torch.device) -> torch.device:
    """`auto` is CUDA if there is a GPU, else the CPU. It is never Apple's MPS, which has no float64."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"unknown device {device!r}. Choose from: auto, cpu, cuda, cuda:N")
    if chosen.type == "cpu":
        return chosen
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (chosen.index or 0) >= count:
        raise InputError(f"the device {chosen} is not available: torch sees {count} GPUs. Use the device cpu")
    # Under torchrun each rank takes its own GPU.
    index = chosen.index if chosen.index is not None else int(os.environ.get("LOCAL_RANK", "0")) % count
    return torch.device("cuda", index)


def sample_bytes(cells: int, nodes: int, variables: int, modes: int) -> float:
    size = 8.0 * cells * variables * (_ARRAYS_PER_NODE * (nodes + 2) + 4 * modes**2)
    check_bytes("one sample", size, "use fewer cells or nodes, or a lower degree")
    return size


def chunk_size(bytes_per_sample: float, memory: float | None, device: torch.device) -> int:
    """Samples to assemble at once, within `memory` gigabytes."""
    if memory is not None:
        budget = check_number("memory", memory) * 1e9
    elif device.type == "cuda":
        # A power of two, so that a resumed study finds the same chunks.
        budget = 2 ** math.floor(math.log2(_GPU_SHARE * torch.cuda.mem_get_info(device)[0]))
    else:
        budget = _CPU_BUDGET
    if device.type == "cpu":
        budget = min(budget, max(_CPU_CHUNK_BYTES, 7 * _LANES * bytes_per_sample))
    return max(1, math.floor(budget / bytes_per_sample + 1e-9))


def block_size(shape: torch.Size, device: torch.device, *, compiled: bool) -> int:
    """Samples to advance at once, of coefficients with the shape [variable_mode, *cell, sample]."""
    samples = shape[-1]
    if device.type != "cpu":
        return samples
    blocks = math.ceil(shape.numel() / (_COMPILED_BLOCK_VALUES[len(shape) - 2] if compiled else _EAGER_BLOCK_VALUES))
    # An odd count of vectors: strides that are a power of two would make all arrays fight for one cache set.
    return _LANES * (math.ceil(samples / blocks / _LANES) | 1)


def ranges(count: int, size: int) -> list[range]:
    """`count` items in parts of at most `size`. A last part of one item would need its own compiled kernel."""
    starts = list(range(0, count, size))
    if size > 2 and len(starts) > 1 and count - starts[-1] == 1:
        starts[-1] -= 1
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], count], strict=True)]
