"""The check of a duty cycle, from the times at which the engine starts and stops."""

import casadi as ca
import numpy as np

from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import column
from extremal.models.core.controls import Throttled
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.mission import Check
from extremal.models.core.trajectory import REVOLUTION, Trajectory

# A share of a revolution: some milliseconds in low orbit.
_LIMIT = 1e-6
_SAMPLES_A_REVOLUTION = 8


def duty_check(form: MayerPhase, path: Trajectory, engine: Engine, lit: ca.SX, duty: float) -> Check:
    """The engine is on wherever its throttle is open at all. The independent variable is the angle swept."""
    assert isinstance(engine.control, Throttled)
    even = np.arange(0, path.span, REVOLUTION / _SAMPLES_A_REVOLUTION)
    edges = np.unique(np.concatenate([even, np.clip(path.switches(), 0, path.span), [path.span]]))
    middles = (edges[1:] + edges[:-1]) / 2
    spans = np.diff(path.sample(edges).states[:, form.time_index])
    states, _, controls = path.sample(middles)
    throttle, light = form.measure(column(engine.control.throttle, lit), states, controls, path.smoothing).T
    revolutions = (middles // REVOLUTION).astype(int)
    over = np.bincount(revolutions, spans * ((throttle > 0) * light - duty))
    periods = np.bincount(revolutions, spans)
    # The last revolution is incomplete, and may be too short to measure against.
    periods[-1] = periods[-2:].max()
    return Check("duty cycle", max(0.0, float(np.max(over / periods))), _LIMIT)
