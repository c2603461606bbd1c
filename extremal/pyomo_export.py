"""`pyomo_problem`: the collocated problem as a Pyomo model for its user to extend, and the way back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from extremal.files.problem import Source, read_problem
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Cause, Failure, InputError, Reason, Stopped
from extremal.models.core.mission import Check, Mission
from extremal.models.core.monitor import Monitor, interruptible
from extremal.models.inputs.table import Table
from extremal.result import Result
from extremal.results.candidate import Candidate, explained
from extremal.results.summary import summarise
from extremal.results.verification import checked
from extremal.solving import solve
from extremal.transcription.nlp.backends import require_extra, solver_named
from extremal.transcription.nlp.program import IpoptOptions, Outcome
from extremal.transcription.radau.collocation import Options, Transcription
from extremal.transcription.radau.solution import Collocated, DirectSolution
from extremal.transcription.radau.solve import (
    MOST_INTERVALS,
    USUAL_OPTIONS,
    WARM_OPTIONS,
    ipopt_ending,
    transcribed,
)

# Scaled. This is loose enough for another solver's default tolerance.
_CONSTRAINT_LIMIT = 1e-6
_MOST_ITERATIONS = 500

# The share of a throttle's thrust that the relaxed cone lets through. The flight check sees it as a miss, so
# it is small.
_RELAXATION = 3e-5


@dataclass(frozen=True, eq=False)
class PyomoProblem:
    """A Pyomo `model` of one problem, which starts at that problem's direct solution.

    Its variables are `state[name, k]` and `time[k]` for k in `points`, and `control[name, k]` for k in
    `nodes`, which are all the points but the first of each phase. `phase_points[n]` are those of one phase.
    `position[axis, k]`, `velocity[axis, k]` and `cost` are expressions. Units are SI, unless the problem is
    canonical or the user's own.
    """

    model: Any
    _problem: Mapping[str, Any]
    _mission: Mission
    _transcription: Transcription
    _unknowns: list[Any]

    def solve(self, *, time_limit: float | None = None, ipopt: IpoptOptions | None = None) -> Result:
        """Solve the model as it now stands with the IPOPT that CasADi carries, and read the result."""
        from extremal.transcription import pyomo_model
        from extremal.transcription.nlp import pyomo_backend

        options = {
            **USUAL_OPTIONS,
            **WARM_OPTIONS,
            "max_iter": _MOST_ITERATIONS,
            **solver_named("pyomo", ipopt or {}).options,
        }
        monitor = Monitor(time_limit)
        pyomo_model.prepare(self.model)
        try:
            with interruptible(monitor), monitor.timing("direct"):
                converged, status, iterations = pyomo_backend.solve_model(self.model, options, monitor)
            monitor.count("direct", iterations)
            reason = Reason(Cause.NLP, ipopt_ending(status))
        except Stopped as stop:
            converged, reason = False, stop.reason
        return self._read(monitor, [] if converged else [monitor.reason_to_stop() or reason])

    def result(self) -> Result:
        """The trajectory that the variables now hold, such as after a solver of the user's own.

        It is checked to meet every constraint of the model and to fly, and is then "direct-only". It is
        never "verified", since Pontryagin's conditions know nothing of the constraints that were added.
        """
        return self._read(Monitor(), [])

    def _read(self, monitor: Monitor, ending: list[Reason]) -> Result:
        from extremal.transcription import pyomo_model
        from extremal.transcription.nlp import pyomo_backend

        model = self.model
        pyomo_model.prepare(model, solving=False)
        multipliers = pyomo_backend.multipliers(model, model.collocation.constraints)
        outcome = Outcome(pyomo_model.values(self._unknowns), multipliers, not ending, "", 0)
        leg = Candidate(self._mission, self._transcription.read(outcome), converged=not ending)
        if not ending:
            leg = checked(leg, Monitor(), own_ends=False)
            worst, name = pyomo_model.worst_violation(model)
            held = Check("pyomo constraints", worst, _CONSTRAINT_LIMIT)
            leg = replace(leg, checks=[*leg.checks, held])
            if not held.passed:
                ending = [
                    Reason(Cause.CHECKS, f"the variables break {name}; solve the model first, or loosen that")
                ]
            elif not leg.passed:
                advice = "for a finer mesh, give pyomo_problem a larger refine"
                ending = [*leg.reasons, Reason(Cause.CHECKS, advice)]
        summary = summarise(self._problem, self._mission, [leg], [], ending, monitor, True)
        summary["details"]["added_constraints"] = pyomo_model.added_constraints(model)
        summary["message"] = (
            f"No solution: {explained(ending)}. "
            "The path that the variables hold is kept, but it is not a solution."
            if ending
            else "The path meets the Pyomo model's constraints and flies. It is not a checked extremal."
        )
        return Result(summary, self._problem, (leg,))


def _back_off(path: Collocated) -> float:
    """How far the nodes of `path` stay from its active constraints, as they must to keep them in between."""
    path_constraints = [
        c.expression if c.collocated is None else c.collocated for c in path.form.path_constraints
    ]
    states, _, controls = path.at_nodes()
    inner = slice(2 * path.mesh.degree, -2 * path.mesh.degree)
    values = path.form.measure(ca.vertcat(ca.SX(0, 1), *path_constraints), states, controls, path.smoothing)[
        inner
    ]
    return max(0.0, -float(values.max())) if values.size and path.active_constraints else 0.0


def pyomo_problem(
    problem: Source,
    *,
    start_from: Result | str | os.PathLike[str] | None = None,
    refine: int = 1,
    time_limit: float | None = None,
) -> PyomoProblem:
    """The collocation of `problem` as a Pyomo model, with its variables at the direct solution.

    That solution is found first, by `solve` with `start_from` and `time_limit`. `refine` cuts each interval
    of its mesh into that many. Raises `InputError` if the problem is badly stated or no solution is found.
    """
    require_extra("pyomo")
    from extremal.transcription.pyomo_model import named_model

    refine = Table({"refine": refine}).integer("refine", low=1, high=MOST_INTERVALS)
    data = read_problem(problem)
    mission = mission_of(data)
    if any(view.states is not None for view in mission.views):
        raise InputError(
            "problem", "has a spiral in other variables than the rest, which the model cannot name"
        )
    if mission.search and mission.all_controls:
        raise InputError("via", "has a stay, during which the model's variables are not the craft's")
    if mission.then is not None:
        raise InputError("problem", "is flown in several legs, which do not make one NLP")
    result = solve(data, transcription="full", method="direct", start_from=start_from, time_limit=time_limit)
    direct = result._legs[0].direct if result._legs else None
    if result.status != "direct-only" or not isinstance(direct, DirectSolution):
        raise InputError("problem", f"has no collocated path to start the model from. {result.message}")
    if refine * direct.intervals > MOST_INTERVALS:
        raise InputError("refine", f"would pass the mesh limit of {MOST_INTERVALS:,} intervals")
    mission = result._legs[0].mission
    options = Options(
        direct.smoothing, _RELAXATION, max(map(_back_off, direct.phases)), piecewise_constant=True
    )
    transcription = Transcription(
        [
            transcribed(path.form, path.mesh.split(np.full(len(path.mesh), refine)), path, options)
            for path in direct.phases
        ]
    )
    try:
        model, unknowns = named_model(mission, transcription)
    except Failure as failure:
        raise InputError("problem", f"cannot be stated in Pyomo: {failure}") from None
    return PyomoProblem(model, data, mission, transcription, unknowns)
