"""What a problem's names mean, for its files and plots."""

from torchdg.problems.base import Problem
from torchdg.writers.data import Legend


def legend_of(problem: Problem) -> Legend:
    units = dict(problem.case_details.units)
    units["volume"] = "m2" if problem.dimension == 1 and units.get("Q") == "m2/s" else "m3"
    return Legend(problem.equation.long_names, units)
