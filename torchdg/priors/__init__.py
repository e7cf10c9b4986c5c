"""The prior network, its file format and the shipped weights."""
