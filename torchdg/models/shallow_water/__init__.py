"""Shallow water: its equations and problems, rivers, terrains, their YAML cases, and wetting and drying."""
