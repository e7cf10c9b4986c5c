"""One module for each benchmark, with a function `run(context)`. Every figure is a ratio from one run."""

BENCHMARKS = (
    "time_loop",
    "two_dimensions",
    "large_meshes",
    "batching",
    "scaling",
    "time_to_accuracy",
    "start_up",
    "second_solve",
    "river_set_up",
    "memory",
    "peaks",
    "gradient",
    "training",
    "busy",
    "vortex",
    "rivals",
    "wet_dry_rivals",
    "terrain_scaling",
    "cuda_kernels",
)
