import runpy

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_manning_coefficient_is_recovered():
    names = runpy.run_path(str(ROOT / "examples" / "recover_manning.py"))
    # Twelve readings with 1 cm of noise, at 20 m of depth per unit of n: three standard errors are 4e-4.
    assert names["recovered"] == pytest.approx(names["TRUE_MANNING"], abs=4e-4)


@pytest.mark.slow
def test_the_friction_law_is_learnt():
    assert runpy.run_path(str(ROOT / "examples" / "learn_friction.py"))["main"]() < 0.03
