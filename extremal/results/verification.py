"""Which checks a leg must pass, for each kind of path."""

from dataclasses import replace

import numpy as np

from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.verify import first_order
from extremal.indirect.verify.repropagate import begin_flight, fly_samples
from extremal.models.core.errors import Failure
from extremal.models.core.mission import Check
from extremal.models.core.monitor import Watch
from extremal.results.candidate import Leg
from extremal.transcription.radau.errors import cost_error
from extremal.transcription.radau.solution import Collocated


def _extremal_checks(leg: Leg, path: Extremal, watch: Watch) -> list[Check]:
    miss = begin_flight(path, watch)
    try:
        others = _optimality(leg, path)
    finally:
        # The next flight must not find the integrator in use.
        flight = Check("flight", miss(), first_order.FLIGHT_LIMIT)
    return [flight, *others]


def _optimality(leg: Leg, path: Extremal) -> list[Check]:
    form, rows = leg.mission.form, leg.rows
    found = [first_order.ends(form, path)]
    if path.smoothing.wall:
        # It is an extremal of another problem, and only has to fly.
        return found
    found.append(first_order.joins(path))
    if form.u.numel():
        found.append(first_order.control_law(form, rows.samples))
    if form.switches:
        found.append(first_order.switching(path, *rows.scaled))
    found += [
        *first_order.transversality(form, path),
        first_order.hamiltonian(form, rows.samples, path.smoothing),
    ]
    return found + ([] if leg.direct is None else _comparisons(leg.direct, path))


def _comparisons(direct: Collocated, path: Extremal) -> list[Check]:
    form = path.form
    size = max(abs(path.cost), form.statement.cost_scale * 1e-3)
    agreement = Check("agreement", abs(path.cost - direct.cost) / size, cost_error(direct) / size)
    law = (
        [first_order.collocated_law(form, direct.at_nodes(), direct.smoothing, direct.rounding)]
        if form.u.numel()
        else []
    )
    return [*law, agreement]


def rejudged(leg: Leg, direct: Collocated) -> Leg:
    """A checked extremal with another direct stage beside it."""
    assert leg.extremal is not None
    fresh = {check.name: check for check in _comparisons(direct, leg.extremal)}
    return replace(leg, direct=direct, checks=[fresh.get(check.name, check) for check in leg.checks])


def _direct_checks(leg: Leg, path: Collocated, watch: Watch) -> list[Check]:
    form = leg.mission.form
    grid = np.union1d(leg.rows.grid, path.mesh.breaks * path.span)
    return [
        Check("flight", fly_samples(form, path, grid, watch), first_order.DIRECT_FLIGHT_LIMIT),
        first_order.ends(form, path, first_order.DIRECT_ENDS_LIMIT),
    ]


def judged(leg: Leg, watch: Watch) -> Leg:
    """`leg` with the checks of its last stage."""
    watch.say("checking")
    form, path = leg.mission.form, leg.path
    with watch.timing("checks"):
        try:
            if isinstance(path, Extremal):
                found = _extremal_checks(leg, path, watch)
            elif isinstance(path, Collocated):
                found = _direct_checks(leg, path, watch)
            else:
                found = [first_order.ends(form, path)]
            found += first_order.path_limits(form, path, leg.rows.grid, leg.rows.samples)
            found += leg.mission.checks(path)
        except Failure:
            found = [Check("flight", np.inf, first_order.FLIGHT_LIMIT)]
    optimal = [check for check in found if check.name not in ("control law", "switching") or check.passed]
    if path.exact and path.smoothed.control and len(optimal) < len(found):
        # It is an exact flight all the same, and so the best answer there is.
        cause = (
            "the throttle is partly open on a singular arc, where the switching function stays within "
            f"{path.smoothed.control:.1g} of zero and shooting cannot turn it into burns and coasts"
        )
        return replace(leg, checks=optimal, cause=cause, limited=True)
    failed = [f"{c.name} ({c.value:.2g}, limit {c.limit:.2g})" for c in found if not c.passed]
    cause = "; ".join(
        filter(None, [leg.cause, "these checks failed: " + ", ".join(failed) if failed else ""])
    )
    if failed:
        watch.say(cause)
    return replace(leg, checks=found, cause=cause, limited=leg.limited or bool(path.smoothed.wall))
