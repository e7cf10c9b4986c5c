"""Whether a mesh is fine enough for the gaps in a terrain's data."""

import warnings

from torchdg.discretization.mesh import Mesh
from torchdg.errors import TorchDGWarning
from torchdg.shores.raster import Raster

_LOST_AREA = 0.05


def warn_if_walls_grow(bed: Raster, mesh: Mesh) -> None:
    """A cell with any gap is a wall, so that no thin wall leaks. That may close a passage, or take much room."""
    has_data = ~bed.values.isnan().cpu().numpy()
    if has_data.all():
        return
    from scipy.ndimage import label  # SciPy is slow to import

    is_open, areas = ~bed.has_gaps(mesh)[0, ..., 0].numpy(), mesh.volumes()[0, ..., 0]
    lost = 1 - (areas * is_open).sum() / areas.sum() / has_data.mean()
    is_cut = label(is_open)[1] > label(has_data)[1]
    if is_cut or lost > _LOST_AREA:
        harm = "closes a passage" if is_cut else f"takes {lost:.0%} of the area that has data"
        warnings.warn(
            f"a cell with any no-data pixel is a wall. On {' × '.join(map(str, mesh.shape))} cells, that {harm}. "
            f"Use {'x'.join(map(str, has_data.shape))} cells, one for each pixel, or fill the gaps",
            TorchDGWarning,
            stacklevel=4,
        )
