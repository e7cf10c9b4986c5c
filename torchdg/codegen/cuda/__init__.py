"""The GPU target: CUDA C, built by NVRTC, with a time step replayed as one CUDA graph."""
