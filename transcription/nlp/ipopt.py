"""The default back end: the IPOPT that CasADi carries."""

from typing import Any

import casadi as ca
import numpy as np

from extremal.models.core.monitor import Monitor
from extremal.transcription.nlp.program import IpoptOptions, Outcome, Program, derivatives

CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class _IterationCallback(ca.Callback):  # type: ignore[misc]
    """Called by IPOPT after each iteration; asks it to stop when the monitor says so."""

    def __init__(self, monitor: Monitor) -> None:
        super().__init__()
        self._monitor = monitor
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self._monitor.reason_to_stop() is not None)]


def run_ipopt(
    problem: Any,
    arguments: dict[str, Any],
    options: IpoptOptions,
    monitor: Monitor,
    functions: dict[str, ca.Function] | None = None,
) -> Outcome:
    """Solve anything that `casadi.nlpsol` takes; `functions` may supply its derivatives."""
    callback = _IterationCallback(monitor)
    settings = {
        "ipopt": dict(options),
        "print_time": False,
        "show_eval_warnings": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "iteration_callback": callback,
        **(functions or {}),
    }
    solver = ca.nlpsol("solver", "ipopt", problem, settings)
    found = solver(**arguments)
    status, iterations = solver.stats()["return_status"], solver.stats()["iter_count"]
    unknowns, multipliers = (np.asarray(found[key]).ravel() for key in ("x", "lam_g"))
    return Outcome(unknowns, multipliers, status in CONVERGED, status, iterations)


def solve(program: Program, options: IpoptOptions, monitor: Monitor) -> Outcome:
    exact = derivatives(program, monitor)
    arguments = {"x0": program.start, "lbx": program.lower, "ubx": program.upper}
    arguments |= {"lbg": program.floor, "ubg": program.ceiling}
    functions = {"grad_f": exact.gradient, "jac_g": exact.jacobian, "hess_lag": exact.hessian}
    return run_ipopt(exact.problem, arguments, options, monitor, functions)
