"""The one reader of numeric tables: from cells to numbers in SI units, with every gap named."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from torchdg._utils.files import PathLike
from torchdg.errors import FileFormatError, InputError
from torchdg.readers.sheets import NUMBER, Layout, Sheet, read_sheet

if TYPE_CHECKING:
    import pint

_PLAIN = {"", "-", "m", "s", "m2/s", "m^2/s", "m3/s/m", "s/m^(1/3)", "s/m^1/3"}
_KINDS = {"m": "length", "s": "time", "m2/s": "discharge per unit width", "m3/s": "discharge", "m/s": "rain per time"}
_SPELLINGS = {
    r"cfs|cusecs?|cubic feet per second": "ft3/s",
    r"cms|cumecs?|cubic met(er|re)s per second": "m3/s",
    r"kcfs": "kft*ft2/s",
    r"hrs": "h",
    r"us[ _]survey[ _]f(oo|ee)?t|ftus": "survey_foot",
    r"(m|ft)[ _]?(a\.?s\.?l\.?|a?msl|a?od|ahd|nap|ngf|nhn|navd ?88|ngvd ?29)": r"\1",  # a height, and its datum
}
Column = Float[np.ndarray, " row"]  # not that of `piecewise`, whose SciPy is slow to import

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234: a thousand and more, or one and a bit
_NO_DATA = re.compile(r"-999(\.9+)?|-?9{4,}(\.9+)?|-?3276[78]|-?\d(\.\d+)?e\+[2-9]\d")


def to_si(unit: str, target: str | None) -> float:
    """The factor that takes `unit` to `target`. With no target the quantity is unknown, and none is converted."""
    plain = unit.replace(" ", "").lower()
    if plain in ("", "-", target) or (plain in _PLAIN and target not in _KINDS):
        return 1.0
    if target not in _KINDS:
        raise InputError(
            f"the unit {unit!r} is not converted, since the problem's own are not known. Give plain numbers"
        )
    found = [quantity for text in _readings(unit) if (quantity := _quantity(text)) is not None]
    for quantity in found:
        if quantity.is_compatible_with(_quantity(target)):
            return float(f"{quantity.to(_quantity(target)).magnitude:.15g}")
    if target == "m2/s" and any(quantity.is_compatible_with(_quantity("m3/s")) for quantity in found):
        raise InputError(
            f"{unit} is a whole discharge, but the channel has no width. Give `width` in the case, or name the bed's "
            "column of widths. The parameter discharge is then in m3/s too"
        )
    if target == "m3/s" and any(quantity.is_compatible_with(_quantity("m2/s")) for quantity in found):
        raise InputError(
            f"{unit} is per unit width, but a whole discharge is needed here. Give m3/s, or leave a river's width out"
        )
    raise InputError(f"{unit!r:.40} is not a unit of {_KINDS[target]}, such as {target.replace('m/s', 'mm/h')}")


def _readings(unit: str) -> list[str]:
    """As written, and in lower case. A lone M or FT is no molar and no femtotesla."""
    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-").strip()
    for pattern, spelling in _SPELLINGS.items():
        if match := re.fullmatch(pattern, text.lower()):
            return [match.expand(spelling)]
    return [text, text.lower()]


def _quantity(text: str) -> "pint.Quantity | None":
    # Pint would evaluate any arithmetic, however long it took.
    text = re.sub(r"(?<=[a-zA-Z])(?:\^|\*\*)?(-?\d)", r"**\1", text)
    if re.fullmatch(r"([a-zA-Z_]++(\*\*-?\d)?[ */.]*){1,6}", text[:60]) and len(text) <= 60:
        with suppress(Exception):  # its parser raises many types
            return 1.0 * _registry().parse_units(text.replace(".", " "))
    return None


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # it takes half a second, which tables in metres and seconds are spared

    return pint.UnitRegistry()


@dataclass
class Table:
    """Columns of numbers, beside the cells that they came from."""

    sheet: Sheet
    columns: dict[str, Column]

    def sorted_by(self, name: str) -> "Table":
        """The rows in rising order of a column, which must already rise or fall strictly. Gaps are bridged along it."""
        values, sheet = self.columns[name], self.sheet
        if len(values) < 2:
            raise FileFormatError(f"{sheet.path} has one row, and needs at least two")
        _, firsts, groups = np.unique(values, return_index=True, return_inverse=True)
        for row in np.flatnonzero(firsts[groups] != np.arange(len(values)))[:1]:
            earlier = sheet.lines[firsts[groups[row]]]
            raise sheet.error(row, name, f"{sheet.cells(name)[row]} repeats row {earlier}. Keep one of the two")
        rising = values[-1] > values[0]
        for row in np.flatnonzero((np.diff(values) > 0) != rising)[:1] + 1:
            problem = f"is out of order: the column must {'rise' if rising else 'fall'} throughout"
            raise sheet.error(row, name, f"{sheet.cells(name)[row]} {problem}")
        step, columns = 1 if rising else -1, {}
        for key, column in self.columns.items():
            for row in (row for row in (0, -1) if np.isnan(column[row])):
                raise sheet.error(row, key, "a gap at the end of a table cannot be bridged. Fill it, or delete the row")
            along, column = values[::step], column[::step]
            columns[key] = np.interp(along, along[~np.isnan(column)], column[~np.isnan(column)])
        return Table(sheet.reversed() if step < 0 else sheet, columns)


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    units: Mapping[str, str] | None = None,
    measured: Collection[str] = (),
    layout: Layout | None = None,
) -> Table:
    """The named columns of a table. Other columns are ignored; no row is."""
    sheet = read_sheet(path, required, optional, layout or Layout(), {})
    return numbers_of(sheet, {name: (units or {}).get(name) for name in sheet.places}, measured)


def numbers_of(sheet: Sheet, units: Mapping[str, str | None], measured: Collection[str] = ()) -> Table:
    """These columns, in these units. Those that are `measured` may have gaps, which are NaN if they may be bridged."""
    columns = {name: _parsed(sheet, name, name in measured) for name in units}
    _check_decimal_marks(sheet, list(units))
    for name, values in columns.items():
        if name in measured:
            _refuse_gaps(sheet, name, values)
        try:
            values *= to_si(sheet.unit(name), units[name])
        except InputError as error:
            raise sheet.error(None, name, str(error)) from None
    return Table(sheet, columns)


def as_number(text: str) -> float:
    """Of a cell that fits `NUMBER`."""
    return float(text.replace(",", ".").lower().replace("d", "e"))


def _parsed(sheet: Sheet, name: str, may_have_gaps: bool) -> Column:
    values = np.full(len(sheet.rows), np.nan)
    for row, text in enumerate(sheet.cells(name)):
        if NUMBER.fullmatch(text):
            values[row] = number = as_number(text)
            if not math.isfinite(number):
                raise sheet.error(row, name, f"{text!r} is too large")
        elif re.fullmatch(r"[+-]?\d[\d.,' ]*", text):
            raise sheet.error(row, name, f"{text!r} is ambiguous. Write it without thousands separators")
        elif not text and not may_have_gaps:
            raise sheet.error(row, name, "the cell is empty. Fill it, or delete the row")
        elif not may_have_gaps or re.match(r"[^#]*\d", text):
            raise sheet.error(row, name, f"{text!r:.40} is not a number")
    return values


def _refuse_gaps(sheet: Sheet, name: str, values: Column) -> None:
    """Marks for missing data become NaN too."""
    layout = sheet.layout
    is_mark = np.isin(values, marks_among(values) if layout.no_data is None else layout.no_data)
    values[is_mark] = np.nan
    if layout.bridges_gaps or not len(gaps := np.flatnonzero(np.isnan(values))):
        return
    text = sheet.cells(name)[gaps[0]]
    cause = f"{text} marks missing data" if is_mark[gaps[0]] else f"{text!r:.40} is not a number"
    more = f" (the first of {len(gaps)}; the last is in row {sheet.lines[gaps[-1]]})" if len(gaps) > 1 else ""
    remedy = f"; or, to draw a straight line across, {layout.advice('gaps: bridge')}" if layout.key else ""
    raise sheet.error(
        gaps[0], name, f"{cause if text else 'the cell is empty'}: a gap{more}. Fill it, or delete the row{remedy}"
    )


def marks_among(values: Column) -> list[float]:
    """Such as −9999, if it lies far from the rest: a sea's bed may well pass −999."""
    large = np.unique(values[abs(values) >= 999]).tolist()
    suspects = [value for value in large if _NO_DATA.fullmatch(f"{value:.9g}")]
    rest = values[~np.isin(values, suspects) & ~np.isnan(values)]
    if not len(rest):
        return suspects
    return [value for value in suspects if abs(rest - value).min() > max(np.ptp(rest), abs(value) / 2)]


def _check_decimal_marks(sheet: Sheet, names: Sequence[str]) -> None:
    """One serves the whole table."""
    marks: dict[str, list[tuple[int, str, str]]] = {".": [], ",": []}
    for name in names:
        cells = sheet.cells(name)
        for mark, found in marks.items():
            found += [(row, name, text) for row, text in enumerate(cells) if mark in text and NUMBER.fullmatch(text)]
    doubtful = {mark: all(_GROUPED.fullmatch(text) for *_, text in found) for mark, found in marks.items()}
    if marks[","] and marks["."]:
        row, name, text = marks["," if doubtful[","] or len(marks[","]) < len(marks["."]) else "."][0]
        raise sheet.error(row, name, f"{text!r} is ambiguous: the table mixes points and commas. Use one decimal mark")
    # Semicolons go with decimal commas, so there a lone 1.234 may be a thousand and more too.
    for mark in ",." if sheet.delimiter == ";" else ",":
        if marks[mark] and doubtful[mark]:
            row, name, text = marks[mark][0]
            readings = f"{text.replace(mark, '')} or {text.replace(mark, '.')}0"
            raise sheet.error(row, name, f"{text!r} is ambiguous. Write {readings}")
