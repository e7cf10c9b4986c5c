"""Time stepping: Runge–Kutta methods, the time loop, compilation and batching."""
