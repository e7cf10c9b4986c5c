"""Measure speed and memory. Run it on an idle machine."""

from pathlib import Path

from experiments.benchmarks import BENCHMARKS
from experiments.context import parser_for, run_all

if __name__ == "__main__":
    parser = parser_for(__doc__, BENCHMARKS)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--floor", type=Path, help="a program that prints its own ns per cell and stage first")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier torchdg, to measure beside this one")
    parser.add_argument("--pyfr", type=Path, help="the full path of a Python that has PyFR")
    run_all("experiments.benchmarks", BENCHMARKS, parser)
