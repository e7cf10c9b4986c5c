"""Numerical methods for steady states: integration of the steady ODE, and Newton's method on high-order DG."""
