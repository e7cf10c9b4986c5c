"""The CUDA kernels, against eager code on the CPU."""

import ctypes
import math
import os
import subprocess

import pytest
import torch

import torchdg
from tests.codegen.functions import ALL, assert_like_torch
from tests.codegen.schemes import SCHEMES, assert_same_as_eager
from tests.helpers import ROOT, python
from torchdg import stencil
from torchdg._utils.trees import map_tensors
from torchdg.codegen.cuda import loop, planning
from torchdg.codegen.loops import GeneratedLoops

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("no_implicit_transfers")]


@pytest.fixture(autouse=True)
def red_zones(monkeypatch):
    """To AddressSanitizer an arena is one block. So each buffer gets a gap behind it, which no launch may touch."""
    if os.environ.get("SANITIZER") != "address":
        return
    sanitizer = ctypes.CDLL(None)

    class Offsets(dict):
        def __setitem__(self, buffer, offset):
            vars(self).setdefault("history", []).append((buffer, offset))
            super().__setitem__(buffer, offset)

    class Layout(planning.Layout):
        def __init__(self, bytes_of):
            super().__init__(bytes_of)
            self.offsets = Offsets()

    class Plan(planning.Plan):
        def _bytes(self, buffer):
            return super()._bytes(buffer) + 256

        def _copy(self, source, target, **tape):
            vars(self).setdefault("copied", []).extend([source, target])  # a state is one piece, gaps and all
            return super()._copy(source, target, **tape)

    class Arena(loop._Arena):
        def __init__(self, plan, *rest):
            super().__init__(plan, *rest)
            offsets, start = plan.layout.offsets, self._memory.data_ptr()
            spans = [(offset, math.prod(plan.shape(b)) * b.dtype.itemsize) for b, offset in offsets.history]
            spans += [(offsets[buffer], 8 * plan._state_words) for buffer in plan.copied]
            sanitizer["__asan_poison_memory_region"](ctypes.c_void_p(start), plan.layout.size)
            for offset, size in spans:
                sanitizer["__asan_unpoison_memory_region"](ctypes.c_void_p(start + offset), size)

    monkeypatch.setattr(planning, "Layout", Layout)
    monkeypatch.setattr(loop, "Plan", Plan)
    monkeypatch.setattr(loop, "_Arena", Arena)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_values_and_gradients_are_eagers(scheme):
    assert_same_as_eager(scheme, "cuda", samples=5, cells=(37, 2))


def test_float32_is_eagers():
    assert_same_as_eager("gravity", "cuda", samples=1, cells=(67,), dtype=torch.float32)


def test_peaks_are_eagers():
    track = torchdg.Track(["h", "speed"], gauges=[[0.3, 0.4]], maps=True, arrival=1e-6)
    assert_same_as_eager("2D", "cuda", samples=3, cells=(5, 3), degree=0, gradient=False, track=track)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_every_operation_is_torchs(dtype):
    assert_like_torch(ALL, dtype, "cuda")


@pytest.mark.parametrize("cells", [(1100,), (33,), (32,), (35, 37), (3, 40)])
def test_sums_maxima_and_scans_over_many_spans_are_torchs(cells):
    def body(constants, state):
        (u,), (shared, *factors) = state, constants
        u = u * stencil.largest(u) * stencil.largest(shared) + (stencil.sum_before(u) / 1e3 if u.ndim == 3 else 0)
        return (u + sum(factor * u for factor in factors).sin(),), stencil.largest(u) > 0

    def numbers(*shape):
        return torch.arange(1.0, torch.Size(shape).numel() + 1, dtype=torch.float64).square().sin().view(shape)

    # A gradient is summed along each axis in which its constant broadcasts.
    extents = [cells, (1,) * len(cells), *([(cells[0], 1), (1, cells[1])] if len(cells) == 2 else [])]
    factors = [numbers(2, *extent, 3).requires_grad_() for extent in extents]
    constants, state = (numbers(1, *cells, 1), *factors), (numbers(2, *cells, 3).requires_grad_(),)
    (expected,) = body(constants, body(constants, state)[0])[0]
    gradients = torch.autograd.grad(expected, [*factors, *state], seeds := numbers(2, *cells, 3).cos())

    constants, state, seeds = map_tensors(lambda tensor: tensor.detach().cuda(), (constants, state, seeds))
    loops = GeneratedLoops([body], constants, state)
    rest, of_state = loops.pull_back(body, constants, state, 2, (seeds,), range(1, len(constants)))
    found = [*loops.repeat(body, constants, state, 2), *rest.values(), *of_state]
    torch.testing.assert_close([x.cpu() for x in found], [expected, *gradients], rtol=1e-11, atol=1e-11)


def sanitized(sanitizer, *arguments):
    names = (f"lib{sanitizer[0]}san.so", "libstdc++.so")
    libraries = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    variables = {"SANITIZER": sanitizer, "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    variables |= {"TSAN_OPTIONS": "halt_on_error=1 ignore_noninstrumented_modules=1"}
    command = "-m", "pytest", "-p", "tests.gpu.simulation", "-p", "no:cacheprovider", "-qxs", __file__, *arguments
    return python(*command, cwd=ROOT, env=os.environ | variables, timeout=1500)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_they_are_clean_under_a_sanitizer(sanitizer, simulation):
    done = sanitized(sanitizer, "-k", "values_and_gradients or many_spans or peaks")
    assert done.returncode == 0 and f"{len(SCHEMES) + 6} passed" in done.stdout, (
        done.stderr[:3000] + done.stdout[-3000:]
    )
