"""The `arcs` of result.json: for each phase, the stretches in which the control keeps one mode."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mission import Mission
from extremal.results.candidate import Candidate
from extremal.results.rows import Rows, rows_of

# An arc with more switches or touch points than this is summarised.
_MOST_LISTED = 40
# A scaled multiplier below this is zero.
_PRESSING = 1e-9


def touch_points(mission: Mission, arc: Arc) -> dict[str, tuple[Array, Array]]:
    """For each constraint that presses at knots: the times, and what a unit more of it would save."""
    form, interior, found = arc.form, arc.interior, dict[str, tuple[Array, Array]]()
    if interior is None:
        return {}
    limits = {j: (limit.name, limit.size) for j, limit in enumerate(form.path_constraints)}
    if form.phase.allowance is not None:
        limits[PERIOD] = form.phase.allowance.name, float(form.scale[form.allowed or 0]) * mission.units.time
    for kind, (name, size) in limits.items():
        if len(at := np.flatnonzero((interior.kinds == kind) & (interior.multipliers > _PRESSING))):
            times = (arc.nodes * arc.scale)[at + 1, form.time_index] * mission.units.time
            found[name] = times, interior.multipliers[at] * arc.cost_unit * abs(mission.cost.factor) / size
    return found


def boundary_multipliers(mission: Mission, arc: Arc) -> dict[str, tuple[Array, Array]]:
    """For each constraint that holds along the arc: times, and the same saving for each unit of time."""
    if not arc.flow.mode.boundary:
        return {}
    form, flow, rows = arc.form, arc.flow, rows_of(mission, arc, arc.form.index)
    function = flow.function("multipliers", [flow.multipliers / flow.along(form.phase.sundman)])
    values = (
        evaluate(function, rows.scaled[0], arc.constants, rows.scaled[1])[0]
        * abs(mission.cost.factor)
        / mission.units.time
    )
    times, limits = rows.samples.states[:, form.time_index] * mission.units.time, form.path_constraints
    return {limits[j].name: (times, values[:, j] / limits[j].size) for j in flow.mode.boundary}


def _levels(rows: Rows, s: Array) -> list[dict[str, str]]:
    form = rows.form
    (lower, upper), controls = (
        form.control_bounds,
        rows.samples.controls[np.searchsorted(rows.grid, s, "right") - 1],
    )
    return [
        {
            form.u[i].name(): "lower" if u[i] <= lower[i] else "upper" if u[i] >= upper[i] else "between"
            for i in form.bang_bang
        }
        for u in controls
    ]


def _entries(mission: Mission, arc: Arc, offset: float) -> Iterator[dict[str, Any]]:
    mode, switches, rows = arc.flow.mode, arc.switches(), rows_of(mission, arc, arc.form.index)
    edges = np.concatenate([[0.0], switches if len(switches) <= _MOST_LISTED else [], [arc.span]])
    times = np.interp(edges, rows.grid, rows.samples.states[:, arc.form.time_index]) * mission.units.time
    times, touches = np.maximum(offset + times, 0), touch_points(mission, arc)
    levels = _levels(rows, (edges[1:] + edges[:-1]) / 2) if len(switches) <= _MOST_LISTED else [{}]
    for controls, group in groupby(range(len(levels)), levels.__getitem__):
        pieces = list(group)
        start, end = times[pieces[0]], times[pieces[-1] + 1]
        within = {name: [t for t in offset + at if start < t <= end] for name, (at, _) in touches.items()}
        yield {
            "mode": "boundary" if mode.boundary else "singular" if arc.flow.law.singular else "free",
            "start": start,
            "end": end,
            "controls": controls,
            "switches": len(switches) if len(switches) > _MOST_LISTED else 0,
            "limits": [arc.form.path_constraints[j].name for j in mode.boundary],
            "touches": [
                {"limit": name, "count": len(at), "times": at if len(at) <= _MOST_LISTED else [at[0], at[-1]]}
                for name, at in within.items()
                if at
            ],
        }


def arcs_of(legs: list[Candidate]) -> list[list[dict[str, Any]]]:
    """Empty unless every leg has an extremal that flies."""
    phases, offset = [], 0.0
    for leg in legs:
        if leg.extremal is None or not leg.flies or leg.extremal.smoothing.exterior_penalty:
            return []
        phases += [
            [row for arc in arcs for row in _entries(leg.mission, arc, offset)]
            for arcs in leg.extremal.arcs_by_phase
        ]
        offset = phases[-1][-1]["end"]
    return phases
