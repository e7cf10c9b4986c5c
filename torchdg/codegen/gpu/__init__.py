"""The GPU target: Triton."""
