"""YAML cases: a channel described with no Python."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from torchdg.errors import FileFormatError, InputError, unknown_name
from torchdg.files import PathLike, check_readable
from torchdg.limits import MAX_CASE_BYTES, MAX_CELLS, check_choice, check_integer, check_number
from torchdg.problems.parameters import ParameterBox
from torchdg.readers.inputs import read_hydrograph, read_initial_state
from torchdg.readers.tables import read_table
from torchdg.readers.text import read_text
from torchdg.water.channel import INTERPOLATIONS, Channel
from torchdg.water.equation import GRAVITY

_KEYS = ("equation", "bottom", "parameters", "hydrograph", "initial", "final_time", "cells", "gravity", "interpolation")
_DEPTHS = ("downstream_depth", "upstream_depth")
_PARAMETERS = ("discharge", *_DEPTHS, "manning")


def load_case(path: PathLike) -> Channel:
    path = check_readable(path, "case", MAX_CASE_BYTES)
    try:
        # Composing builds no objects, and leaves each scalar as text: YAML 1.1 would misread 1e-3 and 010.
        document = yaml.compose(read_text(path), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise FileFormatError(f"{path}{where}: not valid YAML: {getattr(error, 'problem', error)}") from None
    except RecursionError:
        raise FileFormatError(f"{path} is nested too deeply to be a case") from None
    return _Case(path).build(document)


class _Case:
    def __init__(self, path: Path) -> None:
        self.path = path

    def build(self, document: yaml.Node | None) -> Channel:
        entries = self.mapping(document, "key", _KEYS, required=("equation", "bottom", "parameters"))
        self.checked(entries["equation"], check_choice, "equation", self.text(entries["equation"]), ["shallow-water"])
        bed = read_table(self.file(entries["bottom"]), ["x", "z"]).sorted_by("x")
        inflow, last_time = (
            read_hydrograph(self.file(entries["hydrograph"])) if "hydrograph" in entries else (None, 0.0)
        )
        gravity, interpolation = GRAVITY, "spline"
        if node := entries.get("gravity"):
            gravity = self.checked(node, check_number, "gravity", self.number(node))
        if node := entries.get("interpolation"):
            interpolation = self.checked(node, check_choice, "interpolation", self.text(node), INTERPOLATIONS)
        box = self.box(entries["parameters"])
        channel = Channel(
            bed.columns["x"], bed.columns["z"], box, gravity=gravity, interpolation=interpolation, inflow=inflow
        )
        channel.final_time = max(channel.final_time, last_time)
        if node := entries.get("final_time"):
            channel.final_time = self.checked(node, check_number, "final_time", self.number(node), allow_zero=True)
        if node := entries.get("cells"):
            count = self.number(node)
            channel.cells = self.checked(
                node, check_integer, "cells", int(count) if count.is_integer() else count, 1, MAX_CELLS
            )
        if node := entries.get("initial"):
            channel.initial_state = read_initial_state(self.file(node), channel)  # type: ignore[method-assign, assignment]
        return channel

    def box(self, node: yaml.Node) -> ParameterBox:
        entries = self.mapping(node, "parameter", _PARAMETERS, required=("discharge",))
        if sum(name in entries for name in _DEPTHS) != 1:
            raise self.error(node, "give downstream_depth for subcritical flow, or upstream_depth for supercritical")
        ranges: dict[str, Any] = {}
        for name in _PARAMETERS:
            if entry := entries.get(name):
                is_range = isinstance(entry, yaml.SequenceNode)
                ranges[name] = [self.number(item) for item in entry.value] if is_range else self.number(entry)
                lowest = self.checked(entry, ParameterBox, **{name: ranges[name]}).ranges[name][0]
                self.checked(entry, check_number, name, lowest, allow_zero=name not in _DEPTHS)
        return ParameterBox(**ranges | {"manning": ranges.get("manning", 0.0)})

    def mapping(
        self, node: yaml.Node | None, kind: str, valid: Collection[str], required: Collection[str]
    ) -> dict[str, yaml.Node]:
        if not isinstance(node, yaml.MappingNode):
            raise self.error(node, f"expected lines of `name: value`, with {', '.join(required)}")
        entries = {}
        for key, value in node.value:
            name = self.text(key).lower()
            if name not in valid:
                raise self.error(key, unknown_name(kind, key.value, valid))
            if name in entries:
                raise self.error(key, f"{name} is given twice. Keep one")
            entries[name] = value
        for name in required:
            if name not in entries:
                raise self.error(node, f"the {kind} {name} is missing")
        return entries

    def text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode) or not node.value.strip():
            raise self.error(node, "expected one value here")
        return str(node.value.strip())

    def number(self, node: yaml.Node) -> float:
        text = self.text(node).replace("\N{MINUS SIGN}", "-")
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
            raise self.error(
                node, f"{text!r:.40} is not a number. Write a number as 0.03 or 3e-2, a range as [1.5, 2.5]"
            )
        return float(text)

    def file(self, node: yaml.Node) -> Path:
        return self.path.parent / self.text(node).replace("\\", "/")

    def checked(self, node: yaml.Node, check: Any, /, *arguments: Any, **options: Any) -> Any:
        try:
            return check(*arguments, **options)
        except InputError as error:
            raise self.error(node, str(error)) from None

    def error(self, node: yaml.Node | None, problem: str) -> FileFormatError:
        return FileFormatError(f"{self.path}{f', line {node.start_mark.line + 1}' if node else ''}: {problem}")
