"""YAML cases: a river described with no Python."""

import re
import unicodedata
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import yaml

from torchdg.errors import FileFormatError, InputError
from torchdg.files import PathLike, check_readable
from torchdg.limits import MAX_CASE_BYTES, MAX_CELLS, check_integer, check_number
from torchdg.problems.base import CaseDetails
from torchdg.problems.parameters import ParameterBox, checked_range
from torchdg.readers import doubts
from torchdg.readers.document import Document
from torchdg.readers.inputs import read_initial_state
from torchdg.readers.outlets import read_outlet
from torchdg.readers.records import DISCHARGES, TIME_COLUMNS, Series, read_series
from torchdg.readers.surveys import SURVEY_COLUMNS, Survey, read_survey
from torchdg.readers.text import read_text
from torchdg.water.channel import Channel
from torchdg.water.ends import GivenDepth, NormalDepth
from torchdg.water.equation import GRAVITY
from torchdg.water.forcing import Hydrograph, Record
from torchdg.water.reach import INTERPOLATIONS, Reach

_KEYS = (
    *("equation", "bottom", "width", "parameters", "hydrograph", "outlet", "initial", "gauges"),
    *("start", "final_time", "cells", "gravity", "interpolation"),
)
_DEPTHS = ("downstream_depth", "upstream_depth")
_PARAMETERS = ("discharge", *_DEPTHS, "manning")
_ODD_SPACE = re.compile("[\t\u00a0\u2000-\u200b\u202f\u3000]")


def load_case(path: PathLike) -> Channel:
    path = check_readable(path, "case", MAX_CASE_BYTES)
    text = read_text(path)
    try:
        return _Case(Document(path, text)).build()
    except InputError as error:
        raise _odd_space_behind(error, path, text) or error from None


def _odd_space_behind(error: InputError, path: Path, text: str) -> FileFormatError | None:
    """A tab or a no-break space cannot be seen. It is the cause if plain spaces in its place end this error."""
    lines = enumerate(text.split("\n"), start=1)
    found = [(number, match[0]) for number, line in lines if (match := _ODD_SPACE.search(line.partition("#")[0]))]
    if not found:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            _Case(Document(path, _ODD_SPACE.sub(" ", text.replace("\t", "  ")))).build()
    except InputError as other:
        if str(other) == str(error):
            return None
    (number, character), more = found[0], f" So do {len(found) - 1} more lines." * (len(found) > 1)
    name = "tab" if character == "\t" else unicodedata.name(character).lower()
    return FileFormatError(
        f"{path}, line {number}: it has a {name}, which YAML does not take for a space.{more} Type spaces"
    )


class _Case:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.entries = document.mapping(document.root, "key", _KEYS, required=("equation", "bottom", "parameters"))
        document.choice(self.entries["equation"], "equation", ["shallow-water"])

    def build(self) -> Channel:
        document, entries = self.document, self.entries
        survey = read_survey(*document.table(entries["bottom"], "bottom", SURVEY_COLUMNS, ["stations", "datum"]))
        reach = self.reach(survey)
        flow_unit = "m2/s" if reach.widths is None else "m3/s"
        units = dict.fromkeys(("x", "h", *_DEPTHS), "m") | dict.fromkeys(("Q", "discharge"), flow_unit)
        flood = self.hydrograph(flow_unit)
        given = read_outlet(document, entries["outlet"], survey, reach, flow_unit) if "outlet" in entries else None
        tide = given if isinstance(given, Series) else None
        start = self.start(flood, tide)
        inflow = Hydrograph(flood.times_since(start), flood.values, flood.quantity == "excess") if flood else None
        tailwater = Record(tide.times_since(start), tide.values) if tide else None
        outlet = GivenDepth(tailwater or 0.0) if isinstance(given, Series) else given
        box = self.box(units, inflow)
        if isinstance(outlet, NormalDepth) and box.ranges["manning"][0] == 0:
            raise document.error(
                entries["outlet"], "a normal depth needs friction: give the parameter manning, above zero"
            )

        channel = Channel(reach, box, self.positive("gravity", None) or GRAVITY, outlet, inflow)
        channel.final_time = self.final_time(start, max([channel.final_time, *(r.times[-1] for r in channel.records)]))
        if node := entries.get("cells"):
            count = document.number(node)
            channel.cells = document.checked(
                node, check_integer, "cells", int(count) if count.is_integer() else count, 1, MAX_CELLS
            )
        date = start if isinstance(start, datetime) else None
        channel.case_details = CaseDetails(units, self.gauges(reach), date, document.files)
        channel.was_a_spline = "interpolation" not in entries
        if node := entries.get("initial"):
            path, layout = document.table(node, "initial", ("x", "h", "Q"))
            channel.initial_state = read_initial_state(path, channel, layout)  # type: ignore[method-assign, assignment]

        doubts.warn(doubts.about_bed(survey, reach))
        for series, record in ((flood, inflow), (tide, tailwater)):
            if series and record:
                doubts.warn(doubts.about_times(series, record, channel))
        if flood and inflow and "initial" not in entries:
            doubts.warn(doubts.about_first_inflow(flood, inflow, channel))
        doubts.warn(doubts.about_ends(inflow, channel))
        return channel

    def reach(self, survey: Survey) -> Reach:
        document, entries, widths = self.document, self.entries, survey.width
        if "width" in entries:
            if widths is not None:
                raise document.error(entries["width"], "the bed's `columns` name a width too. Keep one")
            if not document.is_number(entries["width"]):
                advice = survey.sheet.layout.advice("columns: {width: NAME}")
                raise document.error(
                    entries["width"], f"width is one number. For a column of the bed's table, {advice}"
                )
            widths = np.full(len(survey.x), self.positive("width", "m"))
        node = entries.get("interpolation")
        interpolation = document.choice(node, "interpolation", INTERPOLATIONS) if node else "monotone"
        return Reach(survey.x, survey.z, widths, survey.direction, interpolation)

    def hydrograph(self, unit: str) -> Series | None:
        if (node := self.entries.get("hydrograph")) is None:
            return None
        quantities = ("discharge", "excess")
        path, layout = self.document.table(node, "hydrograph", (*TIME_COLUMNS, *quantities), ["dates", "timezone"])
        return read_series(path, layout, quantities, unit, DISCHARGES)

    def start(self, *records: Series | None) -> datetime | float:
        """Time zero: by default the first date of the hydrograph, or else of the outlet's level."""
        first = next((series.start for series in records if series and series.start), None)
        if (node := self.entries.get("start")) is None:
            return first or 0.0
        start = self.document.moment(node)
        if first is not None and not isinstance(start, datetime):
            raise self.document.error(
                node, f"the tables have dates, so start must be one too, such as {first:%Y-%m-%d %H:%M}"
            )
        return _in_zone_of(start, first) if isinstance(start, datetime) else start

    def final_time(self, start: datetime | float, default: float) -> float:
        if (node := self.entries.get("final_time")) is None:
            return float(default)
        end = self.document.moment(node)
        if isinstance(end, datetime):
            if not isinstance(start, datetime) or (end.tzinfo and not start.tzinfo):
                raise self.document.error(
                    node, "this date cannot be compared with the run's start. Give a time, as `36 h`"
                )
            end = (_in_zone_of(end, start) - start).total_seconds()
        return self.document.checked(node, check_number, "final_time", end, allow_zero=True)

    def box(self, units: dict[str, str], inflow: Hydrograph | None) -> ParameterBox:
        document, node = self.document, self.entries["parameters"]
        starts_from_table = inflow is not None and not inflow.is_excess and inflow.first_value >= 0
        entries = document.mapping(node, "parameter", _PARAMETERS, required=() if starts_from_table else ["discharge"])
        if "outlet" in self.entries and "downstream_depth" in entries:
            raise document.error(entries["downstream_depth"], "the outlet sets this depth too. Keep one of the two")
        if "outlet" not in self.entries and not entries.keys() & _DEPTHS:
            raise document.error(
                node, "give the parameter downstream_depth, or the case an outlet, as `outlet: normal-depth`"
            )
        defaults = {"discharge": inflow.first_value if inflow else 0.0, "manning": 0.0}
        ranges = {}
        for name in _PARAMETERS:
            if entry := entries.get(name):
                items = entry.value if isinstance(entry, yaml.SequenceNode) else [entry, entry]
                bounds = [document.number(item, units.get(name)) for item in items]
                ranges[name] = document.checked(entry, checked_range, name, bounds)
                document.checked(entry, check_number, name, ranges[name][0], allow_zero=name not in _DEPTHS)
            elif name in defaults:
                ranges[name] = (defaults[name], defaults[name])
        return ParameterBox(**ranges)

    def gauges(self, reach: Reach) -> dict[str, float]:
        nodes = self.document.mapping(self.entries["gauges"], "gauge", None) if "gauges" in self.entries else {}
        places, (low, high) = {name: self.document.number(node, "m") for name, node in nodes.items()}, reach.x[[0, -1]]
        for name, place in places.items():
            if not low <= place <= high:
                problem = f"{name} is at {place:.7g} m, outside the reach from {low:.7g} to {high:.7g} m"
                raise self.document.error(nodes[name], f"{problem}. A place may have a unit, as `12.05 mi`")
        return places

    def positive(self, key: str, unit: str | None) -> float | None:
        if (node := self.entries.get(key)) is None:
            return None
        return self.document.checked(node, check_number, key, self.document.number(node, unit))


def _in_zone_of(date: datetime, other: datetime | None) -> datetime:
    return date.replace(tzinfo=other.tzinfo) if other and date.tzinfo is None else date
