"""Cases written as a user would, and a user who does what a message says."""

import re
import warnings
from pathlib import Path

import yaml

import torchdg

BED = "x,z\n0,101\n1000,100\n"
PARAMETERS = {"discharge": 2, "downstream_depth": 1.468, "manning": 0.03}


def load(files=None, **keys):
    """A key given as None is left out."""
    for name, text in ({"bed.csv": BED} | (files or {})).items():
        Path(name).write_text(text, encoding="utf-8")
    case = {"equation": "shallow-water", "bottom": "bed.csv", "parameters": PARAMETERS} | keys
    Path("case.yaml").write_text(yaml.safe_dump({key: value for key, value in case.items() if value is not None}))
    return torchdg.get_problem("case.yaml")


def complaints(files=None, **keys):
    """The refusal, or else the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            load(files, **keys)
        except torchdg.InputError as error:
            return [str(error)]
    return [str(warning.message) for warning in caught if warning.category is torchdg.TorchDGWarning]


def as_advised(message, **blanks):
    """The last case, with the first YAML in the message put where it says. It must then load with no complaint."""
    case, (text, key) = (
        yaml.safe_load(Path("case.yaml").read_text()),
        re.search(r"`(.*?)`(?: to the case's (\w+))?", message).groups(),
    )
    for old, new in blanks.items():
        text = text.replace(old, new)
    for name, value in yaml.load(text, yaml.BaseLoader).items():
        home = case[key] if key else case
        home = case["outlet"] if name in ("level", "rating") else home
        home[name] = home[name] | value if key and name in home else value
    Path("case.yaml").write_text(yaml.safe_dump(case))
    with warnings.catch_warnings(action="error", category=torchdg.TorchDGWarning):
        return torchdg.get_problem("case.yaml")


def steady(river, x, **values):
    """The depths of one sample."""
    mu = river.parameters.centre(**values)
    return torchdg.Solver(river, cells=1).solve(mu, 0.0).evaluate(x)[0, 0]
