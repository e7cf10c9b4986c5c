"""The paper's studies and the benchmarks. Not installed: run them from a clone, as `python -m experiments`."""
