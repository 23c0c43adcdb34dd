"""Online filtering of market trades. The names in `__all__` are the public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfilter.errors import InputError
    from streamfilter.models.acd import ACD, TwoComponentACD
    from streamfilter.models.counts import Counts
    from streamfilter.models.cox import Cox
    from streamfilter.models.eigen_factors import EigenFactors
    from streamfilter.models.factor_counts import FactorCounts
    from streamfilter.models.panel_skellam import PanelSkellam
    from streamfilter.models.scd import SCD, TwoComponentSCD
    from streamfilter.models.skellam import Skellam
    from streamfilter.tables import read, replay

__version__ = "0.1.0"
__all__ = [
    "ACD",
    "SCD",
    "Counts",
    "Cox",
    "EigenFactors",
    "FactorCounts",
    "InputError",
    "PanelSkellam",
    "Skellam",
    "TwoComponentACD",
    "TwoComponentSCD",
    "read",
    "replay",
]

# Imported on first use, so that `streamfilter --help` does not wait for numba.
_HOMES = {
    "ACD": "models.acd",
    "TwoComponentACD": "models.acd",
    "SCD": "models.scd",
    "TwoComponentSCD": "models.scd",
    "Cox": "models.cox",
    "Counts": "models.counts",
    "FactorCounts": "models.factor_counts",
    "EigenFactors": "models.eigen_factors",
    "Skellam": "models.skellam",
    "PanelSkellam": "models.panel_skellam",
    "InputError": "errors",
    "read": "tables",
    "replay": "tables",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamfilter' has no attribute {name!r}")
    return getattr(import_module(f"streamfilter.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
