"""States, controls and costates of the direct stage against the indirect, with their difference."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from extremal.models.core.arrays import Array
from extremal.models.core.controls import Throttled
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import Samples
from extremal.report.drawing import BLUE, DARK, GREEN, ORANGE, panels, titled, trace
from extremal.report.scene import Plate, Scene
from extremal.results.sampling import Sample, describe, stage_rows
from extremal.results.summary import costates_at_start

# Bands through this many whole revolutions look the same as through all, and cost far less.
_REVOLUTIONS_COMPARED = 200
_PANELS_A_FIGURE, _MOST_FIGURES = 10, 4
_NEGLIGIBLE = 1e-12  # of a typical size: what stays below this is zero but for rounding
_PHASE_STEPS = 4  # each divides the error by about the size of the short-period terms


class Pairing(NamedTuple):
    """The `rows` of the last stage that are shown, their bins, and the direct stage there if both exist."""

    rows: NDArray[np.intp]
    bins: NDArray[np.intp] | None
    direct: Sample | None
    by_angle: bool


class Series(NamedTuple):
    name: str
    unit: str
    values: Array
    scale: float = 0.0


def _at_angles(scene: Scene, rows: NDArray[np.intp], fast_angle: int) -> Sample:
    """The direct stage where its fast angle is that of the indirect. The angle advances about as s does."""
    (direct,) = stage_rows(scene.result._legs, "direct")
    wanted, s = scene.rows[0].samples.states[rows, fast_angle], scene.rows[0].grid[rows]
    for _ in range(_PHASE_STEPS):
        s = np.maximum.accumulate(np.clip(s, 0, direct.path.span))
        samples = direct.path.sample(s)
        s = s + wanted - samples.states[:, fast_angle]
    beyond = (s > direct.path.span * (1 + 1e-9))[:, None]
    return describe(direct, Samples(*(np.where(beyond, np.nan, values) for values in samples)))


def _in_the_same_phase(scene: Scene) -> NDArray[np.bool_]:
    """Costates jump between phases, and the two stages change phase at slightly different times."""
    time, stages = scene.sample.time, (scene.rows, stage_rows(scene.result._legs, "direct"))
    changes = np.array([np.cumsum([rows.figures.duration for rows in stage])[:-1] for stage in stages])
    margin = _NEGLIGIBLE * abs(time[-1])
    between = (time[:, None] >= changes.min(axis=0) - margin) & (
        time[:, None] <= changes.max(axis=0) + margin
    )
    return np.asarray(~between.any(axis=1))


def _pairing(scene: Scene) -> Pairing:
    legs, fast_angle = scene.result._legs, scene.mission.form.fast_angle
    both = all(leg.direct and leg.extremal for leg in legs)
    rows, bins = np.flatnonzero(_in_the_same_phase(scene)) if both else np.arange(len(scene.turns)), None
    if scene.many:
        rows = rows[np.isin(np.floor(scene.turns[rows]), scene.spread(_REVOLUTIONS_COMPARED))]
        bins = np.flatnonzero(np.diff(np.floor(scene.turns[rows]), prepend=-1))
    if not both:
        return Pairing(rows, bins, None, False)
    # Over many revolutions the stages slip along the orbit, and at equal times that slip would be all one
    # saw.
    if scene.many and fast_angle is not None and len(legs) == 1:
        return Pairing(rows, bins, _at_angles(scene, rows, fast_angle), True)
    times = np.clip(np.nan_to_num(scene.sample.time[rows]), 0, scene.result.duration)
    return Pairing(rows, bins, scene.result.sample(times, "direct"), False)


def _state_scales(mission: Mission) -> Array:
    """The typical size of each state, in the problem's units. Parameters are constant, and are left out."""
    phase = next(
        phase for phase, view in zip(mission.ocp.phases, mission.views, strict=True) if view.states is None
    )
    pairs = zip(phase.states, mission.states, strict=False)
    return np.array([abs(state.scale * quantity.factor) for state, quantity in pairs])


def _states(scene: Scene, sample: Sample, by_angle: bool) -> list[Series]:
    mission, series = scene.mission, []
    for index, scale in enumerate(_state_scales(mission)):
        name, si, _ = mission.states[index]
        if by_angle and index == mission.form.fast_angle:
            series.append(Series("time", scene.time_unit[0], scene.clock(sample.time)))
        else:
            unit, size = scene.unit(si, scene.sample.state[name])
            series.append(
                Series(
                    name if scene.own else name.replace("_", " "),
                    unit,
                    sample.state[name] / size,
                    scale / size,
                )
            )
    return series


def _controls(scene: Scene, sample: Sample) -> list[Series]:
    """A direction means nothing while its throttle is shut, so the two are shown multiplied."""
    if not any(leg.mission.controls for leg in scene.result._legs):
        return []
    if not scene.own:
        thrust = sample.throttle[:, None] * scene.local_components(sample)
        names = ["sideways", "forward", "z"] if scene.synodic else ["radial", "along-track", "cross-track"]
        return [Series(f"{name} thrust", "share of full", thrust[:, n], 1.0) for n, name in enumerate(names)]
    series: list[Series] = []
    for control in scene.mission.controls:
        names = [symbol.name() for symbol in control.symbols.nonzeros()]
        values = sample.control[:, len(series) : len(series) + len(names)].copy()
        if isinstance(control, Throttled):
            values[:, :-1] *= values[:, -1:]
            names[:-1] = [f"{name} \u00d7 {names[-1]}" for name in names[:-1]]
        series += [Series(name, "", column) for name, column in zip(names, values.T, strict=True)]
    return series


def _costates(scene: Scene, sample: Sample) -> list[Series]:
    mission = scene.mission
    described = costates_at_start(mission, scene.rows[0].path)
    scales = abs(mission.ocp.cost_scale * mission.cost.factor) / _state_scales(mission)
    series = [
        Series(
            each["name"] if scene.own else each["name"].replace("_", " "),
            "" if each["unit"] in ("canonical", "1") else each["unit"],
            sample.costate[each["name"]],
            scale,
        )
        for each, scale in zip(described, scales, strict=False)
    ]
    per_time = "" if mission.units.canonical or mission.cost.unit == "s" else f"{mission.cost.unit} per s"
    return [*series, Series("Hamiltonian", per_time, sample.hamiltonian)]


def _figure(scene: Scene, pairing: Pairing, last: Sequence[Series], direct: Sequence[Series]) -> Figure:
    time, bins = scene.clock(scene.sample.time[pairing.rows]), pairing.bins
    figure, grid = panels(len(last), 2 if direct else 1, scene.time_label, height=1.05)
    for number, (name, unit, values, _) in enumerate(last):
        axes, values = grid[number, 0], values[pairing.rows]
        axes.set_title(titled(name, unit))
        trace(axes, time, values, bins, color=BLUE, label="indirect")
        if direct:
            other = direct[number].values
            trace(axes, time, other, bins, color=ORANGE, linestyle=(0, (3, 3)), label="direct")
            grid[number, 1].set_title(titled("direct \u2212 indirect", unit))
            grid[number, 1].axhline(0, color=DARK, linewidth=0.7)
            trace(grid[number, 1], time, other - values, bins, color=GREEN, linewidth=1.0)
    if direct:
        grid[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, borderpad=0.2)
    return figure


def comparison_plates(scene: Scene) -> Iterator[tuple[str, Plate]]:
    """With one stage only, that stage alone. A guided flight has no costates."""
    pairing = _pairing(scene)

    def groups(sample: Sample) -> dict[str, list[Series]]:
        return {
            "states": _states(scene, sample, pairing.by_angle),
            "controls": _controls(scene, sample),
            "costates": _costates(scene, sample) if np.isfinite(scene.sample.hamiltonian).any() else [],
        }

    direct = groups(pairing.direct) if pairing.direct else {}
    at = "at the same angle on the orbit, not the same time" if pairing.by_angle else "at the same time"
    linearised = (scene.result.summary.get("direct") or {}).get("transcription") == "linearised"
    method = "Successive linearisation" if linearised else "Collocation"
    caption = f"{method} (direct) against shooting (indirect), {at}." * bool(direct) + scene.band_note
    for name, every in groups(scene.sample).items():
        zero = [bool(np.all(np.abs(each.values) < _NEGLIGIBLE * each.scale)) for each in every]
        series, other = (
            [s for s, z in zip(each, zero, strict=False) if not z] for each in (every, direct.get(name, []))
        )
        note = " The control maximises the Hamiltonian, which fixes their sign." * (name == "costates")
        if any(zero):
            note += (
                f" Zero throughout, and not drawn: {', '.join(each.name for each in compress(every, zero))}."
            )
        if len(series) > (most := _PANELS_A_FIGURE * _MOST_FIGURES):
            note += f" Only the first {most} of {len(series)} are drawn."
        for first in range(0, min(len(series), most), _PANELS_A_FIGURE):
            part = slice(first, first + _PANELS_A_FIGURE)
            figure = _figure(scene, pairing, series[part], other[part])
            key = f"{name}-{first // _PANELS_A_FIGURE + 1}" if first else name
            yield key, Plate(name.title() + ", continued" * bool(first), (caption + note).strip(), figure)
