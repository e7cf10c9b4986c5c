"""ANUGA on Thacker's planar case and on the Monai tank, with four triangles to a square. Its steps are timed apart."""

from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from experiments.studies import monai
from experiments.studies.analytic_wet_dry import THACKER_SPEED, THACKER_TIME, G, bowl, tilted_depth

if TYPE_CHECKING:
    import anuga

SCHEMES = ("DE0", "DE1", "DE2", "DE0_7", "DE1_7", "DE_ader2")


def domain_of(scheme: str, squares: tuple[int, int], size: tuple[float, float]) -> "anuga.Domain":
    import anuga

    domain = anuga.rectangular_cross_domain(*squares, len1=size[0], len2=size[1])
    domain.set_flow_algorithm(scheme)
    domain.set_omp_num_threads(1)
    domain.set_store(False)
    domain.g = G
    domain.set_boundary(dict.fromkeys(("left", "right", "bottom", "top"), anuga.Reflective_boundary(domain)))
    return domain


def thacker(scheme: str, squares: int) -> tuple[float, float, float]:
    """The relative L¹ error at the centroids, and the seconds of the steps and of the set-up."""
    begun, domain = perf_counter(), domain_of(scheme, (squares, squares), (4.0, 4.0))
    x, y = domain.centroid_coordinates.T
    depth = tilted_depth(x, y)
    for name, values in {
        "elevation": bowl(x, y),
        "stage": bowl(x, y) + depth,
        "ymomentum": THACKER_SPEED * depth,
    }.items():
        domain.set_quantity(name, values, location="centroids")
    domain.set_quantity("friction", 0.0)
    start = perf_counter()
    for _ in domain.evolve(yieldstep=THACKER_TIME, finaltime=THACKER_TIME):
        pass
    seconds, found = perf_counter() - start, domain.quantities["stage"].centroid_values - bowl(x, y)
    return float(abs(found - depth).sum() / depth.sum()), seconds, start - begun


def tank(scheme: str, data: monai.Tank, pixels_per_square: int) -> tuple[monai.Levels, float]:
    """The levels at the gauges, and the seconds."""
    import anuga

    x, y = (monai.SPACING * np.arange(nodes) for nodes in data.bed.shape)
    squares = round((len(x) - 1) / pixels_per_square), round((len(y) - 1) / pixels_per_square)
    domain = domain_of(scheme, squares, (x[-1], y[-1]))
    bed = RegularGridInterpolator((x, y), data.bed)(domain.centroid_coordinates)
    domain.set_quantity("elevation", bed, location="centroids")
    domain.set_quantity("stage", bed.clip(min=0), location="centroids")
    domain.set_quantity("friction", monai.MANNING)
    wave = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(
        domain, lambda t: np.interp(t, *data.wave.T)
    )
    domain.set_boundary({"left": wave})
    triangles = [domain.get_triangle_containing_point(point) for point in monai.GAUGES.values()]
    stage, start = domain.quantities["stage"], perf_counter()
    steps = domain.evolve(yieldstep=data.times[1], finaltime=data.times[-1])
    levels = [stage.centroid_values[triangles] for _ in steps]
    return np.array(levels[: len(data.times)]), perf_counter() - start
