"""The stages of each leg as named arrays, for the file stages.npz. Values are in the model's own units.

A name is leg.part.array, such as leg0.direct.states. The parts are `direct` for the first collocated phase,
`plan` for a linearised one, `indirect` for an extremal's first arc, and `flight`. Further phases and arcs are
numbered: `direct1`.
An arc has its phase, the fields of its mode and those of its constraints at knots only where it needs them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, fields
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from extremal.indirect.multirev.spiral import flow_of
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.interior import PERIOD, Interior
from extremal.models.core.arrays import Array
from extremal.models.core.mayer import MayerPhase, MayerProblem, Smoothing
from extremal.models.core.mission import Mission
from extremal.models.core.modes import Level, Mode
from extremal.models.core.revision import REVISION
from extremal.models.core.trajectory import Tabulated
from extremal.results.candidate import Candidate
from extremal.transcription.averaged.solution import Averaged
from extremal.transcription.linearised.ends import Cut, ends_of
from extremal.transcription.linearised.flight import Flight
from extremal.transcription.linearised.linearisation import Multipliers
from extremal.transcription.linearised.motion import motion_of, why_not_linearised
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.linearised.schedule import Schedule, lengths
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Collocated, DirectSolution

Arrays = Mapping[str, Array]
_SCHEDULE = [each.name for each in fields(Schedule)]


def _parts(leg: Candidate) -> Iterator[tuple[str, Mapping[str, object]]]:
    if isinstance(plan := leg.direct, Plan):
        conditions, periods, cuts = plan.multipliers
        values = {name: getattr(plan.flight.schedule, name) for name in _SCHEDULE}
        values |= {"knots": plan.flight.knots, "states": plan.flight.states}
        values |= {"conditions": conditions, "periods": periods}
        yield (
            "plan",
            values | {"cut": [cut.condition for cut in cuts], "cuts": [cut.direction for cut in cuts]},
        )
    for number, path in enumerate(leg.direct.phases if isinstance(leg.direct, DirectSolution) else ()):
        values = {name: getattr(path, name) for name in ("span", "states", "costates", "controls")}
        values |= {"breaks": path.mesh.breaks, "smoothing": astuple(path.smoothing)}
        if path.steady != (0, 1):
            values["steady"] = path.steady
        yield f"direct{number or ''}", values | {"rounding": path.relaxation}
    for number, arc in enumerate(leg.extremal.arcs if leg.extremal else ()):
        values = {name: getattr(arc, name) for name in ("knots", "nodes", "scale")}
        values |= {"smoothing": astuple(arc.smoothing)}
        more: dict[str, Any] = {**arc.flow.mode._asdict(), **(arc.interior._asdict() if arc.interior else {})}
        more |= {"carried": arc.starts[:, arc.flow.size :], "phase": [arc.form.index] * bool(number)}
        needed = {name: value for name, value in more.items() if np.size(value) or name in Interior._fields}
        yield f"indirect{number or ''}", values | needed
    if leg.flight:
        yield "flight", {name: getattr(leg.flight, name) for name in ("knots", "states", "controls")}


def pack(legs: Sequence[Candidate]) -> dict[str, Array]:
    arrays: dict[str, object] = {"revision": legs[0].mission.revision}
    for number, leg in enumerate(legs):
        for part, values in _parts(leg):
            arrays |= {f"leg{number}.{part}.{name}": value for name, value in values.items()}
    return {name: np.asarray(value, dtype=float) for name, value in arrays.items()}


def revision_of(arrays: Arrays) -> int:
    """The revision of the equations that the stages obey."""
    revision = int(arrays.get("revision", 0))
    _require(0 <= revision <= REVISION)
    return revision


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("its arrays do not fit the problem")


def _under(arrays: Arrays, prefix: str) -> Arrays:
    return {
        name.removeprefix(f"{prefix}."): value
        for name, value in arrays.items()
        if name.startswith(f"{prefix}.")
    }


def _numbered(arrays: Arrays, part: str) -> Iterator[Arrays]:
    for number in count():
        if not (found := _under(arrays, f"{part}{number or ''}")):
            return
        yield found


def _collocated(form: MayerPhase, arrays: Arrays) -> Collocated:
    states, costates, controls = (arrays[name] for name in ("states", "costates", "controls"))
    mesh = Mesh(arrays["breaks"], states.shape[1] - 1)
    _require(states.shape == costates.shape == (len(mesh), mesh.degree + 1, form.size))
    _require(controls.shape == (len(mesh), mesh.degree, controls.shape[2], form.u.numel()))
    smoothing, relaxation = Smoothing(*arrays["smoothing"].tolist()), float(arrays["rounding"])
    given = form, mesh, float(arrays["span"]), states, costates, controls, smoothing
    if controls.shape[2] == 1:
        return Collocated(*given, relaxation=relaxation)
    first, last = np.ravel(arrays.get("steady", (0.0, 1.0))).tolist()
    _require((path := Averaged(*given, relaxation=relaxation, steady=(first, last))).averaged.any())
    return path


def _indices(arrays: Arrays, name: str, low: int, high: int) -> tuple[int, ...]:
    values = np.ravel(arrays.get(name, ()))
    _require(np.all((values >= low) & (values < high)))
    return tuple(values.astype(int).tolist())


def _plan(problem: MayerProblem, arrays: Arrays) -> Plan:
    """Its thrust must be one that the engine can give, since no check looks at that again."""
    _require(why_not_linearised(problem) is None)
    form, schedule = problem.only, Schedule(*(arrays[name] for name in _SCHEDULE))
    knots, ends, count = arrays["knots"], ends_of(form), len(schedule.breaks) - 1
    _require(
        schedule.throttle.shape == (count,) and schedule.direction.shape == schedule.turn.shape == (count, 3)
    )
    _require(
        np.all(np.abs(schedule.throttle - 0.5) <= 0.5)
        and np.all(np.abs(lengths(schedule.direction) - 1) < 1e-9)
    )
    _require(
        knots[0] == schedule.breaks[0] == 0
        and knots[-1] == schedule.span
        and np.isin(schedule.breaks, knots).all()
    )
    _require(np.all(np.diff(knots) > 0) and np.all(np.diff(schedule.breaks) > 0) and np.isfinite(knots).all())
    cuts = tuple(map(Cut, _indices(arrays, "cut", 0, len(ends.bounded)), arrays["cuts"].reshape(-1, 3)))
    _require(all(cut.condition in ends.cones for cut in cuts))
    _require(arrays["states"].shape == (len(knots), form.size))
    _require(arrays["conditions"].shape == (len(ends.bounded) + len(cuts),))
    flight = Flight(motion_of(form), schedule, knots, arrays["states"])
    _require(arrays["periods"].shape == (len(flight.period_knots) - 1,))
    return Plan(flight, Multipliers(arrays["conditions"], arrays["periods"], cuts))


def _mode(form: MayerPhase, arrays: Arrays) -> Mode:
    levels = tuple((int(i), Level(int(level))) for i, level in arrays.get("levels", ()))
    sides = tuple(map(bool, _indices(arrays, "sides", 0, 2)))
    _require({i for i, _ in levels} <= set(form.bang_bang) and len(sides) == form.sides.numel())
    return Mode(levels, _indices(arrays, "boundary", 0, len(form.path_constraints)), sides)


def _interior(form: MayerPhase, arrays: Arrays) -> Interior | None:
    if "kinds" not in arrays:
        return None
    count = len(form.path_constraints)
    kinds = np.array(_indices(arrays, "kinds", PERIOD + (form.allowed is None), count), dtype=int)
    _require(kinds.shape == arrays["multipliers"].shape == arrays["held"].shape == arrays["knots"][2:].shape)
    return Interior(kinds, arrays["multipliers"], arrays["held"] > 0, _indices(arrays, "touched", 0, count))


def _extremal(mission: Mission, parts: Sequence[Arrays]) -> Extremal:
    smoothing = Smoothing(*parts[0]["smoothing"].tolist())
    problem = MayerProblem(mission.ocp, penalised=True) if smoothing.exterior_penalty else mission.problem
    flows, arcs = cache(flow_of), []
    for arrays in parts:
        form = problem.phases[int(np.ravel(arrays.get("phase", 0))[0])]
        flow, (knots, nodes, scale) = (
            flows(form, _mode(form, arrays)),
            (arrays[name] for name in ("knots", "nodes", "scale")),
        )
        carried = arrays.get("carried", np.zeros((len(nodes), 0)))
        _require(nodes.shape == (len(knots) - 1, flow.size) and scale.shape == (flow.size,))
        _require(np.all(np.diff(knots) > 0) and np.isfinite(knots).all())
        _require(carried.shape == (len(nodes), flow.carried.numel()))
        arcs.append(Arc(flow, knots, nodes, scale, smoothing, _interior(form, arrays), carried))
    extremal = Extremal(arcs)
    _require([phase[0].form for phase in extremal.arcs_by_phase] == list(problem.phases))
    return extremal


def _leg(mission: Mission, arrays: Arrays) -> Candidate:
    direct: DirectSolution | Plan | None = None
    extremal, flight = None, None
    if plan := _under(arrays, "plan"):
        direct = _plan(mission.problem, plan)
    if phases := list(_numbered(arrays, "direct")):
        direct = DirectSolution(
            [_collocated(*pair) for pair in zip(mission.problem.phases, phases, strict=True)]
        )
    if arcs := list(_numbered(arrays, "indirect")):
        extremal = _extremal(mission, arcs)
    if rows := _under(arrays, "flight"):
        flight = Tabulated(rows["knots"], rows["states"], rows["controls"], mission.form)
        _require(flight.states.shape == (len(flight.knots), mission.form.size))
    _require(direct or extremal or flight)
    return Candidate(mission, direct, extremal, flight)


def unpack(first: Mission, arrays: Arrays) -> tuple[Candidate, ...]:
    """The legs, without their checks. Raises `ValueError` or `LookupError` if the arrays do not fit."""
    legs: list[Candidate] = []
    while own := _under(arrays, f"leg{len(legs)}"):
        mission = first
        if legs:
            then = legs[-1].mission.then
            _require(then)
            assert then is not None
            mission = then(legs[-1].path)
        legs.append(_leg(mission, own))
    return tuple(legs)
