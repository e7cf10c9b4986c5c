"""Batched Discontinuous Galerkin solver whose bases are enriched with PINN steady states.

The public names are listed in `__init__.pyi`. They load on first use, so that `torchdg --help` need not import torch.
"""

import lazy_loader

from torchdg.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
