"""Training of torchdg's priors with Lightning: `PINN`, its `Collocation` data, and `torchdg-train`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_modules.collocation import Collocation
    from lightning_modules.pinn import PINN

__all__ = ["PINN", "Collocation"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"lightning_modules.{name.lower()}"), name)
    raise AttributeError(f"module 'lightning_modules' has no attribute {name!r}")
