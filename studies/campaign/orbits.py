"""The audit of a trajectory's ends: elements of every kind, worked out afresh from its first or last row."""

from collections.abc import Iterator, Mapping
from typing import Any

import erfa
import numpy as np
from scipy.integrate import solve_ivp
from sgp4.api import Satrec

from extremal.models.core.arrays import Array
from extremal.studies.campaign.dynamics import Dynamics, number

# Shares of the orbit's size. Mean elements are defined only to the first order in J2.
_OSCULATING, _MEAN = 1e-6, 2e-5
# Two orbits with the same mean elements drift alike to within these shares.
_RATES = {"raan": 1e-3, "true_anomaly": 1e-7}
# A clock's reading rests on the model of the Earth's turning, and of the mean Sun, to this many degrees.
_CLOCK = 0.005
_HARMONICS, _SAMPLES = 5, 96


def _vectors(mu: float, r: Array, v: Array) -> tuple[Array, Array, Array]:
    """1 / a, the eccentricity vector and the unit normal, for rows of states."""
    h, distance = np.cross(r, v), np.linalg.norm(r, axis=1, keepdims=True)
    energy = 2 / distance - np.sum(v**2, axis=1, keepdims=True) / mu
    return energy, np.cross(v, h) / mu - r / distance, h / np.linalg.norm(h, axis=1, keepdims=True)


def _series(mu: float, r: Array, v: Array) -> Array:
    """Rows of a, e cos(argp), e sin(argp), i, raan, and nearly the mean argument of latitude."""
    energy, e, normal = _vectors(mu, r, v)
    raan = np.arctan2(normal[:, 0], -normal[:, 1])
    node = np.column_stack([np.cos(raan), np.sin(raan), 0 * raan])
    (ex, x), (ey, y) = (np.sum(axis * np.array([e, r]), axis=2) for axis in (node, np.cross(normal, node)))
    latitude, i = np.unwrap(np.arctan2(y, x)), np.arctan2(np.hypot(*normal.T[:2]), normal[:, 2])
    mean = latitude - 2 * (ex * np.sin(latitude) - ey * np.cos(latitude))
    return np.column_stack([1 / energy, ex, ey, i, np.unwrap(raan), mean])


def _coast(dynamics: Dynamics, state: Array, times: Array) -> Array:
    def rates(_: float, y: Array) -> Array:
        return np.append(y[3:], dynamics.gravity(y[None, :3]))

    return np.asarray(solve_ivp(rates, (0, times[-1]), state, "DOP853", times, rtol=1e-12, atol=1e-7).y.T)


def _mean(dynamics: Dynamics, state: Array) -> tuple[Array, Array]:
    """The values of `_series` and their rates, by fitting a line and harmonics to a coast on either side."""
    mu = dynamics.body.mu
    period = 2 * np.pi / np.sqrt(mu * _vectors(mu, state[None, :3], state[None, 3:])[0][0, 0] ** 3)
    times = np.linspace(0, 1.5 * period, _SAMPLES)

    before, after = (_coast(dynamics, state, sense * times) for sense in (-1, 1))
    rows, every = np.vstack([before[:0:-1], after]), np.append(-times[:0:-1], times)
    series = _series(mu, rows[:, :3], rows[:, 3:])
    waves = np.outer(series[:, 5], np.arange(1, _HARMONICS + 1))
    basis = np.column_stack([every**0, every / period, np.cos(waves), np.sin(waves)])
    fit = np.linalg.lstsq(basis, series)[0]
    return fit[0], fit[1] / period


def _clock_angles(dynamics: Dynamics, time: float, r: Array, raan: float) -> dict[str, float]:
    """The longitude under the craft, and the node's mean local time in degrees."""
    date = dynamics.date(np.array(time))
    to_earth = erfa.c2t06a(*date, *date, 0, 0) @ dynamics.axes.T
    place, node = to_earth @ r, to_earth @ [np.cos(raan), np.sin(raan), 0]
    return {
        "longitude": np.degrees(np.arctan2(place[1], place[0])),
        "ltan": np.degrees(np.arctan2(node[1], node[0])) + 360 * float(date[1] + 0.5),
    }


def _found(dynamics: Dynamics, wanted: Mapping[str, Any], row: Array) -> dict[str, tuple[float, float]]:
    """Each quantity in the problem's units, and how far from it a stated value may be."""
    body, time, mean = dynamics.body, row[0], wanted.get("elements") == "mean"
    # A moving target's elements hold at the start, so the craft coasts back to then.
    since = time * bool(wanted.get("moving"))
    state = _coast(dynamics, row[1:7], np.array([0, -since]))[-1] if since else row[1:7]
    (a, ex, ey, i, raan, latitude), rates = (
        _mean(dynamics, state)
        if mean
        else (_series(body.mu, state[None, :3], state[None, 3:])[0], np.zeros(6))
    )
    drift, share = rates * since, _MEAN if mean else _OSCULATING
    e, radius, angle = float(np.hypot(ex, ey)), body.radius / 1e3, np.degrees(share)
    tilt, size, a = max(np.sin(i), 1e-30), share * abs(a) / 1e3, a / 1e3
    found = {
        "a": (a, size),
        "altitude": (
            a - radius + np.copysign(a * e, a - radius - number(wanted.get("altitude", 0))),
            2 * size,
        ),
        "periapsis_altitude": (a * (1 - e) - radius, 2 * size),
        "apoapsis_altitude": (a * (1 + e) - radius, 2 * size),
        "c3": (-body.mu / a / 1e9, share * body.mu / np.linalg.norm(row[1:4]) / 1e6),
        "e": (e, share),
        "i": (np.degrees(i), angle),
        "raan": (np.degrees(raan), angle / tilt + _RATES["raan"] * abs(np.degrees(drift[4]))),
        "argp": (np.degrees(np.arctan2(ey, ex)), angle / tilt / max(e, 1e-30)),
    }
    if mean:
        found["true_anomaly"] = np.degrees(latitude), angle + _RATES["true_anomaly"] * np.degrees(drift[5])
    if {"longitude", "ltan"} & set(wanted):
        found |= {
            key: (value, _CLOCK) for key, value in _clock_angles(dynamics, time, row[1:4], raan).items()
        }
    return found


def _stated(key: str, value: str | float) -> float:
    return float(np.dot([15, 0.25], [*map(int, str(value).split(":"))])) if key == "ltan" else number(value)


def end_faults(dynamics: Dynamics, which: str, wanted: Mapping[str, Any], row: Array) -> Iterator[str]:
    """A mean end's `true_anomaly` is taken as that of a circular orbit."""
    if "tle" in wanted:
        day, part = dynamics.date(np.array(0.0))
        _, r, v = Satrec.twoline2rv(*wanted["tle"]).sgp4(day, float(part))
        # The two differ by a rotation.
        ours, theirs = row[1:7].reshape(2, 3), 1e3 * np.array([r, v])
        sizes = np.outer(*[np.linalg.norm(ours, axis=1)] * 2)
        if np.abs((ours @ ours.T - theirs @ theirs.T) / sizes).max() > _OSCULATING:
            yield f"the {which} row misses the TLE"
    for key, (value, slack) in _found(dynamics, wanted, row).items():
        if wanted.get(key, "free") != "free":
            ends = [_stated(key, end) for end in np.array(wanted[key], dtype=object, ndmin=1)]
            gap = value - (ends[0] + ends[-1]) / 2
            gap = (
                (gap + 180) % 360 - 180
                if key in ("raan", "argp", "true_anomaly", "longitude", "ltan")
                else gap
            )
            if not abs(gap) <= (ends[-1] - ends[0]) / 2 + slack:
                yield f"the {which} row misses {key}"
