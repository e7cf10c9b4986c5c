"""Rivers made in code, and written as a user's case would be."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import torchdg

Columns = Mapping[str, ArrayLike]


def write_case(folder: Path, tables: Mapping[str, Columns], **keys: object) -> Path:
    """The table `bed` is the bottom, with its widths if it has any. The keys name the others, as NAME.csv."""
    for name, columns in tables.items():
        rows = np.column_stack(list(columns.values()))
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header=",".join(columns), comments="")
    bottom = {"file": "bed.csv", "columns": {"width": "width"}} if "width" in tables["bed"] else "bed.csv"
    entries = {"equation": "shallow-water", "bottom": bottom} | keys
    (folder / "case.yaml").write_text("".join(f"{key}: {json.dumps(value)}\n" for key, value in entries.items()))
    return folder / "case.yaml"


def river(tables: Mapping[str, Columns], **keys: object) -> torchdg.Problem:
    with tempfile.TemporaryDirectory() as folder:
        return torchdg.get_problem(write_case(Path(folder), tables, **keys))
