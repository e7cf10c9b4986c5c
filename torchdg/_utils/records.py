"""A result as flat records, which print as a table."""

import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.table import Table

Record = dict[str, Any]

_TEXT_COLUMNS = ("name", "basis", "variable", "worst_mu", "parameter", "gauge", "measure")


class Records:
    """A result that prints as a table.

    Attributes:
        records: Its rows, as flat dicts, with None where a value is undefined.
        failures: One line for each run that failed.
        paths: What took the steps in this process: generated `C` or `CUDA` kernels, or `eager` torch.
        devices: Where it did, such as `cpu` or `cuda:0`.
        notes: What the table's marks mean, and what should be doubted.
    """

    _COLUMNS: Mapping[str, Callable[[Any], str]]
    devices: Sequence[str] = ()

    def __init__(
        self, title: str, records: list[Record], failures: list[str], paths: list[str], notes: list[str]
    ) -> None:
        self._title, self.records, self.failures, self.paths, self.notes = title, records, failures, paths, notes
        self._headings: dict[str, str] = {}

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records)

    def __rich__(self) -> "Table":
        from rich import box
        from rich.table import Table

        table = Table(
            title=self._title,
            min_width=len(self._title),
            title_justify="left",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            collapse_padding=True,
        )
        for name in self._COLUMNS:
            justify: Any = "left" if name in _TEXT_COLUMNS else "right"
            table.add_column(self._headings.get(name, name), justify=justify, no_wrap=True)
        for record in self.records:
            table.add_row(*(self._cell(record, name) for name in self._COLUMNS))
        return table

    def _cell(self, record: Record, name: str) -> str:
        if record[name] is None:
            return "–"
        return ("≥" if self._is_bound(record, name) else "") + self._COLUMNS[name](record[name])

    def _is_bound(self, record: Record, name: str) -> bool:
        return False

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        Console(file=text, width=250, markup=False, color_system=None).print(self)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines()).strip("\n")


def number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def show_gain(value: float) -> str:
    return f"{value:.3g}" if value < 999.5 else f"{value:.1e}".replace("e+0", "e").replace("e+", "e")


def cells_value(shape: tuple[int, ...]) -> int | str:
    """The `cells` of a record: the count per axis, or `20x30` if they differ."""
    return shape[0] if len(set(shape)) == 1 else "x".join(map(str, shape))
