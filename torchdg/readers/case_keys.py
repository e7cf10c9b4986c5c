"""The keys that every kind of case has: its clock, its mesh, its rain."""

from collections.abc import Collection
from datetime import datetime

import numpy as np
import yaml

from torchdg.limits import MAX_CELLS, check_integer, check_number
from torchdg.readers.document import Document
from torchdg.readers.records import TIME_COLUMNS, Series, read_series
from torchdg.water.forcing import Record

COMMON_KEYS = ("equation", "parameters", "rain", "gauges", "start", "final_time", "cells", "gravity")

_RAIN_NAMES = ("rainfall|precipitation|precip|intensity", "(rain(fall)?|precip(itation)?)_(rate|intensity)")
_CLOUDBURST = 0.01  # m/s: a plain number past this was meant in another unit


class Case:
    def __init__(self, document: Document, keys: Collection[str], required: Collection[str]) -> None:
        self.document = document
        self.entries = document.mapping(document.root, "key", [*COMMON_KEYS, *keys], required=("equation", *required))
        document.choice(self.entries["equation"], "equation", ["shallow-water"])

    def start(self, *records: Series | float | None) -> datetime | float:
        """Time zero: by default the first date of the first record that has dates."""
        first = next((series.start for series in records if isinstance(series, Series) and series.start), None)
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

    def positive(self, key: str, unit: str | None) -> float | None:
        if (node := self.entries.get(key)) is None:
            return None
        return self.document.checked(node, check_number, key, self.document.number(node, unit))

    def cell_count(self, node: yaml.Node) -> int:
        count = self.document.number(node)
        return self.document.checked(
            node, check_integer, "cells", int(count) if count.is_integer() else count, 1, MAX_CELLS
        )

    def rain(self) -> Series | float | None:
        """In m/s."""
        document, node = self.document, self.entries.get("rain")
        if node is None:
            return None
        if document.is_number(node):
            rate = document.checked(node, check_number, "rain", document.number(node, "m/s"), allow_zero=True)
            if rate > _CLOUDBURST:
                raise document.error(node, f"{rate:g} m/s is no rain. Give its unit, as `rain: {rate:g} mm/h`")
            return rate
        path, layout = document.table(node, "rain", (*TIME_COLUMNS, "rain"), ["dates", "timezone"])
        series = read_series(path, layout, ["rain"], "m/s", _RAIN_NAMES)
        for row in np.flatnonzero(series.values < 0)[:1]:
            raise series.sheet.error(row, "rain", "it must be zero or more")
        for row in np.flatnonzero(series.values > _CLOUDBURST)[:1]:
            advice = layout.advice("units: {rain: mm/h}")
            raise series.sheet.error(row, "rain", f"{series.values[row]:g} m/s is no rain. To give its unit, {advice}")
        return series


def in_time(given: Series | float, start: datetime | float) -> Record | float:
    return Record(given.times_since(start), given.values) if isinstance(given, Series) else given


def _in_zone_of(date: datetime, other: datetime | None) -> datetime:
    return date.replace(tzinfo=other.tzinfo) if other and date.tzinfo is None else date
