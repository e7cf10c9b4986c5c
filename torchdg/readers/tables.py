"""The one reader of numeric tables, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torchdg.errors import FileFormatError
from torchdg.files import PathLike, check_readable
from torchdg.limits import MAX_TABLE_BYTES
from torchdg.readers.text import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT_MARKS = ("#", "%", "//")
_MAX_TITLE_LINES = 1000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234: a thousand and more, or one and a bit
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]$")
_SI_UNITS = {"", "-", "m", "s", "m2/s", "m^2/s", "m3/s/m", "s/m^(1/3", "s/m^1/3"}


@dataclass
class Table:
    """The wanted columns, and the line of the file that each row came from."""

    path: Path
    columns: dict[str, Float[np.ndarray, " row"]]
    lines: list[int]

    def error(self, row: int, column: str, problem: str) -> FileFormatError:
        return _error(self.path, self.lines[row], column, problem)

    def sorted_by(self, name: str) -> "Table":
        """The rows in rising order of a column, which must already rise or fall strictly."""
        values = self.columns[name]
        if len(values) < 2:
            raise FileFormatError(f"{self.path} has one row, and needs at least two")
        first_seen: dict[float, int] = {}
        for row, value in enumerate(values.tolist()):
            if first_seen.setdefault(value, row) != row:
                earlier = self.lines[first_seen[value]]
                raise self.error(row, name, f"{value:.15g} repeats row {earlier}. Keep one of the two")
        rising = values[-1] > values[0]
        for row in np.flatnonzero((np.diff(values) > 0) != rising)[:1] + 1:
            trend = "rise" if rising else "fall"
            raise self.error(row, name, f"{values[row]:.15g} is out of order: the column must {trend} throughout")
        step = 1 if rising else -1
        return Table(
            self.path, {key: column[::step].copy() for key, column in self.columns.items()}, self.lines[::step]
        )


def read_table(path: PathLike, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The named columns of a table. Other columns are ignored; no row is.

    Above the header anything may stand, such as a title. Below it, only blank lines and comments are skipped.
    """
    path = check_readable(path, "table", MAX_TABLE_BYTES)
    lines = read_text(path).split("\n")
    header_index, delimiter, names, positions = _find_header(path, lines, required, optional)
    cells: dict[str, list[str]] = {name: [] for name in positions}
    numbers = []
    for number, row in _rows(path, lines, header_index + 1, delimiter):
        if any(row[len(names) :]) or (delimiter == " " and len(row) != len(names)):
            hint = " With commas between cells, numbers need a decimal point" if delimiter == "," else ""
            raise FileFormatError(f"{path}, row {number}: {len(row)} cells under {len(names)} column names.{hint}")
        for index, cell in enumerate(row[: len(names)]):
            if cell and not names[index] and index > max(positions.values()) and delimiter == ",":
                raise FileFormatError(f"{path}, row {number}: {cell!r} stands in a column with no name")
        numbers.append(number)
        for name, position in positions.items():
            cells[name].append(row[position] if position < len(row) else "")
    if not numbers:
        raise FileFormatError(f"{path} has no rows below its header")
    return Table(path, _parse(path, cells, numbers, delimiter), numbers)


def _find_header(
    path: Path, lines: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> tuple[int, str, list[str], dict[str, int]]:
    """The last line above the numbers that names the columns: its index, delimiter, names and their places."""
    wanted = [*required, *optional]
    best: tuple[int, str, list[str], dict[str, int]] | None = None
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        bare = line.strip().lstrip("#%/") if line.lstrip().startswith(_COMMENT_MARKS) else line
        if best is not None and bare is line and all(name in best[3] for name in required):
            cells = dict(enumerate(_split(line, best[1])))
            if any(_NUMBER.fullmatch(cells.get(position, "")) for position in best[3].values()):
                break
        candidates = []
        for delimiter in _DELIMITERS:
            names = _split(re.sub(r"\s+(?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)
            candidates.append((index, delimiter, names, _match(names, wanted)))
        found = max(candidates, key=lambda candidate: len(candidate[3]))
        # A comment is the header only if nothing better came before it.
        replaces = best is None or len(found[3]) > len(best[3]) or (len(found[3]) == len(best[3]) and bare is line)
        if found[3] and replaces:
            best = found
    if best is None:
        raise FileFormatError(f"{path} has no header row with the columns {', '.join(required or optional)}")
    index, _, names, positions = best
    for name in required:
        if name not in positions:
            raise _error(path, index + 1, name, f"the column is missing. The header has: {', '.join(names):.200}")
    for name, position in positions.items():
        rest = ["" if other in positions.values() else cell for other, cell in enumerate(names)]
        if _match(rest, [name]):
            raise _error(path, index + 1, name, "two columns have this name. Keep one")
        unit = _UNIT.search(names[position])
        if unit and unit[1].replace(" ", "").lower() not in _SI_UNITS:
            raise _error(path, index + 1, name, f"the unit {unit[1]!r} is not converted. Give metres and seconds")
    return best


def _match(names: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """Where each wanted name stands. Letter case matters only to tell two wanted names apart."""
    bare = [_UNIT.sub("", name) for name in names]
    positions = {name: bare.index(name) for name in wanted if name in bare}
    loose = [None if index in positions.values() else _fold(name) for index, name in enumerate(bare)]
    for name in wanted:
        if name not in positions and _fold(name) in loose:
            positions[name] = loose.index(_fold(name))
            loose[positions[name]] = None
    return positions


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.casefold())


def _split(line: str, delimiter: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).translate({0x2212: "-", 0xFEFF: None, 0x200B: None})
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _rows(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[start:], start=start + 1):
        # A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
        is_comment = line.lstrip().startswith(_COMMENT_MARKS) and not re.match(r"\s*#([A-Z/0]+[!?]|N/A|#)", line)
        if not is_comment and any(row := _split(line, delimiter)):
            yield number, row


def _parse(path: Path, cells: dict[str, list[str]], lines: Sequence[int], delimiter: str) -> dict[str, np.ndarray]:
    """Numbers, with one decimal mark for the whole table."""
    marks: dict[str, list[tuple[int, str, str]]] = {".": [], ",": []}
    columns = {}
    for name, texts in cells.items():
        columns[name] = values = np.empty(len(texts))
        for row, (line, text) in enumerate(zip(lines, texts, strict=True)):
            if not _NUMBER.fullmatch(text):
                raise _error(path, line, name, _why_not_a_number(text))
            values[row] = float(text.replace(",", ".").lower().replace("d", "e"))
            if not math.isfinite(values[row]):
                raise _error(path, line, name, f"{text!r} is too large")
            for mark, found in marks.items():
                if mark in text:
                    found.append((line, name, text))
    doubtful = {mark: all(_GROUPED.fullmatch(text) for *_, text in found) for mark, found in marks.items()}
    if marks[","] and marks["."]:
        line, name, text = marks["," if doubtful[","] or len(marks[","]) < len(marks["."]) else "."][0]
        raise _error(
            path, line, name, f"{text!r} is ambiguous: the table mixes points and commas. Use one decimal mark"
        )
    # Semicolons go with decimal commas, so there a lone 1.234 may be a thousand and more too.
    for mark in ",." if delimiter == ";" else ",":
        if marks[mark] and doubtful[mark]:
            line, name, text = marks[mark][0]
            readings = f"{text.replace(mark, '')} or {text.replace(mark, '.')}0"
            raise _error(path, line, name, f"{text!r} is ambiguous. Write {readings}")
    return columns


def _why_not_a_number(text: str) -> str:
    if not text:
        return "the cell is empty. Fill it, or delete the row"
    if re.fullmatch(r"[+-]?\d[\d.,' ]*", text):
        return f"{text!r} is ambiguous. Write it without thousands separators"
    return f"{text!r:.40} is not a number"


def _error(path: Path, line: int, column: str, problem: str) -> FileFormatError:
    return FileFormatError(f"{path}, row {line}, column {column}: {problem}")
