"""No GPU has run these kernels. Here they run under Triton's interpreter, and are built for two kinds of GPU."""

import importlib.util
import os

import pytest

from tests.codegen.schemes import SCHEMES
from tests.helpers import ROOT, python

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("triton") and not os.environ.get("CI"), reason="Triton is not installed"
)


def without_a_gpu(*arguments, **variables):
    result = python("-m", "tests.codegen.without_a_gpu", *arguments, cwd=ROOT, env=os.environ | variables, timeout=900)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


@pytest.mark.parametrize("case", [*SCHEMES, "peaks", "float32", "operations"])
@pytest.mark.slow
def test_the_interpreter_gives_what_eager_code_does(case):
    without_a_gpu("interpret", case, TRITON_INTERPRET="1")


@pytest.mark.parametrize(
    "label", ["advection, q=2:backward", "2D, q=1, 2 × 2 nodes:forward", "every operation:forward"]
)
@pytest.mark.slow
def test_the_kernels_build_for_sm_80_and_sm_90(label, tmp_path):
    *_, registers_80, spilt_80, registers_90, spilt_90 = without_a_gpu("build", label, TRITON_HOME=str(tmp_path)).split(
        "|"
    )
    assert 0 < int(registers_80) <= 255 and 0 < int(registers_90) <= 255
    assert "operation" in label or int(spilt_80) == int(spilt_90) == 0
