"""What every study and benchmark is given: a folder for its results, and how much work to do."""

import argparse
import csv
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

from matplotlib.figure import Figure

T = TypeVar("T")
Row = dict[str, Any]


@dataclass
class Context:
    folder: Path
    quick: bool = False
    device: str = "cpu"
    floor: Path | None = None
    release: Path | None = None
    monai: Path | None = None
    pyfr: Path | None = None

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def save_table(self, name: str, rows: Sequence[Row]) -> None:
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list({key: None for row in rows for key in row}), lineterminator="\n")
            writer.writeheader()
            writer.writerows({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()} for row in rows)

    def save_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)


def panels(rows: int, columns: int, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6, 3.9 * columns), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def parser_for(description: str | None, names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--out", dest="folder", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--monai", type=Path, help="the folder of the Monai valley tank's data")
    return parser


def run_all(package: str, names: Sequence[str], parser: argparse.ArgumentParser) -> None:
    """Call `run(context)` of each module that the command line names."""
    options = vars(parser.parse_args())
    chosen = options.pop("names") or names
    for name in set(chosen) - set(names):
        parser.error(f"unknown name {name!r}. Choose from: {', '.join(names)}")
    context = Context(**options)
    context.folder.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        start = perf_counter()
        import_module(f"{package}.{name}").run(context)
        print(f"{name}: {perf_counter() - start:.0f} s", flush=True)
    print(f"The results are in {context.folder}")
