"""A solution as a user sees it: at any time, or as a table, in the problem's units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import compress

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.indirect.pmp.control_law import NoControlLaw, derive_law
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import InputError
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.modes import Level, Mode
from extremal.models.core.trajectory import Samples, Tabulated
from extremal.results.candidate import Candidate
from extremal.results.rows import Rows, rows_by_phase

_COLUMNS = (
    *(("time", "_s"), ("x", "_m"), ("y", "_m"), ("z", "_m"), ("vx", "_m_s"), ("vy", "_m_s"), ("vz", "_m_s")),
    *(("mass", "_kg"), ("throttle", ""), ("ux", ""), ("uy", ""), ("uz", "")),
)
# A time this far outside the path, as a share of its duration, is its end but for round-off.
_ROUND_OFF = 1e-9
# A collocated throttle is not exactly on or off; above this it counts as a burn.
BURNING = 0.01


@dataclass(frozen=True)
class Sample:
    """A solution at some times. For a single time the leading axis is dropped.

    `state` and `costate` map the model's own variables, by name, to their values. `control` is the model's
    own control; `throttle` and `direction` are the same as thrust. `hamiltonian` is the usual one in time,
    in units of the cost per unit of time, without the constant term of a least-time cost. `switching` has
    a column for each bounded control, and is positive where the upper bound is best.
    """

    time: Array
    position: Array
    velocity: Array
    mass: Array
    throttle: Array
    direction: Array
    control: Array
    hamiltonian: Array
    switching: Array
    state: dict[str, Array]
    costate: dict[str, Array]


def _places(rows: Rows, times: Array) -> Samples:
    """The path at increasing `times` in the model's units, by Newton's method from the table."""
    form, path = rows.form, rows.path
    s = np.interp(times, np.maximum.accumulate(rows.samples.states[:, form.time_index]), rows.grid)
    for _ in range(6):
        samples = path.sample(s)
        late = samples.states[:, form.time_index] - times
        if np.abs(late).max() <= 1e-13 * form.scale[form.time_index]:
            break
        sundman = form.measure(form.phase.sundman, samples.states)[:, 0]
        s = np.maximum.accumulate(np.clip(s - late / sundman, 0, path.span))
    return samples


@lru_cache(maxsize=8)
def _switching_function(form: MayerPhase) -> tuple[list[str], ca.Function]:
    """With the sides of any discontinuities, and every bang-bang control, taken from the path."""
    try:
        law = derive_law(form, Mode(tuple((i, Level.UPPER) for i in form.bang_bang)))
        functions, usual = law.switching, law.usual
    except NoControlLaw:
        functions, usual = {}, ca.SX.sym("usual")
    values = form.explicit(ca.substitute(column(*functions.values()), usual, 0) / form.phase.sundman)
    inputs = [form.y, form.costate, form.u, form.constants]
    return [form.u[i].name() for i in functions], compiled("switching", inputs, [values])


def _switching(form: MayerPhase, samples: Samples) -> dict[str, Array]:
    names, function = _switching_function(form)
    return dict(zip(names, evaluate(function, *samples, form.values())[0].T, strict=True))


def describe(rows: Rows, samples: Samples, offset: float = 0.0) -> Sample:
    """`samples` of a leg that begins at the time `offset`."""
    mission, form = rows.mission, rows.form
    table = rows.measure(rows.expressions, samples)
    per_time = abs(mission.cost.factor) / mission.units.time
    known = np.nan if isinstance(rows.path, Tabulated) else 1.0
    rates = rows.measure(form.rates / form.phase.sundman, samples)
    hamiltonian = np.delete(samples.costates * rates, form.time_index, axis=1).sum(axis=1)
    switching, own_clock = _switching(form, samples), samples.costates[:, form.time_index]
    samples = mission.restated(rows.phase, samples)
    hamiltonian += own_clock - samples.costates[:, form.time_index]
    states = {q.name: samples.states[:, i] * q.factor for i, q in enumerate(mission.states)}
    if "mass" in states and rows.view.mass is not None:
        states["mass"] = table[:, 7]
    controls = samples.controls
    if mission.all_controls:
        # A control that this phase lacks is zero, and so is its switching function.
        own, none = (
            dict(zip((u.name() for u in form.u.elements()), controls.T, strict=True)),
            np.zeros(len(table)),
        )
        names = [symbol.name() for control in mission.controls for symbol in control.symbols.elements()]
        bounded = np.isfinite(np.hstack([control.bounds()[1] for control in mission.controls]))
        controls = np.column_stack([own.get(name, none) for name in names])
        switching = {name: switching.get(name, none) for name in compress(names, bounded)}
    return Sample(
        time=table[:, 0] + offset,
        position=table[:, 1:4],
        velocity=table[:, 4:7],
        mass=table[:, 7],
        throttle=table[:, 8],
        direction=table[:, 9:12],
        control=controls,
        hamiltonian=known * hamiltonian * per_time,
        switching=known * np.reshape([*switching.values()], (-1, len(table))).T * per_time,
        state=states,
        costate={
            q.name: known * samples.costates[:, i] * abs(mission.cost.factor) / q.factor
            for i, q in enumerate(mission.states)
        },
    )


def _gathered(parts: Sequence[Sample], order: object) -> Sample:
    """Samples joined end to end and indexed by `order`. Where legs have unlike controls, the rest is zero."""

    def join(arrays: Sequence[Array]) -> Array:
        if arrays[0].ndim == 2:
            width = max(array.shape[1] for array in arrays)
            arrays = [np.pad(array, ((0, 0), (0, width - array.shape[1]))) for array in arrays]
        return np.concatenate(arrays)[order]  # type: ignore[call-overload, no-any-return]

    values = {}
    for name in (field.name for field in fields(Sample)):
        each = [getattr(part, name) for part in parts]
        if isinstance(each[0], dict):
            values[name] = {
                key: join([d.get(key, np.nan * p.time) for d, p in zip(each, parts, strict=True)])
                for key in each[0]
            }
        else:
            values[name] = join(each)  # type: ignore[assignment]
    return Sample(**values)  # type: ignore[arg-type]


def stage_rows(legs: Sequence[Candidate], stage: str | None) -> list[Rows]:
    """Those of each phase of each leg."""
    if stage not in (None, "direct", "indirect"):
        raise InputError("stage", 'must be "direct" or "indirect"')
    paths = [
        leg.solution if stage is None else leg.direct if stage == "direct" else leg.extremal for leg in legs
    ]
    if not paths or None in paths:
        raise InputError("stage", f"this result has no {stage + ' stage' if stage else 'trajectory'}")
    pairs = zip(legs, paths, strict=True)
    return [rows for leg, path in pairs if path is not None for rows in rows_by_phase(leg.mission, path)]


def _beginnings(each: Sequence[Rows]) -> Array:
    return np.append(0.0, np.cumsum([rows.figures.duration for rows in each]))


def leg_offsets(each: Sequence[Rows]) -> Array:
    """For each phase, the time at which its leg begins."""
    return np.asarray(_beginnings(each)[:-1] - [rows.start_time for rows in each])


def sample_legs(legs: Sequence[Candidate], times: ArrayLike, stage: str | None) -> Sample:
    each = stage_rows(legs, stage)
    begins, asked = _beginnings(each), np.asarray(times, dtype=float)
    # Stages differ a little in duration, so any may be asked for any time of the result.
    end = max(begins[-1], _beginnings(stage_rows(legs, None))[-1])
    if asked.size == 0 or not np.all((asked >= -_ROUND_OFF * end) & (asked <= (1 + _ROUND_OFF) * end)):
        raise InputError("times", f"must lie between 0 and the duration, {end:.12g}")
    unique, back = np.unique(asked.ravel(), return_inverse=True)
    parts = [
        describe(rows, _places(rows, (part - begin) / rows.mission.units.time), begin)
        for rows, begin, part in zip(
            each, leg_offsets(each), np.split(unique, np.searchsorted(unique, begins[1:-1])), strict=False
        )
        if len(part)
    ]
    return _gathered(parts, back.reshape(asked.shape))


def dense_sample(legs: Sequence[Candidate]) -> Sample:
    """The solution at the rows of its table."""
    each = stage_rows(legs, None)
    parts = [
        describe(rows, rows.samples, begin) for rows, begin in zip(each, leg_offsets(each), strict=False)
    ]
    return _gathered(parts, slice(None))


def trajectory_table(legs: Sequence[Candidate]) -> tuple[list[str], Array]:
    each = stage_rows(legs, None)
    mission = each[0].mission
    names = [name + ("" if mission.units.canonical else unit) for name, unit in _COLUMNS]
    parts = [rows.measure(rows.expressions) for rows in each]
    for part, begin in zip(parts, leg_offsets(each), strict=False):
        part[:, 0] += begin
    derived = [rows.view.derived(rows.samples) for rows in each]
    if derived[0]:
        parts = [np.column_stack([part, *more.values()]) for part, more in zip(parts, derived, strict=True)]
    return [*names, *mission.view.columns, *derived[0]], np.vstack(parts) if len(parts) > 1 else parts[0]


def burn_table(legs: Sequence[Candidate]) -> tuple[list[str], Array]:
    """The start, end and delta-v of each stretch of thrust."""
    each = stage_rows(legs, None)
    burns = []
    for rows, begin in zip(each, leg_offsets(each), strict=False):
        time, throttle = rows.measure(ca.vertcat(rows.expressions[0], rows.view.throttle)).T
        total = rows.view.delta_v
        gained = np.full_like(time, np.nan) if total is None else rows.running(total)
        edges = np.diff(np.concatenate([[0], np.abs(throttle) > BURNING, [0]]))
        first, last = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) - 1
        before, after = np.maximum(first - 1, 0), np.minimum(last + 1, len(time) - 1)
        start, end = begin + (time[before] + time[first]) / 2, begin + (time[last] + time[after]) / 2
        burns.append(np.column_stack([start, end, gained[after] - gained[before]]))
    canonical = each[0].mission.units.canonical
    return ["start", "end", "delta_v"] if canonical else ["start_s", "end_s", "delta_v_m_s"], np.vstack(burns)
