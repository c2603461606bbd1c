"""The NLP back ends by name."""

from extremal.models.inputs.table import InputError
from extremal.transcription import ipopt
from extremal.transcription.program import IpoptOptions, Solver

NAMES = ("casadi", "cyipopt", "pyomo")


def solver_named(name: str, options: IpoptOptions) -> Solver:
    if name == "casadi":
        return Solver(ipopt.solve, options)
    raise InputError("nlp", f"must be one of {', '.join(NAMES)}")
