"""The back end that calls IPOPT through cyipopt, with CasADi's exact sparse derivatives."""

import casadi as ca
import cyipopt
import numpy as np

from extremal.models.core.arrays import Array, Indices, evaluate
from extremal.models.core.monitor import Monitor
from extremal.transcription.nlp.ipopt import CONVERGED
from extremal.transcription.nlp.program import IpoptOptions, Outcome, Program, derivatives

# IPOPT's ApplicationReturnStatus, which CasADi gives by name and cyipopt by number.
_STATUSES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
    -102: "Insufficient_Memory",
}
_NO_PARAMETERS = np.zeros(0)


def _places(pattern: ca.Sparsity) -> tuple[Indices, Indices]:
    rows, columns = pattern.get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)


class _Callbacks:
    """A program under the method names that cyipopt calls."""

    def __init__(self, program: Program, monitor: Monitor) -> None:
        self._exact, self._monitor = derivatives(program, monitor), monitor
        self._at: Array = np.zeros(0)
        self._values: list[Array] = []
        self.iterations = 0

    def _both(self, x: Array) -> list[Array]:
        """IPOPT asks for the objective and the constraints in turn, and one evaluation gives both."""
        if not np.array_equal(x, self._at):
            self._at, self._values = x.copy(), evaluate(self._exact.problem, x, _NO_PARAMETERS)
        return self._values

    def objective(self, x: Array) -> float:
        return float(self._both(x)[0][0, 0])

    def constraints(self, x: Array) -> Array:
        return np.asarray(self._both(x)[1][0])

    def gradient(self, x: Array) -> Array:
        return _finite(evaluate(self._exact.gradient, x, _NO_PARAMETERS)[1][0])

    def jacobian(self, x: Array) -> Array:
        return _finite(evaluate(self._exact.jacobian, x, _NO_PARAMETERS)[1][0])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return _places(self._exact.jacobian.sparsity_out(1))

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        return _finite(evaluate(self._exact.hessian, x, _NO_PARAMETERS, [factor], multipliers)[0][0])

    def hessianstructure(self) -> tuple[Indices, Indices]:
        """cyipopt takes the lower triangle, which is the upper one with rows and columns exchanged."""
        return _places(self._exact.hessian.sparsity_out(0))[::-1]

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        self.iterations = iteration
        return self._monitor.reason_to_stop() is None


def _finite(values: Array) -> Array:
    """IPOPT checks values but not derivatives, and its linear solver can crash on one that is not finite."""
    if not np.isfinite(values).all():
        raise cyipopt.CyIpoptEvaluationError
    return values


def solve(program: Program, options: IpoptOptions, monitor: Monitor) -> Outcome:
    callbacks = _Callbacks(program, monitor)
    bounds = program.lower, program.upper, program.floor, program.ceiling
    problem = cyipopt.Problem(len(program.start), len(program.floor), callbacks, *bounds)
    try:
        for name, value in options.items():
            problem.add_option(name, value)
        unknowns, found = problem.solve(program.start)
    finally:
        problem.close()
    status = _STATUSES.get(found["status"], f"Status_{found['status']}")
    return Outcome(unknowns, found["mult_g"], status in CONVERGED, status, callbacks.iterations)
