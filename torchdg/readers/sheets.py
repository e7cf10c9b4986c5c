"""The cells of a table, as text: its header, its units and its rows; and what a case says of its layout."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from torchdg._utils.files import PathLike, check_readable, read_text
from torchdg._utils.limits import MAX_TABLE_BYTES
from torchdg.errors import FileFormatError

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)

_ALIGNED = "  "  # columns stand below their names, which may have single spaces in them
_DELIMITERS = ("\t", ";", ",", "|", " ", _ALIGNED)
_COMMENT_MARKS = ("#", "%", "//")
_MAX_TITLE_LINES = 1000
_UNIT = re.compile(r"\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\]]*)\])$")
_WORDS = re.compile(r"\S+(?: \S+)*")
_RDB_FORMAT = re.compile(r"\d*[sdn]")  # the row below the header of a USGS file

Aliases = Mapping[str, Sequence[str]]
"""By column, the other names that it may have, best first: patterns for a name in lower case, with _ for spaces."""


@dataclass(frozen=True)
class Layout:
    """Its fields are a case's keys. `key` names the table there; with none, nobody could have said any of this."""

    key: str | None = None
    bare_file: str | None = None
    """The file's name, if the case gave nothing else."""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, str] = field(default_factory=dict)
    bridges_gaps: bool = False
    no_data: tuple[float, ...] | None = None
    dates: str | None = None
    timezone: str | None = None
    stations: str | None = None
    datum: float = 0.0
    variable: str | None = None
    """Of a raster; or its band."""
    positive: str | None = None
    crs: str | None = None

    def advice(self, entry: str) -> str:
        """How to add an entry to the table's description."""
        if self.bare_file is None:
            return f"add `{entry}` to the case's {self.key}"
        return f"write `{self.key}: {{file: {self.bare_file}, {entry}}}`"


@dataclass(frozen=True)
class Sheet:
    """`places` says where the wanted columns stand among the `names`, and `lines` where each row stood in the file."""

    path: Path
    layout: Layout
    delimiter: str
    names: list[str]
    places: dict[str, int]
    units: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]

    def cells(self, column: str | int) -> list[str]:
        """Of a wanted column, or of the one at a place."""
        place = self.places[column] if isinstance(column, str) else column
        return [row[place] if place < len(row) else "" for row in self.rows]

    def title(self, column: str) -> str:
        """As the file names it, with no unit."""
        return _UNIT.sub("", self.names[self.places[column]])

    def unit(self, column: str) -> str:
        """The case's word counts before the file's."""
        return self.layout.units.get(column, self.units[self.places[column]])

    def find(self, pattern: str) -> int | None:
        """The place of a column whose name fits a pattern, as those of `Aliases` do."""
        return next((place for place, name in enumerate(self.names) if re.fullmatch(pattern, folded(name))), None)

    def keeping(self, is_kept: Sequence[bool]) -> "Sheet":
        kept = [row for row, flag in enumerate(is_kept) if flag]
        return replace(self, rows=[self.rows[row] for row in kept], lines=[self.lines[row] for row in kept])

    def reversed(self) -> "Sheet":
        return replace(self, rows=self.rows[::-1], lines=self.lines[::-1])

    def with_cells(self, column: str, cells: Sequence[str]) -> "Sheet":
        place, width = self.places[column], len(self.names)
        rows = [
            [*(row + [""] * width)[:place], cell, *row[place + 1 :]] for row, cell in zip(self.rows, cells, strict=True)
        ]
        return replace(self, rows=rows)

    def error(self, row: int | None, column: str, problem: str) -> FileFormatError:
        """In a row, or in the header."""
        title = self.title(column) if column in self.places and folded(self.title(column)) != folded(column) else column
        line = self.header_line if row is None else self.lines[row]
        return FileFormatError(f"{self.path}, row {line}, column {title}: {problem}")


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    places: dict[str, int]
    is_comment: bool


def read_sheet(
    path: PathLike, required: Sequence[str], optional: Sequence[str], layout: Layout, aliases: Aliases
) -> Sheet:
    """Above the header anything may stand, such as a title. Below it, only blank lines and comments are skipped."""
    path = check_readable(path, "table", MAX_TABLE_BYTES)
    lines, wanted = read_text(path).split("\n"), [*required, *optional]
    required = [name for name in wanted if name in required or name in layout.columns]
    titles = {name: layout.columns.get(name, name) for name in wanted}
    aliases = {name: patterns for name, patterns in aliases.items() if name not in layout.columns}
    header = _find_header(lines, titles, required, aliases)
    if header is None:
        listed, first = ", ".join(titles[name] for name in required or optional[:1]), _first_words(lines)
        raise FileFormatError(
            f"{path} has no header row with the columns {listed}{first}{_choosing(layout, wanted[0])}"
        )
    numbers, rows = [], []
    for number, row in _rows(lines, header.line, header.delimiter):
        numbers.append(number)
        is_short = header.delimiter == _ALIGNED and len(row) < len(header.names)
        rows.append(_aligned(lines[number - 1], lines[header.line - 1]) if is_short else row)
    units = [(match[1] or match[2] or "").strip() if (match := _UNIT.search(name)) else "" for name in header.names]
    sheet = Sheet(path, layout, header.delimiter, header.names, header.places, units, header.line, rows, numbers)
    _check_header(sheet, required, aliases)
    sheet = _chosen_rows(_without_second_header(sheet))
    if not sheet.rows:
        raise FileFormatError(f"{path} has no rows below its header")
    _check_rows(sheet)
    return sheet


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", _UNIT.sub("", name).casefold())


def _find_header(
    lines: Sequence[str], titles: Mapping[str, str], required: Sequence[str], aliases: Aliases
) -> _Header | None:
    """The last line above the numbers that names the columns."""

    def is_whole(header: _Header) -> bool:
        return all(name in header.places for name in required) if required else len(header.places) > 1

    def merit(header: _Header) -> tuple[bool, int, bool]:
        """A comment is the header only if no other line would do."""
        return is_whole(header) and not header.is_comment, len(header.places), not header.is_comment

    best: _Header | None = None
    for number, line in enumerate(lines[:_MAX_TITLE_LINES], start=1):
        is_comment = line.lstrip().startswith(_COMMENT_MARKS)
        if best is not None and not is_comment and is_whole(best):
            cells = dict(enumerate(_split(line, best.delimiter)))
            if any(NUMBER.fullmatch(cells.get(place, "")) for place in best.places.values()):
                break
        bare, candidates = line.strip().lstrip("#%/") if is_comment else line, []
        for delimiter in _DELIMITERS:
            names = _split(re.sub(r"\s+(?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)
            candidates.append(_Header(number, delimiter, names, _match(names, titles, aliases), is_comment))
        # Of two ways to split it, the one that fits the next line: `water level` may be one name, or two.
        below = lines[number] if number < len(lines) else ""
        found = max(candidates, key=lambda one: (merit(one), len(_split(below, one.delimiter)) == len(one.names)))
        if found.places and (
            best is None or merit(found) > merit(best) or (merit(found) == merit(best) and not is_comment)
        ):
            best = found
    return best


def _match(names: Sequence[str], titles: Mapping[str, str], aliases: Aliases) -> dict[str, int]:
    """Where each wanted column stands. Letter case matters only to tell two wanted names apart."""
    bare, loose, places = [_UNIT.sub("", name) for name in names], [folded(name) for name in names], dict[str, int]()

    def take(column: str, fits: Sequence[bool]) -> None:
        free = [place for place, flag in enumerate(fits) if flag and place not in places.values()]
        if free and column not in places:
            places[column] = free[0]

    for column, title in titles.items():
        take(column, [title in pair for pair in zip(names, bare, strict=True)])
    for column, title in titles.items():
        take(column, [name == folded(title) for name in loose])
    for column, patterns in aliases.items():
        for pattern in patterns:
            take(column, [bool(re.fullmatch(pattern, name)) for name in loose])
    return places


def _check_header(sheet: Sheet, required: Sequence[str], aliases: Aliases) -> None:
    layout = sheet.layout
    for column in required:
        if column not in sheet.places:
            advice = "" if column in layout.columns else _choosing(layout, column)
            problem = f"the column is missing. The header has: {', '.join(sheet.names):.200}{advice}"
            raise sheet.error(None, layout.columns.get(column, column), problem)
    rest = [name for place, name in enumerate(sheet.names) if place not in sheet.places.values()]
    for column, place in sheet.places.items():
        name, own = sheet.names[place], folded(sheet.names[place])
        if layout.columns.get(column) == name and name not in rest:
            continue
        if own in map(folded, rest):
            raise sheet.error(None, column, "two columns have this name. Keep one")
        pattern = next((pattern for pattern in aliases.get(column, ()) if re.fullmatch(pattern, own)), None)
        if pattern and (twins := [other for other in rest if re.fullmatch(pattern, folded(other))]):
            raise sheet.error(None, column, f"{twins[0]} might be the {column} too{_choosing(layout, column)}")


def _choosing(layout: Layout, column: str) -> str:
    return f". To choose a column by its name, {layout.advice(f'columns: {{{column}: NAME}}')}" if layout.key else ""


def _first_words(lines: Sequence[str]) -> str:
    line = next((line.strip() for line in lines if line.strip() and not line.lstrip().startswith(_COMMENT_MARKS)), None)
    return f". It begins with: {line:.120}" if line else ""


def _without_second_header(sheet: Sheet) -> Sheet:
    """The first row may hold the units, or the formats of a USGS file."""
    first = sheet.rows[0] if sheet.rows else []
    if not first or any(re.match(r"[+-]?[.,]?\d", cell) and not _RDB_FORMAT.fullmatch(cell) for cell in first):
        return sheet
    rest = replace(sheet, rows=sheet.rows[1:], lines=sheet.lines[1:])
    if all(_RDB_FORMAT.fullmatch(cell) for cell in first) and any(cell[0].isdigit() for cell in first):
        return rest
    cells = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip() for cell in first[: len(sheet.names)]]
    cells += [""] * (len(sheet.names) - len(cells))
    own = [cells[place] for place in sheet.places.values()]
    # A row of gaps is no row of units.
    if not any(own) or any(re.fullmatch(r"nan?|n/a|#.*|null|none|inf", cell, re.IGNORECASE) for cell in own):
        return sheet
    return replace(rest, units=[header or cell for header, cell in zip(sheet.units, cells, strict=True)])


def _chosen_rows(sheet: Sheet) -> Sheet:
    for title, wanted in sheet.layout.rows.items():
        if (place := sheet.find(re.escape(folded(title)))) is None:
            raise sheet.error(None, title, f"the column is missing. The header has: {', '.join(sheet.names):.200}")
        cells = [" ".join(cell.split()) for cell in sheet.cells(place)]
        if wanted not in cells:
            raise sheet.error(
                None, title, f"no row has {wanted!r}. Choose from: {', '.join(dict.fromkeys(cells)):.200}"
            )
        sheet = sheet.keeping([cell == wanted for cell in cells])
    return sheet


def _check_rows(sheet: Sheet) -> None:
    names, delimiter, last = sheet.names, sheet.delimiter, max(sheet.places.values())
    unnamed = [place for place, name in enumerate(names) if not name and place > last and delimiter == ","]
    for number, row in zip(sheet.lines, sheet.rows, strict=True):
        where = f"{sheet.path}, row {number}"
        if any(row[len(names) :]) or (delimiter == " " and len(row) != len(names)):
            hint = " With commas between cells, numbers need a decimal point" if delimiter == "," else ""
            raise FileFormatError(f"{where}: {len(row)} cells under {len(names)} column names.{hint}")
        for place in unnamed:
            if place < len(row) and row[place]:
                raise FileFormatError(f"{where}: {row[place]!r} stands in a column with no name")


def _split(line: str, delimiter: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).translate({0x2212: "-", 0xFEFF: None, 0x200B: None})
    if delimiter == " ":
        line = " ".join(line.split())
    elif delimiter == _ALIGNED:
        return _WORDS.findall(line)
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _aligned(line: str, header: str) -> list[str]:
    """Each cell goes under the name that is nearest to it. Some are empty."""
    middles = [sum(name.span()) for name in _WORDS.finditer(header)]
    row = [""] * len(middles)
    for cell in _WORDS.finditer(line):
        distances = [abs(sum(cell.span()) - middle) for middle in middles]
        place = distances.index(min(distances))
        row[place] = f"{row[place]} {cell[0]}".strip()
    return row


def _rows(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[start:], start=start + 1):
        # A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
        is_comment = line.lstrip().startswith(_COMMENT_MARKS) and not re.match(r"\s*#([A-Z/0]+[!?]|N/A|#)", line)
        if not is_comment and any(row := _split(line, delimiter)):
            yield number, row
