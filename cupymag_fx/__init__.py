"""Finite-element micromagnetics with magnetostriction.

The names below are the whole public Python interface; every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cupymag_fx.errors import InputError, RunError

if TYPE_CHECKING:
    from cupymag_fx.periodic_cell import PeriodicCell
    from cupymag_fx.simulation import Simulation

__all__ = ["InputError", "PeriodicCell", "RunError", "Simulation"]

_HOMES = {"PeriodicCell": "periodic_cell", "Simulation": "simulation"}


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the command line rejects bad input before it loads DOLFINx.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
