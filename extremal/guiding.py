"""`guide`: fly a transfer with a feedback law, and check and describe the flight."""

from collections.abc import Callable
from dataclasses import asdict

from extremal.files.problem import Source, read_problem
from extremal.guidance.flight import Ending, Flight, fly
from extremal.guidance.loop import TIME
from extremal.guidance.mission import NEAR, flight_mission, guided_request, refuse_rendezvous
from extremal.guidance.steering import TOLERANCE, Settings, read_settings
from extremal.models.core.monitor import Monitor, interruptible
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.request import MOST_REVOLUTIONS, Request
from extremal.result import Result
from extremal.results.candidate import Candidate, explained
from extremal.results.summary import outline, plain
from extremal.results.text import time_text
from extremal.results.verification import checked


def _trouble(ending: Ending, request: Request, settings: Settings, flight: Flight) -> tuple[str, str]:
    """What happened, and what to try."""
    other = "the equinoctial law" if settings.law == "q-law" else "the q-law"
    wider = f"a tolerance above {flight.miss:.2g}, " if flight.miss < NEAR else ""
    if ending == "stall" and settings.coast and flight.path.span > 0:
        grid = ", the grid's efficiency" if settings.efficiency == "bound" else ""
        return (
            "stalls: the engine stays all but off and the orbit comes no nearer",
            f"{wider}a lower coasting threshold{grid} or {other}",
        )
    if ending == "stall" and flight.path.span == 0:
        return "stalls at the start: its function has no gradient on this orbit", other
    limit = "hits the body" if request.min_radius <= request.body.radius else "falls to limits.min_altitude"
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


def _message(request: Request, settings: Settings, flight: Flight, leg: Candidate, monitor: Monitor) -> str:
    law = "The q-law" if settings.law == "q-law" else f"The {settings.law} law"
    if flight.ending == "reached":
        if not leg.passed:
            return f"{law} came to the target, but {explained(leg.reasons)}."
        if flight.path.span == 0:
            return f"The start is already within {settings.tolerance:g} of the target."
        return f"{law} came within {settings.tolerance:g} of the target. This is a flight, not an optimum."
    when = time_text(flight.path.states[-1, TIME] * request.units.time, request.canonical)
    where = (
        f"The flight is kept up to {when} ({flight.path.span / REVOLUTION:.1f} revolutions), "
        f"where the largest error is {flight.miss:.2g}."
    )
    if flight.ending == "stopped" and (stop := monitor.reason_to_stop()):
        return f"{law} did not arrive: {stop.message}. {where}"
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
    monitor = Monitor(time_limit, progress)
    with interruptible(monitor):
        data = read_problem(problem)
        request = guided_request(data)
        refuse_rendezvous(data, request.target)
        mission = flight_mission(request, settings)
        monitor.log(f"flying with the law {settings.law}")
        flight = fly(request, mission.form, settings, monitor)
        leg = Candidate(mission, flight=flight.path)
        if flight.ending != "stopped":
            leg = checked(leg, monitor)
        reached = flight.ending == "reached" and leg.passed
        summary = outline(data, mission, [leg], monitor)
    summary["details"]["ending"] = flight.ending
    verdict = {
        "format": summary["format"],
        "status": "reached" if reached else "failed",
        "message": _message(request, settings, flight, leg, monitor),
        "obtained": reached,
        "guidance": asdict(settings),
    }
    return Result(plain(verdict | summary), data, (leg,))
