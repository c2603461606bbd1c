"""The burns of a small manoeuvre, as a list and as a figure."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.frames import elapsed
from extremal.models.core.arrays import Array
from extremal.report.drawing import BLUE, GREEN, ORANGE, RED, panels, titled
from extremal.report.scene import Plate, Scene
from extremal.report.tables import table_html, text_html
from extremal.results.sampling import BURNING, burn_table

# So many burns are in sight at once. The rest fold away, and those beyond the second number are left out.
_IN_SIGHT, _MOST_LISTED = 12, 2000
_KINDS = {"prograde": BLUE, "retrograde": RED, "cross-track": GREEN, "radial": ORANGE}


class Burns(NamedTuple):
    """A row for each, in the problem's units. `parts` is the thrust's integral in the orbit's local axes."""

    start: Array
    end: Array
    delta_v: Array
    parts: Array

    @property
    def kinds(self) -> Array:
        """The index in `_KINDS` of each one's greatest part."""
        radial, along, cross = self.parts.T
        return np.asarray(np.argmax([along, -along, np.abs(cross), np.abs(radial)], axis=0))


def _spent(scene: Scene) -> Array:
    """The delta-v so far, at each row."""
    (rows,) = scene.rows
    assert rows.view.delta_v is not None
    return rows.running(rows.view.delta_v)


def burns_of(scene: Scene) -> Burns:
    """Those of burns.csv."""
    start, end, delta_v = burn_table(scene.result._legs)[1].T
    sample = scene.sample
    direction = scene.local_components(sample) * (sample.throttle > 0)[:, None]
    gains = np.diff(_spent(scene))[:, None] * (direction[1:] + direction[:-1]) / 2
    totals = np.vstack([np.zeros(3), np.cumsum(gains, axis=0)])
    parts = [np.interp(end, sample.time, each) - np.interp(start, sample.time, each) for each in totals.T]
    return Burns(start, end, delta_v, np.column_stack(parts))


def _fixed(values: Array, largest: float, digits: int) -> list[str]:
    """All with as many decimals as give `largest` that many digits, so that a column lines up."""
    decimals = max(digits - 1 - math.floor(math.log10(largest)), 0) if largest > 0 else 0
    return [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def _date(epoch: datetime, seconds: float) -> str:
    """In UTC, to the second."""
    try:
        date = epoch + timedelta(seconds=seconds + 0.5)
        date -= timedelta(seconds=elapsed(epoch, date) - (date - epoch).total_seconds())
    except OverflowError:
        return "after 9999"
    return date.replace(tzinfo=None).isoformat(" ", "seconds")


def _rows(scene: Scene, burns: Burns, epoch: datetime | None) -> list[list[str]]:
    lengths, speed, most = burns.end - burns.start, scene.unit("m/s")[0], burns.delta_v.max()
    unit, size = scene.unit("s", lengths)
    columns = {"burn": [str(number + 1) for number in range(len(lengths))]}
    if epoch is not None and not scene.mission.units.canonical:
        columns["start, UTC"] = [_date(epoch, time) for time in burns.start]
    columns |= {
        titled("start", scene.time_unit[0]): _fixed(
            scene.clock(burns.start), scene.clock(burns.end).max(), 6
        ),
        titled("length", unit): _fixed(lengths / size, lengths.max() / size, 4),
        titled("delta-v", speed): _fixed(burns.delta_v, most, 4),
    }
    for name, part in zip(("radial", "along-track", "cross-track"), burns.parts.T, strict=True):
        columns[name] = _fixed(part, most, 3)
    return [[*columns], *map(list, zip(*columns.values(), strict=True))]


def _overview(scene: Scene, burns: Burns) -> str:
    def amount(si: str, *values: float) -> str:
        unit, size = scene.unit(si, np.array(values))
        texts = dict.fromkeys(f"{value / size:.4g}" for value in values)
        return f"{' to '.join(texts)} {unit}".strip()

    count, lengths = len(burns.start), burns.end - burns.start
    if not count:
        return "The engine stays off."
    counts = zip(_KINDS, np.bincount(burns.kinds, minlength=len(_KINDS)), strict=True)
    kinds = ", ".join(f"{number:,} {kind}" for kind, number in counts if number)
    return (
        f"{count:,} burn{'s' * (count > 1)} of {amount('s', lengths.min(), lengths.max())} ({kinds}), for "
        f"a delta-v of {amount('m/s', burns.delta_v.sum())}. The engine is on for "
        f"{100 * lengths.sum() / scene.sample.time[-1]:.3g}% of the time."
    )


def burns_html(scene: Scene, epoch: datetime | None) -> str:
    burns = burns_of(scene)
    text = f"<p>{text_html(_overview(scene, burns))}</p>"
    if not len(burns.start):
        return text
    header, *rows = _rows(scene, burns, epoch)
    text += table_html([header, *rows[:_IN_SIGHT]])
    if rest := rows[_IN_SIGHT:_MOST_LISTED]:
        label = f"Burns {rest[0][0]} to {rest[-1][0]}" if len(rest) > 1 else "The last burn"
        label += f"; burns.csv has all {len(rows):,}" * (len(rows) > _MOST_LISTED)
        text += f"<details><summary>{label}</summary>{table_html([header, *rest])}</details>"
    note = (
        "The last three columns are the parts of the delta-v. Thrust that turns within a burn partly cancels."
    )
    return f'{text}<p class="note">{note}</p>'


def burns_plate(scene: Scene) -> Plate | None:
    burns, sample = burns_of(scene), scene.sample
    if not len(burns.start):
        return None
    figure, grid = panels(3, 1, scene.time_label)
    (each, where, total), time, speed = grid[:, 0], scene.clock(sample.time), scene.unit("m/s")[0]
    orbit = cartesian_to_classical(scene.mu, sample.position, sample.velocity)
    # The node of a nearly equatorial orbit wanders, and would carry the angle with it.
    flat = np.sin(orbit.i).min() < 0.02
    angle = np.degrees(orbit.argp + orbit.true_anomaly + flat * orbit.raan * np.cos(orbit.i).round()) % 360
    angle[1:][np.abs(np.diff(angle)) > 180] = np.nan  # no line across the wrap
    own = burns.kinds[np.clip(np.searchsorted(burns.start, sample.time, "right") - 1, 0, None)]
    few = len(burns.start) <= 5 * _IN_SIGHT
    for index, (kind, colour) in enumerate(_KINDS.items()):
        if not (chosen := burns.kinds == index).any():
            continue
        middles, sizes = scene.clock((burns.start + burns.end)[chosen] / 2), burns.delta_v[chosen]
        each.plot(middles, sizes, "o", color=colour, markersize=5 if few else 2.5, label=kind, clip_on=False)
        if few:
            each.vlines(middles, 0, sizes, color=colour, linewidth=0.8)
        on = np.where((own == index) & (sample.throttle > BURNING), angle, np.nan)
        where.plot(time, on, color=colour, linewidth=3 if few else 1.4, solid_capstyle="round")
    each.set_title(titled("delta-v of each burn", speed))
    each.set_ylim(0, 1.1 * burns.delta_v.max())
    each.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)
    where.set_title(f"where the engine is on: {'true longitude' if flat else 'argument of latitude'}, deg")
    where.set(ylim=(0, 360), yticks=range(0, 361, 90))
    total.set_title(titled("delta-v so far", speed))
    total.plot(time, _spent(scene), color="black", linewidth=1.1)
    return Plate("When and where it burns", "Each burn has the colour of its greatest part.", figure)
