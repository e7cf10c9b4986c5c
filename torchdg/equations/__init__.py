"""The interface of a balance law, the points at which it is evaluated, and what is derived from it."""
