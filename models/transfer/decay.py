"""What to tell the user of a craft whose drag is more than its thrust."""

from typing import NamedTuple

import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.astro.forces.drag import Drag
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.request import Request

_ANOMALIES = np.arange(720) * (REVOLUTION / 720)


class Decay(NamedTuple):
    """It is `certain` if the craft must climb, and drag is the stronger all round its orbit."""

    message: str
    certain: bool


def decay_of(request: Request) -> Decay | None:
    """None unless drag takes more energy from the start's orbit than full thrust could give it."""
    drag, craft, mu = (
        next((f for f in request.forces if isinstance(f, Drag)), None),
        request.craft,
        request.body.mu,
    )
    a, e, *angles, _ = cartesian_to_classical(mu, *request.origin_state)
    if drag is None or e >= 1 or request.goal.minimize not in ("time", "propellant"):
        return None
    r, v = classical_to_cartesian(mu, a, e, *angles, _ANOMALIES)  # type: ignore[call-arg]
    losses = drag.against_motion(r, v)
    mean = np.average(losses, weights=np.sum(r**2, axis=1) * np.linalg.norm(v, axis=1))
    if not mean > craft.acceleration:
        return None
    target = request.target
    climbs = max(size or 0.0 for size in (target.a, target.p, target.periapsis)) >= a or request.is_open
    return Decay(
        f"drag will bring the craft down: on the start's orbit it is {mean / craft.acceleration:.3g} "
        "times the thrust. Start higher, or give it more thrust or less area",
        climbs and bool(losses.min() > craft.acceleration),
    )
