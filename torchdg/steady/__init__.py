"""Steady states from an equation and its boundaries alone, by high-order DG. No network takes part."""
