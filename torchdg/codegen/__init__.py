"""Kernels generated from torch code. Nothing here knows the scheme, or any physics."""
