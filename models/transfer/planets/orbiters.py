"""The bodies that a flight meets: a planet, or a small body known by its elements or from an SPK file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache

import numpy as np

from extremal.models.astro.bodies import BODIES, body_axes
from extremal.models.astro.elements import classical_to_cartesian, true_anomaly_of
from extremal.models.astro.ends.messages import own_epoch
from extremal.models.astro.ends.orbit_input import ALIASES, ORBIT_KEYS, PLACE_KEYS, Target
from extremal.models.astro.ends.reading import Scene, is_state, read_departure
from extremal.models.astro.ephemerides.jpl import PLANETS, Kernel, day_of, tdb_of
from extremal.models.astro.ephemerides.pieces import Pieces
from extremal.models.astro.forces.gravity import ThirdBody
from extremal.models.astro.forces.sun import ASTEROID_EPOCH, ASTEROIDS
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table, printable
from extremal.models.inputs.units import ASTRONOMICAL_UNIT, DAY

# mu (Brozovic and others, "The orbits and masses of satellites of Pluto") and the IAU's radius, in SI.
_PLUTO = 869.6e9, 1188.3e3
_ALWAYS = -np.inf, np.inf
# Elements older than this get a warning, unless the planets' pull moves them.
_STALE = 3653 * DAY
_COAST_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Orbiter:
    """`states` gives rows of position and velocity in the problem's axes, at seconds from its epoch.

    They are known over `coverage`. A body with no `mu` cannot turn a flyby.
    """

    name: str
    states: Callable[[Array], Array]
    coverage: tuple[float, float] = _ALWAYS
    mu: float = 0.0
    radius: float = 0.0


def _coasting(table: Table, scene: Scene, state: Array, time: float) -> Callable[[Array], Array]:
    """The path under the problem's gravity through that state, which holds at `time`."""
    mu, pulls = scene.body.mu, [force for force in scene.gravity if isinstance(force, ThirdBody)]

    def rates(t: float, y: Array) -> Array:
        pull = -y[:3] / np.linalg.norm(y[:3]) ** 3
        for force in pulls:
            (body,) = force.ephemeris.reference(np.array([t]))
            pull += force.mass_ratio * (
                (body - y[:3]) / np.linalg.norm(body - y[:3]) ** 3 - body / np.linalg.norm(body) ** 3
            )
        return np.append(y[3:], mu * pull)

    flown: dict[float, tuple[float, Callable[[Array], Array]]] = {}

    def states(times: Array) -> Array:
        from scipy.integrate import solve_ivp

        found = np.tile(state, (len(times), 1))
        for sense in (-1.0, 1.0):
            own, reach = sense * (times - time) > 0, float(np.max(sense * (times - time), initial=0))
            if reach > flown.get(sense, (0.0,))[0]:
                sizes = _COAST_TOLERANCE * np.repeat(np.linalg.norm(state.reshape(2, 3), axis=1), 3)
                path = solve_ivp(
                    rates,
                    (time, time + sense * reach),
                    state,
                    "DOP853",
                    dense_output=True,
                    rtol=_COAST_TOLERANCE,
                    atol=sizes,
                )
                if not (path.success and path.sol):
                    raise table.error(
                        "", "cannot be carried to the dates of the flight: it hits another body"
                    )
                flown[sense] = reach, path.sol
            if own.any():
                found[own] = flown[sense][1](times[own]).T
        return found

    return states


def _by_elements(table: Table, scene: Scene, epoch: datetime, has_window: bool) -> Callable[[Array], Array]:
    own = own_epoch(table) or table.epoch("epoch")
    if own is None and has_window:
        raise table.error("epoch", "missing; with a launch window, say at which date the elements hold")
    for key in filter(lambda key: str(table.raw(key)).strip().lower() == "free", (*ORBIT_KEYS, *ALIASES)):
        raise table.error(key, 'cannot be "free" for a body that is met at a date; give its value')
    start = read_departure(table.without("epoch"), scene._replace(epoch=own or epoch, forces=()), Target())
    since = tdb_of(own or epoch) - tdb_of(epoch)
    _warn_if_stale(table, scene, since)
    return _coasting(table, scene, np.append(start.position, start.velocity), since)


def _warn_if_stale(table: Table, scene: Scene, since: float) -> None:
    if abs(since) > _STALE and not scene.gravity:
        scene.warnings.append(
            f"The elements of the {table.path} are {abs(since) / DAY / 365.25:.0f} years from the launch, "
            "and are carried on a fixed ellipse. Use elements from nearer that date, or an SPK file."
        )


def _named(table: Table, scene: Scene, origin: float, kernel: Callable[[], Kernel]) -> Orbiter:
    name, axes = table.choice("body", (*PLANETS, *ASTEROIDS)), body_axes(scene.body)
    if name in ASTEROIDS:
        a, e, *degrees = ASTEROIDS[name]
        i, node, argp, mean = np.radians(degrees)
        state = classical_to_cartesian(
            scene.body.mu, a * ASTRONOMICAL_UNIT, e, i, node, argp, true_anomaly_of(mean, e)
        )
        _warn_if_stale(table, scene, ASTEROID_EPOCH - origin)
        return Orbiter(name, _coasting(table, scene, np.concatenate(state), ASTEROID_EPOCH - origin))
    if any(isinstance(f, ThirdBody) and getattr(f.ephemeris, "name", "") == name for f in scene.forces):
        raise InputError(
            f"forces.{name}", "cannot pull on a flight that meets it, and so passes through its centre"
        )
    first, last = (source := kernel()).coverage
    return Orbiter(
        name,
        lambda times: (source.states(name, origin + times).reshape(-1, 3) @ axes.T).reshape(-1, 6),
        (first - origin, last - origin),
        *(_PLUTO if name == "pluto" else (BODIES[name].mu, BODIES[name].radius)),
    )


def _tabulated(table: Table, scene: Scene, origin: float) -> Orbiter:
    try:
        pieces = Pieces.of_text(table.text("ephemeris"))
    except ValueError:
        raise table.error("ephemeris", "is damaged; give the SPK file again, with file and id") from None
    axes, (first, last) = body_axes(scene.body), pieces.coverage
    return Orbiter(
        table.path,
        lambda times: (pieces.states(origin + times).reshape(-1, 3) @ axes.T).reshape(-1, 6),
        (first - origin, last - origin),
    )


def is_orbiter(table: Table) -> bool:
    """Whether a target is a body, and not an orbit or a fixed place."""
    placed = is_state(table) or any(table.has(key) and table.raw(key) != "free" for key in PLACE_KEYS)
    return any(map(table.has, ("body", "ephemeris", "opm"))) or (table.flag("moving") and placed)


def read_orbiter(
    table: Table,
    scene: Scene,
    epoch: datetime,
    has_window: bool,
    kernel: Callable[[], Kernel],
    own_keys: tuple[str, ...],
) -> Orbiter:
    """`own_keys` are left to the caller. `kernel` is called only if a planet is named."""
    label, rest = table.text("name", None), table.without("name", *own_keys)
    if source := next(filter(table.has, ("body", "ephemeris")), None):
        for key in filter(
            rest.has, (*ORBIT_KEYS, *ALIASES, "epoch", "opm", "body" if source != "body" else "ephemeris")
        ):
            raise table.error(
                key, f"conflicts with {'file' if source != 'body' else source}, which gives the whole state"
            )
        table.allow(source, "name", *own_keys)
        origin = tdb_of(epoch)
        orbiter = (
            _named(table, scene, origin, cache(kernel))
            if source == "body"
            else _tabulated(table, scene, origin)
        )
    else:
        if not any(map(rest.has, (*ORBIT_KEYS, *ALIASES, "opm"))):
            table.allow("body", "file", "id", "name", *own_keys, *ORBIT_KEYS, "epoch")
            raise table.error(
                "body", 'missing; name a planet, such as body = "venus", or give elements or a file'
            )
        table.aliased(ALIASES).allow("name", *own_keys, *ORBIT_KEYS, "epoch", "opm", "elements")
        orbiter = Orbiter(table.path, _by_elements(rest, scene, epoch, has_window))
    return replace(orbiter, name=printable(label)[:60]) if label else orbiter


def require_coverage(table: Table, orbiter: Orbiter, epoch: datetime, first: float, last: float) -> None:
    if first < orbiter.coverage[0] or last > orbiter.coverage[1]:
        known, wanted = (
            " to ".join(day_of(tdb_of(epoch) + t) for t in pair) for pair in (orbiter.coverage, (first, last))
        )
        raise table.error("file", f"gives the body from {known}, and the flight may meet it from {wanted}")
