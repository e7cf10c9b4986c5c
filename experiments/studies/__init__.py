"""One module for each study, with a function `run(context)`."""

STUDIES = (
    "textbook",
    "stability",
    "convergence",
    "gains",
    "attribution",
    "perturbed_advection",
    "unsteady_transport",
    "networks",
    "cost",
    "perturbed_flow",
    "blast_wave",
    "perturbed_vortex",
    "mound_wave",
    "analytic",
    "analytic_rivers",
    "rough_beds",
    "analytic_wet_dry",
    "resting_sea",
    "monai",
    "viscous",
    "stiff_sources",
    "curved",
    "mhd",
    "tokamak",
    "random_fields",
    "priors_in_time",
    "overview",
)

PROBLEMS = (
    "advection",
    "shallow-water-subcritical",
    "shallow-water-subcritical-compact",
    "shallow-water-supercritical",
    "shallow-water-transcritical",
    "euler-poisson-polytropic",
    "euler-poisson-temperature",
    "shallow-water-2d",
)
BASES = ("polynomial", "additive", "multiplicative", "shifted")
