"""Error norms, gain statistics and convergence studies."""
