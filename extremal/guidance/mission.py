"""The mission of a guided flight, and such a flight as a first guess."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from extremal.guidance.dynamics_check import dynamics_checks
from extremal.guidance.flight import fly
from extremal.guidance.loop import misses
from extremal.guidance.steering import Settings, read_settings
from extremal.models.astro.ends.orbit_input import PLACE_KEYS, Target
from extremal.models.astro.spacecraft import Goal
from extremal.models.catalogue import MODELS, problem_table
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Check, Mission
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions
from extremal.models.core.revision import REVISION
from extremal.models.core.trajectory import Tabulated, Trajectory
from extremal.models.transfer.equinoctial import transfer_mission
from extremal.models.transfer.planets.itinerary import is_by_date
from extremal.models.transfer.request import Request, read_request
from extremal.models.transfer.target import has_place
from extremal.results.candidate import Candidate

# Shares of the error at the start. A first guess stops short of the laws' slow last approach, and still
# serves if it ends within `NEAR`.
_GUESS_TOLERANCE, NEAR = 1e-2, 0.1
# An error below this leaves no flight to make a guess from.
_AT_TARGET = 1e-6


def guided_request(problem: Mapping[str, Any], revision: int = REVISION) -> Request:
    """The transfer with a throttle, and with no duration or count of revolutions to keep."""
    table = problem_table(problem, revision)
    if (model := table.choice("model", MODELS)) != "transfer":
        raise InputError("model", f'the feedback laws fly only "transfer" problems; use solve for "{model}"')
    if is_by_date(table):
        raise InputError("problem", "the feedback laws cannot meet a body at a date; use solve")
    if (request := read_request(table)).craft.thruster:
        raise InputError("solar_array", "the feedback laws need a constant thrust; use solve")
    if request.goal.minimize == "thrust":
        raise InputError("minimize", "a feedback law needs a given thrust; give one, or use solve")
    if request.craft.duty_cycle < 1:
        raise InputError(
            "spacecraft.duty_cycle", "the feedback laws cannot keep to one; remove it, or use solve"
        )
    if request.departure:
        raise InputError("start", 'a feedback law needs the whole start, with nothing "free"; or use solve')
    if request.arrival or request.is_open:
        cause = "a feedback law flies between closed orbits, to single, fixed, osculating values; use solve"
        raise InputError("target", cause)
    if not request.craft.acceleration:
        raise InputError("spacecraft.thrust", "missing; a feedback law needs it, not the power alone")
    if request.craft.mass is not None and np.isinf(request.craft.exhaust_velocity):
        raise InputError("spacecraft.isp", "missing; a feedback law needs it, or exhaust_velocity")
    return replace(request, goal=Goal("propellant"), revolutions=None)


def refuse_rendezvous(problem: Mapping[str, Any], target: Target) -> None:
    if has_place(target):
        given = problem_table(problem).table("target")
        key = next(key for key in ("position", *PLACE_KEYS) if given.has(key))
        raise given.error(
            key,
            "makes this a rendezvous, and the feedback laws reach an orbit but not a place on it; "
            "give the orbit's elements alone, or use solve",
        )


def flight_mission(request: Request, settings: Settings) -> Mission:
    """The transfer's mission, with checks of the tolerance and of the rows in place of its end conditions."""
    transfer = transfer_mission(request)

    def checks(path: Trajectory) -> list[Check]:
        assert isinstance(path, Tabulated)
        errors = misses(request, path.states[-1])
        return [
            *(Check(f"target: {name}", error, settings.tolerance) for name, error in errors.items()),
            *dynamics_checks(mission.form, path),
            *transfer.checks(path),
        ]

    def details(path: Trajectory) -> dict[str, Any]:
        last = path.ends().states[1]
        delta_v = mission.form.measure(transfer.view.delta_v, last)[0]
        own = {"motor_time": request.craft.burn_time(delta_v)[0], "errors": misses(request, last)}
        return transfer.details(path) | own

    ocp = transfer.ocp.with_arrival(conditions=Conditions())
    mission = replace(transfer, ocp=ocp, checks=checks, details=details)
    return mission


def guided_mission(problem: Mapping[str, Any], guidance: Mapping[str, Any], revision: int) -> Mission:
    """The mission of a saved flight, from its problem and the settings under `guidance` in its summary."""
    if not isinstance(guidance, Mapping):
        raise TypeError("its guidance settings are not a table")
    request = guided_request(problem, revision)
    refuse_rendezvous(problem, request.target)
    return flight_mission(request, read_settings(guidance))


def guided_candidate(problem: Mapping[str, Any], monitor: Monitor) -> Candidate | None:
    """An unchecked flight to near the target orbit, as a first guess; None if there is none to be had.

    Of a rendezvous it reaches the orbit, at any place. Raises `Stopped` when the monitor says to stop.
    """
    try:
        request = guided_request(problem)
        orbit = replace(request.target, true_anomaly=None, true_longitude=None, position=None)
        if orbit == Target():
            return None
        request = replace(request, target=orbit)
        start = max(misses(request, request.start).values())
        settings = Settings("equinoctial", tolerance=_GUESS_TOLERANCE * min(start, 1.0))
        mission = flight_mission(request, settings)
    except InputError:
        return None
    if start <= _AT_TARGET:
        return None
    # The equinoctial law takes no detours. The Q-law can take long ones, but it guards the periapsis.
    for law in ("equinoctial", "q-law"):
        monitor.log(f"flying with the law {law} for a first guess")
        flight = fly(request, mission.form, replace(settings, law=law), monitor)
        monitor.check()
        if flight.miss < NEAR * min(start, 1.0):
            return Candidate(mission, flight=flight.path)
    return None
