"""Finite-thrust trajectory optimization with checked results.

The names in `__all__` are the public interface, as docs/python.md sets out. They are imported on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from extremal.files.folder import load
    from extremal.guidance.guiding import guide
    from extremal.handover import pyomo_problem
    from extremal.models.controls import Box, Direction, Throttled, Unbounded
    from extremal.models.inputs.table import InputError
    from extremal.own import Problem
    from extremal.result import Result
    from extremal.solving import solve
    from extremal.sweeping.running import sweep
    from extremal.verifying import verify

__all__ = [
    "Box",
    "Direction",
    "InputError",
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
    "Box": "models.controls",
    "Direction": "models.controls",
    "InputError": "models.inputs.table",
    "Problem": "own",
    "Result": "result",
    "Throttled": "models.controls",
    "Unbounded": "models.controls",
    "guide": "guidance.guiding",
    "load": "files.folder",
    "pyomo_problem": "handover",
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
