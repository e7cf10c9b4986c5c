"""How much of the gain comes from the prior, and how much from the quadrature."""

import torchdg
from experiments import paper
from experiments.context import Context

# The Lobatto nodes that the paper gives its enriched bases at degree 1.
PAPER_NODES = {"advection": 3, "shallow-water-subcritical": 4, "euler-poisson-polytropic": 3}


def run(context: Context) -> None:
    rows = []
    for name, nodes in PAPER_NODES.items():
        problem = torchdg.get_problem(name)
        variable = problem.equation.variables[0]
        theirs = {"nodes": nodes, "quadrature": "lobatto", "norm": "nodal"}
        row = {"problem": name, "variable": variable, "paper": paper.gains(name)["additive", 1, variable]["mean"]}
        setups: dict[str, dict] = {
            "paper_nodes_and_norm": theirs,
            "exact_prior_paper_nodes_and_norm": theirs | {"prior": "exact"},
            "defaults": {},
        }
        for label, options in setups.items():
            statistics = torchdg.gain_statistics(
                problem, context.size(1000, 4), degrees=[1], bases=["additive"], **options
            )
            row[label] = statistics.records[0]["mean"]
        rows.append(row)
    context.save_table("attribution", rows)
