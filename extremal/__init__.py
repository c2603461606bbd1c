"""Finite-thrust trajectory optimization with checked results.

The names in `__all__` are the public interface, as docs/python.md sets out. They are imported on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from extremal.guiding import guide
    from extremal.models.core.controls import Box, Direction, Throttled, Unbounded
    from extremal.models.core.errors import InputError
    from extremal.problem import Phase, Problem
    from extremal.pyomo_export import pyomo_problem
    from extremal.result import Result, load
    from extremal.solving import solve
    from extremal.sweeping.running import sweep
    from extremal.verifying import verify

__all__ = [
    "Box",
    "Direction",
    "InputError",
    "Phase",
    "Problem",
    "Result",
    "Throttled",
    "Unbounded",
    "guide",
    "load",
    "pyomo_problem",
    "solve",
    "sweep",
    "verify",
]

_HOMES = {
    "Box": "models.core.controls",
    "Direction": "models.core.controls",
    "InputError": "models.core.errors",
    "Phase": "problem",
    "Problem": "problem",
    "Result": "result",
    "Throttled": "models.core.controls",
    "Unbounded": "models.core.controls",
    "guide": "guiding",
    "load": "result",
    "pyomo_problem": "pyomo_export",
    "solve": "solving",
    "sweep": "sweeping.running",
    "verify": "verifying",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'extremal' has no attribute '{name}'")
    return getattr(import_module(f"extremal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
