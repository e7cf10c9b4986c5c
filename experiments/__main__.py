"""Run the studies of the paper's section 5, and the comparison with SWASHES."""

from experiments.context import parser_for, run_all
from experiments.studies import STUDIES

if __name__ == "__main__":
    run_all("experiments.studies", STUDIES, parser_for(__doc__, STUDIES))
