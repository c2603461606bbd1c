"""The NLP back ends by name."""

from importlib import import_module

from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table
from extremal.transcription.nlp.options import checked_options
from extremal.transcription.nlp.program import Backend, IpoptOptions, Solver

# Each module has a `Backend` named solve, and is imported only when asked for.
_MODULES = {"casadi": "ipopt", "cyipopt": "cyipopt_backend", "pyomo": "pyomo_backend"}


def require_extra(extra: str) -> None:
    """Refuse to go on unless the package of that extra, which has the same name, can be imported."""
    try:
        import_module(extra)
    except ImportError as error:
        raise InputError(
            "nlp",
            f'{extra} cannot be imported ({error}); run pip install ".[{extra}]" in the checkout',
        ) from None


def solver_named(name: str, options: IpoptOptions) -> Solver:
    """Raises `InputError` if the back end is unknown or not installed, or its IPOPT refuses an option."""
    name = Table({"nlp": name}).choice("nlp", _MODULES)
    if name != "casadi":
        require_extra(name)
    backend: Backend = import_module(f"extremal.transcription.nlp.{_MODULES[name]}").solve
    return Solver(backend, checked_options(options, backend))
