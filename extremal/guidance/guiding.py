"""`guide`: fly a transfer with a feedback law, and check and describe the flight."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from extremal.files.problem import Source, read_problem
from extremal.guidance.flight import Ending, Flight, fly
from extremal.guidance.loop import TIME, misses
from extremal.guidance.newton import newton_checks
from extremal.guidance.steering import TOLERANCE, Settings, read_settings
from extremal.judge import judged
from extremal.leg import Leg
from extremal.models.catalogue import MODELS, problem_table
from extremal.models.engine import Goal
from extremal.models.inputs.orbits import Target
from extremal.models.inputs.table import REVISION, InputError
from extremal.models.mission import Check, Mission
from extremal.models.statement import Conditions
from extremal.models.trajectory import TURN, Tabulated, Trajectory
from extremal.models.transfer.mission import transfer_mission
from extremal.models.transfer.request import MOST_REVOLUTIONS, Request, read_request
from extremal.models.transfer.target import has_place
from extremal.models.watch import Watch, interruptible
from extremal.result import Result
from extremal.summary import outline, plain, time_text

# Shares of the error at the start. A first guess stops short of the laws' slow last approach, and still
# serves if it ends within `_NEAR`.
_GUESS_TOLERANCE, _NEAR = 1e-2, 0.1
# An error below this leaves no flight to make a guess from.
_AT_TARGET = 1e-6


def _request(problem: Mapping[str, Any], revision: int = REVISION) -> Request:
    """The transfer with a throttle, and with no duration or count of revolutions to keep."""
    table = problem_table(problem, revision)
    if (model := table.choice("model", MODELS)) != "transfer":
        raise InputError("model", f'the feedback laws fly only "transfer" problems; use solve for "{model}"')
    request = read_request(table)
    if not request.craft.acceleration:
        raise InputError("spacecraft.thrust", "missing; a feedback law needs it, not the power alone")
    if request.craft.mass is not None and np.isinf(request.craft.exhaust_velocity):
        raise InputError("spacecraft.isp", "missing; a feedback law needs it, or exhaust_velocity")
    return replace(request, goal=Goal("propellant"), revolutions=None)


def _refuse_rendezvous(problem: Mapping[str, Any], target: Target) -> None:
    if has_place(target):
        given = problem_table(problem).table("target")
        key = next(key for key in ("position", "true_longitude", "true_anomaly") if given.has(key))
        raise given.error(
            key,
            "makes this a rendezvous, and the feedback laws reach an orbit but not a place on it; "
            "give the orbit's elements alone, or use solve",
        )


def _mission(request: Request, settings: Settings) -> Mission:
    """The transfer's mission, with checks of the tolerance and of the rows in place of its end conditions."""
    transfer = transfer_mission(request)

    def checks(path: Trajectory) -> list[Check]:
        assert isinstance(path, Tabulated)
        errors = misses(request, path.states[-1])
        return [
            *(Check(f"target: {name}", error, settings.tolerance) for name, error in errors.items()),
            *newton_checks(mission.form, path),
            *transfer.checks(path),
        ]

    def details(path: Trajectory) -> dict[str, Any]:
        last = path.ends().states[1]
        delta_v = mission.form.measure(transfer.view.delta_v, last)[0]
        own = {"motor_time": request.craft.burn_time(delta_v)[0], "errors": misses(request, last)}
        return transfer.details(path) | own

    statement = replace(transfer.statement, end=Conditions())
    mission = replace(transfer, statement=statement, checks=checks, details=details)
    return mission


def guided_mission(problem: Mapping[str, Any], guidance: Mapping[str, Any], revision: int) -> Mission:
    """The mission of a saved flight, from its problem and the settings under `guidance` in its summary."""
    if not isinstance(guidance, Mapping):
        raise TypeError("its guidance settings are not a table")
    request = _request(problem, revision)
    _refuse_rendezvous(problem, request.target)
    return _mission(request, read_settings(guidance))


def _trouble(ending: Ending, request: Request, settings: Settings, flight: Flight) -> tuple[str, str]:
    """What happened, and what to try."""
    other = "the equinoctial law" if settings.law == "q-law" else "the q-law"
    wider = f"a tolerance above {flight.miss:.2g}, " if flight.miss < _NEAR else ""
    if ending == "stall" and settings.coast and flight.path.span > 0:
        grid = ", the grid's efficiency" if settings.efficiency == "bound" else ""
        return (
            "stalls: the engine stays all but off and the orbit comes no nearer",
            f"{wider}a lower coasting threshold{grid} or {other}",
        )
    if ending == "stall" and flight.path.span == 0:
        return "stalls at the start: its function has no gradient on this orbit", other
    limit = "hits the body" if request.floor <= request.body.radius else "falls to limits.min_altitude"
    least = "the dry mass" if request.craft.dry_mass else "a thousandth of the mass"
    return {
        "stall": (
            "stalls: on this orbit, thrust does next to nothing to lower its function",
            f"{wider}{other}",
        ),
        "chatter": (
            "chatters: the thrust keeps reversing and the orbit comes next to no nearer",
            f"{wider}{'a higher coasting threshold' if settings.coast else 'coasting'} or {other}",
        ),
        "drift": (
            "stalls: the other forces undo what the thrust gains",
            f"{wider}more thrust, free angles in the target, or solve",
        ),
        "crash": (
            limit,
            "solve" if settings.law == "q-law" else "the q-law, which guards the periapsis, or solve",
        ),
        "mass": (f"runs out of mass: only {least} is left", "coasting, a higher isp, or solve"),
        "escape": ("drives the orbit to escape, with e near 1", f"less thrust, {other} or solve"),
        "length": (f"needs more than the limit of {MOST_REVOLUTIONS:,} revolutions", "less coasting"),
    }[ending]


def _message(request: Request, settings: Settings, flight: Flight, leg: Leg, watch: Watch) -> str:
    law = "The q-law" if settings.law == "q-law" else f"The {settings.law} law"
    if flight.ending == "reached":
        if not leg.sound:
            return f"{law} came to the target, but {leg.cause}."
        if flight.path.span == 0:
            return f"The start is already within {settings.tolerance:g} of the target."
        return f"{law} came within {settings.tolerance:g} of the target. This is a flight, not an optimum."
    when = time_text(flight.path.states[-1, TIME] * request.units.time, request.canonical)
    where = (
        f"The flight is kept up to {when} ({flight.path.span / TURN:.1f} revolutions), "
        f"where the largest error is {flight.miss:.2g}."
    )
    if flight.ending == "stopped":
        return f"{law} did not arrive: {watch.reason_to_stop()}. {where}"
    what, advice = _trouble(flight.ending, request, settings, flight)
    return f"{law} {what}. {where} Try {advice}."


def guide(
    problem: Source,
    law: str,
    *,
    coast: float | None = None,
    efficiency: str = "grid",
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Fly a transfer with the feedback law equinoctial, aei or q-law, until it is within `tolerance`.

    With `coast`, the engine is off where its efficiency is below that: the rate at which thrust lowers the
    law's function, as a share of the best on the orbit. `efficiency` takes that best from a "grid" or a
    closed "bound". The problem's `minimize`, `duration` and `revolutions` play no part. `time_limit` is in
    seconds, and `progress` is called with a line of text now and then.

    Bad input, or a target that the law cannot aim at, raises `InputError`. A flight that does not arrive
    gives a result whose status is "failed", with the cause and the flight so far.
    """
    settings = read_settings({"law": law, "coast": coast, "efficiency": efficiency, "tolerance": tolerance})
    watch = Watch(time_limit, progress)
    with interruptible(watch):
        data = read_problem(problem)
        request = _request(data)
        _refuse_rendezvous(data, request.target)
        mission = _mission(request, settings)
        watch.say(f"flying with the law {settings.law}")
        flight = fly(request, mission.form, settings, watch)
        leg = Leg(mission, flight=flight.path)
        if flight.ending != "stopped":
            leg = judged(leg, watch)
        reached = flight.ending == "reached" and leg.sound
        summary = outline(data, mission, [leg], watch)
    summary["details"]["ending"] = flight.ending
    verdict = {
        "format": summary["format"],
        "status": "reached" if reached else "failed",
        "message": _message(request, settings, flight, leg, watch),
        "obtained": reached,
        "guidance": asdict(settings),
    }
    return Result(plain(verdict | summary), data, (leg,))


def guided_leg(problem: Mapping[str, Any], watch: Watch) -> Leg | None:
    """An unchecked flight to near the target orbit, as a first guess; None if there is none to be had.

    Of a rendezvous it reaches the orbit, at any place. Raises `Stopped` when the watch says to stop.
    """
    try:
        request = _request(problem)
        orbit = replace(request.target, true_anomaly=None, true_longitude=None, position=None)
        if orbit == Target():
            return None
        request = replace(request, target=orbit)
        start = max(misses(request, request.start).values())
        settings = Settings("equinoctial", tolerance=_GUESS_TOLERANCE * min(start, 1.0))
        mission = _mission(request, settings)
    except InputError:
        return None
    if start <= _AT_TARGET:
        return None
    # The equinoctial law takes no detours. The Q-law can take long ones, but it guards the periapsis.
    for law in ("equinoctial", "q-law"):
        watch.say(f"flying with the law {law} for a first guess")
        flight = fly(request, mission.form, replace(settings, law=law), watch)
        watch.check()
        if flight.miss < _NEAR * min(start, 1.0):
            return Leg(mission, flight=flight.path)
    return None
