"""Many rough flights at once, forwards or backwards from one end, under simple random laws of thrust.

Those that barely thrust leave an unstable orbit along its manifolds, and the others spread about them.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.three_body.request import End, Voyage
from extremal.models.three_body.system import acceleration, runge_kutta, sundman

# In s, which is about 30 steps a revolution; and the most steps of a flight.
STEP, _MOST_STEPS = 0.2, 400
# The least burn of a flight, as a share of the region's speed.
_FAINTEST = 0.01
# With no surface, a flight ends this share of a body's own unit of length from it.
_CORE = 0.012
# Each row holds a state, the time since the end, the delta-v, and the thrust as a share of full.
TIME, DELTA_V, THRUST = 6, 7, slice(8, 11)


class Bundle(NamedTuple):
    """`rows` go by step and by flight, and are not a number once it ends. `phases` say where it began."""

    rows: Array
    phases: Array


@cache
def _advance() -> ca.Function:
    """A law is a level, two times between which it holds, a weight on the velocity, and a fixed vector."""
    y, law, given = ca.SX.sym("y", 8), ca.SX.sym("law", 7), ca.SX.sym("given", 4)
    (mass_ratio, push, exhaust, sense), r, v = ca.vertsplit(given), y[:3], y[3:6]
    aim = law[3] * v / ca.sqrt(ca.sumsqr(v) + 1e-12) + law[4:]
    level = law[0] * (y[TIME] >= law[1]) * (y[TIME] <= law[2])
    thrust, gain = level * aim / ca.sqrt(ca.sumsqr(aim) + 1e-12), push * ca.exp(sense * y[DELTA_V] / exhaust)
    motion = sense * column(v, acceleration(mass_ratio, r, v) + gain * thrust)
    rates = sundman(mass_ratio, r) * column(motion, 1, gain * level)
    # Strong thrust asks for shorter steps than gravity does.
    step = STEP / ca.sqrt(
        1 + (gain * level * sundman(mass_ratio, r)) ** 2 / (ca.sumsqr(v) + 0.01 * mass_ratio ** (2 / 3))
    )
    return compiled("advance", [y, law, given], [runge_kutta(rates, y, step), thrust])


def _laws(voyage: Voyage, random: np.random.Generator, count: int, horizon: float) -> Array:
    aims = (
        random.normal(size=(count, 3)) * [1, 1, not voyage.planar] * random.choice([0, 0.3, 1, 3], (count, 1))
    )
    along = random.choice([-1.0, 1.0], count)
    if voyage.goal.duration is None:
        return np.column_stack(
            [random.uniform(0.5, 1, count), np.zeros(count), np.full(count, horizon), along, aims]
        )
    energies = [float(voyage.system.jacobi(end.state)) for end in voyage.ends if not end.spiral] or [0.0]
    most = min(
        voyage.acceleration * horizon, 2 * voyage.delta_v[1] + voyage.size + 2 * np.ptp(energies) ** 0.5
    )
    burns = (
        np.exp(random.uniform(np.log(min(_FAINTEST * voyage.size, most / 30)), np.log(most), count))
        / voyage.acceleration
    )
    lengths = np.minimum(np.maximum(burns, 0.15) * np.exp(random.uniform(0, 2, count)), horizon)
    begins = (horizon - lengths) * random.uniform(size=count) ** 2
    levels = np.minimum(burns / lengths, 1) * (np.arange(count) > 0)
    return np.column_stack([levels, begins, begins + lengths, along, aims])


def fly(voyage: Voyage, starts: Array, sense: int, horizon: float, seed: int) -> Array:
    """Rows of a `Bundle`, from rows of states."""
    system, craft = voyage.system, voyage.craft
    laws, exhaust = (
        _laws(voyage, np.random.default_rng(seed), len(starts), horizon),
        craft.exhaust_velocity / system.units.speed,
    )
    push = voyage.acceleration * (
        np.exp(voyage.delta_v.sum() / exhaust) if sense < 0 else np.exp(voyage.delta_v[0] / exhaust)
    )
    floors = np.maximum(voyage.floors, _CORE * np.cbrt(system.masses) * (voyage.floors == 0))
    floors = np.minimum(floors, 0.9 * system.distances(starts).min(axis=0))
    y, batch, alive = np.pad(starts, ((0, 0), (0, 2))), np.arange(len(starts)), np.ones(len(starts), bool)
    rows = np.full((_MOST_STEPS, len(starts), THRUST.stop), np.nan)
    for step in range(_MOST_STEPS):
        after, thrust = evaluate(_advance(), y, laws[batch], [system.mass_ratio, push, exhaust, sense])
        rows[step, batch[alive]] = np.hstack([y, thrust])[alive]
        distances = system.distances(after)
        alive &= (
            (y[:, TIME] < horizon) & np.all(distances > floors, axis=1) & (distances[:, 1] < 8 * voyage.size)
        )
        if not alive.any():
            return rows[: step + 1]
        # Each size of batch needs a function of its own, so the flights that have ended are dropped in
        # halves.
        kept = np.argsort(~alive, kind="stable")[: len(batch) // (1 + (alive.sum() <= len(batch) // 2))]
        y, batch, alive = np.where(alive[:, None], after, y)[kept], batch[kept], alive[kept]
    return rows


def bundle_from(voyage: Voyage, end: End, sense: int, count: int, horizon: float) -> Bundle:
    phases = np.random.default_rng(0).uniform(0, REVOLUTION, count) * (end.orbit is not None)
    starts = end.orbit.at(phases) if end.orbit else np.tile(end.state, (count, 1))
    return Bundle(fly(voyage, starts, sense, horizon, 1 + sense), phases)
