import warnings
from pathlib import Path

import pytest

import torchdg
from tests.helpers import NOZZLE, STRANGERS
from tests.strangers import Column, WarmerColumn
from torchdg.priors.storage import shipped_path

NOZZLE_FILE = Path(NOZZLE.partition(":")[0])


def load_after_edit(file, name, old, new):
    source = file.read_text()
    assert old in source
    Path("mine.py").write_text(source)
    torchdg.save_prior(torchdg.Prior(torchdg.get_problem(f"mine.py:{name}"), [3]), "prior.safetensors")
    Path("mine.py").write_text(source.replace(old, new))
    torchdg.load_prior(torchdg.get_problem(f"mine.py:{name}"), "prior.safetensors")


@pytest.mark.parametrize(
    ("file", "name", "old", "new", "part"),
    [
        (NOZZLE_FILE, "Nozzle", "-30 * (at.x", "-30.001 * (at.x", "source"),
        (NOZZLE_FILE, "Nozzle", "(0.0, 1.0)", "(0.0, 1.1)", "domain"),
        (NOZZLE_FILE, "Nozzle", "at.mach * GAMMA", "at.mach.clamp(max=0.28) * GAMMA", "boundary value"),
        (STRANGERS, "Reach", "OutflowDepth(2.5)", "OutflowDepth(2.6)", "boundaries"),
        (STRANGERS, "Smoke", '"right": torchdg.ZeroGradient()', '"right": torchdg.Dirichlet(lambda at: 1)', None),
        (STRANGERS, "GuidedColumn", "at.x * outputs[0]", "2 * at.x * outputs[0]", "ansatz"),
        (STRANGERS, "Lake", "return at.x, at.level,", "return at.level, at.x,", "network inputs"),
        (NOZZLE_FILE, "Nozzle", "mach=(0.1, 0.3)", "mach=(0.15, 0.2)", None),
        (STRANGERS, "Reach", "final_time = 100.0", "def initial_state(self, at): return 3.0, 1.0", None),
    ],
)
def test_an_edit_draws_a_warning_if_it_changes_the_steady_state_or_the_prior(file, name, old, new, part):
    with warnings.catch_warnings(action="error") if part is None else pytest.warns(match=f"now has another.* {part}"):
        load_after_edit(file, name, old, new)


def test_a_sibling_class_draws_a_warning_though_it_inherits_the_name():
    prior = torchdg.Prior(Column(), [3])
    torchdg.save_prior(prior, "prior.safetensors")
    for choice in ("prior.safetensors", prior):
        with pytest.warns(torchdg.TorchDGWarning, match="now has another steady state"):
            torchdg.Solver(WarmerColumn(), prior=choice)


def test_a_format_1_prior_is_judged_by_its_distance_from_the_steady_state():
    river = torchdg.get_problem("shallow-water-subcritical")

    class Rapid(type(river)):
        def steady_state(self, at):
            return super().steady_state(at.replace(Q0=1.1 * at.Q0))

    with warnings.catch_warnings(action="error"):
        torchdg.load_prior(river, shipped_path(river))
    with pytest.warns(torchdg.TorchDGWarning, match="up to 9% from the steady state"):
        torchdg.Solver(Rapid())
