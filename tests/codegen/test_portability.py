"""The C under gcc and clang, for x86-64 and aarch64. `.ci/run` installs the tools; elsewhere a missing one skips."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tests.codegen.functions import ALL, assert_like_torch
from tests.codegen.schemes import assert_same_as_eager
from torchdg.codegen import building
from torchdg.codegen.cpu import compiler, loop

COMPILERS = {
    "gcc, x86-64": ("x86_64-linux-gnu-gcc", "qemu-x86_64"),
    "clang, x86-64": ("clang --target=x86_64-linux-gnu", "qemu-x86_64"),
    "gcc, aarch64": ("aarch64-linux-gnu-gcc", "qemu-aarch64"),
    "clang, aarch64": ("clang --target=aarch64-linux-gnu", "qemu-aarch64"),
}
MATHS = """
#define VECTOR_BYTES 16
#define WORKING_BYTES 8
#include <stdio.h>
#include "vectors.h"
int main(void) {
  for (volatile double x = 0.013; x < 600; x *= 1.7) {
    f64 a = {x, x}, b = -a, size = ABS(f64, b);
    printf("%a %a %a %a %a %a %a\\n", x, sqrt_f64(a)[1], exp_f64(b)[1], log_f64(a)[1], pow_f64(b, ALL(f64, 3.0))[0],
           (MAXIMUM(f64, b, size))[0], tanh_f64(b)[1]);
  }
}
"""


def require(*commands):
    for program in (command.split()[0] for command in commands):
        if not shutil.which(program):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


@pytest.fixture
def narrow_sources(monkeypatch, tmp_path):
    """Sixteen bytes are the width of aarch64's vectors, and of the oldest x86-64's."""
    sources, build = [], compiler.CCompiler.compile
    monkeypatch.setattr(loop, "vector_bytes", lambda: 16)
    monkeypatch.setattr(building, "_functions", {})
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler.CCompiler, "compile", lambda *call: (sources.append(call[1]), build(*call)))
    return sources


@pytest.mark.slow
def test_narrow_vectors_give_the_same_and_build_for_every_target(narrow_sources):
    assert_like_torch(ALL, torch.float32)
    assert_same_as_eager("a hydrograph", samples=1, cells=(9,))
    assert len(narrow_sources) > 3
    require(*(command for command, _ in COMPILERS.values()))
    for command, _ in COMPILERS.values():
        for source in set(narrow_sources):
            line = [*command.split(), *compiler.FLAGS, "-x", "c", "-", "-o", "kernels.so", "-lm"]
            done = subprocess.run(line, input=source, capture_output=True, text=True)
            assert done.returncode == 0, (command, done.stderr[:2000])


@pytest.mark.parametrize("target", COMPILERS)
def test_the_vector_functions_are_right_on_every_target(target):
    command, emulator = COMPILERS[target]
    require(command, emulator)
    flags = [flag for flag in compiler.FLAGS if flag != "-shared"]
    line = [
        *command.split(),
        *flags,
        f"-I{Path(loop.__file__).parent}",
        "-static",
        "-x",
        "c",
        "-",
        "-o",
        "maths",
        "-lm",
    ]
    subprocess.run(line, input=MATHS, text=True, check=True)
    rows = subprocess.check_output([emulator, "./maths"], text=True).splitlines()
    x, *found = torch.tensor([list(map(float.fromhex, row.split())) for row in rows], dtype=torch.float64).T
    torch.testing.assert_close(found, [x.sqrt(), (-x).exp(), x.log(), -(x**3), x, -x.tanh()], rtol=5e-16, atol=0)


@pytest.mark.parametrize(("name", "width"), [("clang", 32), ("clang", 64), ("gcc", 32)])
@pytest.mark.slow
def test_another_compiler_or_width_gives_the_same(name, width, monkeypatch):
    require(name)
    monkeypatch.setenv("CC", name)
    monkeypatch.setattr(loop, "vector_bytes", lambda: width)
    assert_like_torch(ALL, torch.float64)
    assert_same_as_eager("gravity", samples=1, cells=(21,), dtype=torch.float32)
    assert_same_as_eager("2D", samples=5, cells=(3, 4))
