"""A result made ready to draw: its rows, its units, and how to bin it if it has many revolutions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from extremal.models.astro.bodies import read_body
from extremal.models.astro.elements import local_axes
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Mission
from extremal.report.drawing import titled, trace
from extremal.report.units import length_unit, time_unit
from extremal.results.record import Record
from extremal.results.rows import Rows
from extremal.results.sampling import Sample, dense_sample, stage_rows

# With more revolutions than this, single cycles can no longer be told apart across a page.
MANY_REVOLUTIONS = 40
_MOST_BINS = 300


class Plate(NamedTuple):
    """A figure with the words that go beside it."""

    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True, eq=False)
class Scene:
    result: Record

    @cached_property
    def rows(self) -> list[Rows]:
        return stage_rows(self.result._legs, None)

    @cached_property
    def sample(self) -> Sample:
        return dense_sample(self.result._legs)

    @property
    def mission(self) -> Mission:
        return self.rows[0].mission

    @property
    def own(self) -> bool:
        """A user's own dynamics need not be those of a spacecraft."""
        return bool(self.result.summary["model"] == "own")

    @property
    def synodic(self) -> bool:
        """Whether its frame turns with two bodies."""
        return bool(self.result.summary["model"] == "three-body")

    def local_components(self, sample: Sample) -> Array:
        """The thrust direction as radial, along-track and cross-track, which Hill's frame has already.

        Among three bodies the track is that in the x-y plane.
        """
        position, velocity = sample.position, sample.velocity
        if self.synodic:
            position, velocity = np.cross(velocity, [0, 0, 1]), velocity * [1, 1, 0]
        elif not self.mission.view.inertial:
            return sample.direction
        return np.asarray(np.einsum("nij,nj->ni", local_axes(position, velocity), sample.direction))

    @property
    def mu(self) -> float:
        """Of an inertial model, whose own units make it 1."""
        return self.mission.units.length**3 / self.mission.units.time**2

    @cached_property
    def radius(self) -> float:
        if "radius" in self.result.details:
            return float(self.result.details["radius"])
        return read_body(problem_table(self.result.problem).table("body")).radius

    @cached_property
    def turns(self) -> Array:
        """Revolutions since the start, at each row. They never fall, even on the path of a failed solve."""
        total, parts = 0.0, []
        for rows in self.rows:
            count = rows.view.revolutions
            parts.append(total + (0 * rows.grid if count is None else np.nan_to_num(rows.running(count))))
            total = parts[-1][-1]
        turns = np.concatenate(parts)
        return np.asarray(np.maximum.accumulate(np.abs(turns - turns[0])))

    @property
    def many(self) -> bool:
        return not self.synodic and bool(MANY_REVOLUTIONS < self.turns[-1] < len(self.turns) / 4)

    def spread(self, count: int) -> Array:
        """Up to `count` whole revolutions, evenly spread in time, by the turns at which they begin."""
        times = np.maximum.accumulate(np.nan_to_num(self.sample.time))
        turns = np.interp(np.linspace(times[0], times[-1], count), times, self.turns)
        return np.unique(np.floor(np.minimum(turns, self.turns[-1] - 1)))

    @cached_property
    def bins(self) -> NDArray[np.intp] | None:
        """The first row of each bin of whole revolutions. A part left over joins the last bin."""
        return np.unique(np.searchsorted(self.turns, self.spread(_MOST_BINS))) if self.many else None

    @property
    def band_note(self) -> str:
        return " A band spans the values within each revolution, and its line is their mean." * self.many

    def unit(self, si: str, values: Array | float = 0.0) -> tuple[str, float]:
        """The name and size of a convenient unit for `values`, whose SI unit is `si`."""
        if self.mission.units.canonical:
            return (si if si in ("rad", "deg") else ""), 1.0
        sizes = np.abs(values)
        largest = float(np.max(sizes, initial=0.0, where=np.isfinite(sizes)))
        return length_unit(largest) if si == "m" else time_unit(largest) if si == "s" else (si, 1.0)

    @cached_property
    def time_unit(self) -> tuple[str, float]:
        return self.unit("s", self.sample.time)

    @property
    def time_label(self) -> str:
        return titled("time", self.time_unit[0])

    def clock(self, time: Array) -> Array:
        return time / self.time_unit[1]

    def draw(self, axes: Axes, name: str, si: str, values: Array) -> None:
        """A panel of `values`, one for each row, against time."""
        unit, size = self.unit(si, values)
        axes.set_title(titled(name, unit))
        trace(axes, self.clock(self.sample.time), values / size, self.bins)
