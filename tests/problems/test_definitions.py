from pathlib import Path

import pytest
import torch

import torchdg
from tests.helpers import ROOT


def test_samples_are_seeded_uniform_and_inside_the_box():
    box = torchdg.ParameterBox(a=(1, 3), b=5)
    mu = box.sample(4000, seed=1)
    assert mu.dtype == torch.float64 and box.contains(mu).all()
    assert torch.equal(mu[:10], box.sample(10, seed=1)) and not torch.equal(mu[:10], box.sample(10, seed=2))
    assert mu[:, 0].mean() == pytest.approx(2, abs=0.05)
    assert mu[:, 0].var() == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("ranges", [{}, {"a": (2, 1)}, {"a": float("nan")}, {"a": (1, 2, 3)}, {"x": 1}])
def test_a_bad_box_is_refused(ranges):
    with pytest.raises(torchdg.InputError):
        torchdg.ParameterBox(**ranges)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("at.mach", "at.match", r"my.py, line \d+: .*Did you mean 'mach'"),
        ("return velocity - sound, velocity + sound", "return sound", "the wave speeds must be a tuple"),
        ("return rate * rho, ", "return ", "the source must be a tuple with one value for each of rho, m, E"),
        ("def flux", "def flow", "needs a method flux"),
        ("NozzleFlow()", "NozzleFlow", "must be an instance of torchdg.Equation"),
        ("(0.0, 1.0)", "(1.0, 0.0)", "low < high"),
        ("def boundary_value", "def inlet", "needs a method boundary_value"),
        ("class Nozzle(", "class Nozle(", "Did you mean 'Nozle'"),
        ("GAMMA = 1.4", "GAMMA = = 1.4", "SyntaxError"),
    ],
)
def test_a_mistake_in_a_problem_file_is_named(old, new, message):
    source = (ROOT / "examples" / "nozzle.py").read_text()
    assert old in source
    Path("my.py").write_text(source.replace(old, new))
    with pytest.raises(torchdg.InputError, match=message):
        torchdg.get_problem("my.py:Nozzle")
