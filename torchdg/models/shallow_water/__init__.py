"""Shallow water: its equation, its boundary conditions and its problems."""
