"""An equation with its domain, parameter box, steady state and prior ansatz."""
