"""Every problem: gain statistics over 1000 samples, beside the paper's."""

import torchdg
from experiments import paper
from experiments.context import Context, Row, panels
from experiments.studies import PROBLEMS

COLUMNS = ("problem", "basis", "degree", "variable", "samples", "failed", "min", "mean", "max")


def run(context: Context) -> None:
    rows: list[Row] = []
    for name in context.size(PROBLEMS, PROBLEMS[::5]):
        expected = paper.gains(name)
        for record in torchdg.gain_statistics(torchdg.get_problem(name), context.size(1000, 4)):
            theirs = expected.get((record["basis"], record["degree"], record["variable"]), {})
            rows.append({key: record[key] for key in COLUMNS} | {f"paper_{k}": v for k, v in theirs.items()})
    context.save_table("gains", rows)

    shown = [row for row in rows if "paper_mean" in row and row["basis"] == "additive"]
    figure, ((panel,),) = panels(1, 1, height=4.5)
    figure.set_figwidth(12)
    for prefix, label, shift in (("paper_", "paper", -0.15), ("", "torchdg", 0.15)):
        low, mean, high = ([row[prefix + key] for row in shown] for key in ("min", "mean", "max"))
        places = [index + shift for index in range(len(shown))]
        (dots,) = panel.semilogy(places, mean, "o", label=label, markersize=4)
        panel.vlines(places, low, high, color=dots.get_color())
    panel.set_xticks(range(len(shown)), [f"{row['variable']}, q={row['degree']}" for row in shown], rotation=90)
    for name in dict.fromkeys(row["problem"] for row in shown):
        first = next(index for index, row in enumerate(shown) if row["problem"] == name)
        panel.axvline(first - 0.5, color="0.8")
        short = name.replace("shallow-water-", "").replace("euler-poisson-", "")
        panel.text(first - 0.3, 1.02, short, transform=panel.get_xaxis_transform())
    panel.axhline(1, color="0.5", linewidth=0.8)
    panel.set(ylabel="gain of the additive basis: min, mean, max", xlim=(-0.5, len(shown) - 0.5))
    panel.legend(loc="lower left")
    context.save_figure("gains", figure)
