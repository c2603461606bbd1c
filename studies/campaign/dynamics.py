"""The motion of a campaign's problem, for its audit. It shares only constants and data with the models."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import erfa
import numpy as np

from extremal.models.astro.bodies import BODIES, Body
from extremal.models.astro.forces.drag import read_atmosphere
from extremal.models.core.arrays import Array
from extremal.models.inputs.table import Table

_AU, _SOLAR_PRESSURE, _SPIN = 149_597_870_700.0, 1361 / 299_792_458, 7.292_115e-5
_TT_AHEAD = 69.184  # s of UTC, since 2017


def number(value: str | float) -> float:
    """A value of the campaigns' problems, in km, degrees, newtons, seconds or days as written."""
    return float(value.split()[0]) if isinstance(value, str) else value


def _length(vectors: Array) -> Array:
    return np.asarray(np.linalg.norm(vectors, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Each method takes rows of times, positions and so on, in SI units."""

    problem: Mapping[str, Any]

    @property
    def body(self) -> Body:
        return BODIES[self.problem["body"]["name"]]

    @property
    def forces(self) -> Mapping[str, Any]:
        return dict(self.problem.get("forces", {}))

    def date(self, times: Array) -> tuple[float, Array]:
        """The Julian date in UTC, in two parts."""
        since = datetime.fromisoformat(self.problem["epoch"]).replace(tzinfo=None) - datetime(2000, 1, 1, 12)
        return erfa.DJ00, (since.total_seconds() + times) / erfa.DAYSEC

    @cached_property
    def axes(self) -> Array:
        """Takes a vector in ICRF to the problem's axes."""
        dated = self.problem.get("frame") == "true-of-date"
        return np.asarray(erfa.pnm06a(*self.date(np.array(_TT_AHEAD))) if dated else np.eye(3))

    def gravity(self, r: Array) -> Array:
        """Minus the gradient of the potential with its zonal terms, by the complex-step method."""
        body, shifted = self.body, r[:, None, :] + 1e-20j * np.eye(3)
        radius, sine = (radius := np.sqrt(np.sum(shifted**2, axis=2))), shifted[..., 2] / radius
        series = np.array([0, 0, *body.zonal][: self.forces.get("zonal_degree", 0) + 1])
        weights = (
            series[:, None, None] * (body.zonal_radius / radius) ** np.arange(len(series))[:, None, None]
        )
        terms = np.polynomial.legendre.legval(sine, weights, tensor=False)
        return np.asarray(np.imag(body.mu / radius * (1 - terms)) * 1e20)

    def bodies(self, times: Array) -> dict[str, Array]:
        """Where the Sun and the Moon are, if they matter."""
        if not {"sun", "moon", "radiation_pressure"} & set(self.forces):
            return {}
        date = self.date(times + _TT_AHEAD)
        places = {"sun": -erfa.epv00(*date)[0]["p"], "moon": erfa.moon98(*date)["p"]}
        return {name: _AU * place @ self.axes.T for name, place in places.items()}

    def perturbation(self, r: Array, v: Array, mass: Array, bodies: Mapping[str, Array]) -> Array:
        """All but thrust and the central body's gravity."""
        total, craft = np.zeros_like(r), self.problem["spacecraft"]
        for name, place in bodies.items():
            if self.forces.get(name):
                total += BODIES[name].mu * (
                    (place - r) / _length(place - r) ** 3 - place / _length(place) ** 3
                )
        if self.forces.get("drag"):
            wind = v - np.cross([0, 0, _SPIN], r)
            density = read_atmosphere(Table(self.problem), self.body).density(_length(r))
            total -= 2.2 / 2 * density * number(craft["area"]) / mass * _length(wind) * wind
        if self.forces.get("radiation_pressure"):
            away = r - bodies["sun"]
            behind = np.sum(r * away, axis=1, keepdims=True) > 0
            lit = ~behind | (_length(np.cross(r, away)) > self.body.radius * _length(away))
            total += (
                lit
                * 1.3
                * _SOLAR_PRESSURE
                * number(craft["area"])
                / mass
                * _AU**2
                * away
                / _length(away) ** 3
            )
        return total
