"""Finite-thrust trajectory optimization with checked results.

The names in `__all__` are the public interface; everything else may change. They are imported on first
use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from extremal.files.folder import load
    from extremal.models.inputs.table import InputError
    from extremal.result import Result
    from extremal.solving import solve
    from extremal.verifying import verify

__all__ = [
    "InputError",
    "Result",
    "load",
    "solve",
    "verify",
]

_HOMES = {
    "InputError": "models.inputs.table",
    "Result": "result",
    "load": "files.folder",
    "solve": "solving",
    "verify": "verifying",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'extremal' has no attribute '{name}'")
    return getattr(import_module(f"extremal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
