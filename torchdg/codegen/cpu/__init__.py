"""The CPU target: C on SIMD vectors, run by a small driver on several threads."""
