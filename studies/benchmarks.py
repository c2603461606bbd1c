"""Published optima from beyond the five papers, computed afresh."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import casadi as ca

from extremal.files.problem import Source
from extremal.models.core.controls import Direction
from extremal.problem import Problem
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

# Betts' solution arrives in the ninth revolution of the true longitude.
NINTH_REVOLUTION = 17 * math.pi
# Figures this close are one optimum: inputs and constants are published to five or six digits.
_SAME_OPTIMUM = 3e-5


def largest_radius() -> Problem:
    """The largest circular orbit within reach in a given time (Bryson and Ho, "Applied Optimal Control")."""
    r, u, v, t = (ca.SX.sym(name) for name in "ruvt")
    thrust = ca.SX.sym("thrust", 2)
    push = 0.1405 / (1 - 0.0749 * t) * thrust
    return Problem(
        name="Largest radius (Bryson and Ho)",
        states=[r, u, v],
        rates=[u, v**2 / r - 1 / r**2 + push[0], -u * v / r + push[1]],
        controls=Direction(thrust),
        time=t,
        start=[1, 0, 1],
        end=[u == 0, v == 1 / ca.sqrt(r)],
        duration=3.32,
        maximize=r,
    )


def betts_transfer(final_longitude: float | None = None) -> Problem:
    """Betts' transfer with J2 to J4, in feet, seconds and pounds.

    From "Practical Methods for Optimal Control and Estimation Using Nonlinear Programming". The elements are
    the modified equinoctial ones, and the thrust is in radial, transverse and normal axes.
    Each revolution of arrival has a local optimum; a rough `final_longitude` picks one.
    """
    mu, radius, g0, isp = 1.407645794e16, 20925662.73, 32.174, 450
    p, f, g, h, k, longitude, weight, tau = map(ca.SX.sym, ["p", "f", "g", "h", "k", "L", "weight", "tau"])
    direction = ca.SX.sym("direction", 3)
    cos, sin = ca.cos(longitude), ca.sin(longitude)
    w, s2, tilt = 1 + f * cos + g * sin, 1 + h**2 + k**2, h * sin - k * cos
    pole = ca.vertcat(2 * tilt, 2 * (h * cos + k * sin), 2 - s2) / s2
    r, z = ca.SX.sym("r"), ca.SX.sym("z")
    legendre = [(3 * z**2 - 1) / 2, (5 * z**3 - 3 * z) / 2, (35 * z**4 - 30 * z**2 + 3) / 8]
    zonals = zip((2, 3, 4), (1082.639e-6, -2.565e-6, -1.608e-6), legendre, strict=True)
    potential = -mu / r * sum(j * (radius / r) ** n * polynomial for n, j, polynomial in zonals)
    gravity = ca.vertcat(ca.gradient(potential, r), ca.gradient(potential, z) / r * pole[1:])
    gravity = ca.substitute(gravity, ca.vertcat(r, z), ca.vertcat(p / w, pole[0]))
    thrust = 4.446618e-3 * (1 + tau / 100)
    radial, along, normal = ca.vertsplit(ca.sqrt(p / mu) / w * (gravity + g0 * thrust / weight * direction))
    motion = ca.sqrt(mu * p) * (w / p) ** 2
    return Problem(
        name="Betts' transfer with J2 to J4",
        states=[p, f, g, h, k, longitude, weight],
        rates=[
            2 * p * along,
            w * sin * radial + ((w + 1) * cos + f) * along - g * tilt * normal,
            -w * cos * radial + ((w + 1) * sin + g) * along + f * tilt * normal,
            s2 * cos * normal / 2,
            s2 * sin * normal / 2,
            motion + tilt * normal,
            -thrust / isp,
        ],
        controls=Direction(direction),
        parameters={tau: (-50, 0)},
        start=[21837080.052835, 0, 0, -0.25396764647494, 0, math.pi, 1],
        end=[
            p == 40007346.015232,
            f**2 + g**2 == 0.73550320568829**2,
            h**2 + k**2 == 0.61761258786099**2,
            f * h + g * k == 0,
            g * h - k * f <= 0,
            longitude <= 18 * math.pi,
        ],
        duration=(50_000, 100_000),
        maximize=weight,
        phase=longitude,
        pace=1 / motion,
        guess=None if final_longitude is None else {longitude: final_longitude},
    )


class _Benchmark(NamedTuple):
    """`published` is as printed, and `sense` is 1 if more is better."""

    problem: Source
    quantity: str
    read: Callable[[Result], float | None]
    published: str
    sense: int


def _benchmarks() -> dict[str, _Benchmark]:
    def hours(result: Result) -> float | None:
        return result.duration and result.duration / 3600

    def mass(result: Result) -> float | None:
        return result.final_mass

    def cost(result: Result) -> float | None:
        return result.details.get("cost")

    weight = "final weight, lb"
    return {
        "largest radius": _Benchmark(largest_radius(), "final radius", cost, "1.5252777", 1),
        "Betts, ninth revolution": _Benchmark(betts_transfer(NINTH_REVOLUTION), weight, cost, "0.2201791", 1),
        "Betts, no guess": _Benchmark(betts_transfer(), weight, cost, "0.2201791", 1),
        "gto-geo-60N": _Benchmark("gto-geo-60N", "duration, h", hours, "14.80036435", -1),
        "gto-geo-700mN": _Benchmark("gto-geo-700mN", "duration, h", hours, "1214.59222", -1),
        "earth-mars": _Benchmark("earth-mars", "final mass, kg", mass, "603.935", 1),
        "earth-dionysus": _Benchmark("earth-dionysus", "final mass, kg", mass, "2718.33", 1),
    }


def _note(name: str, benchmark: _Benchmark, result: Result) -> str | None:
    """Why our figure is not the published one; None if they agree to the digits printed."""
    ours, published = benchmark.read(result), float(benchmark.published)
    if result.status != "verified" or ours is None:
        return f"{name}: {result.message}"
    if abs(ours - published) <= 10.0 ** -len(benchmark.published.partition(".")[2]):
        return None
    share = abs(ours / published - 1)
    if share < _SAME_OPTIMUM:
        return f"{name}: the same optimum, {share:.0e} apart; the source may round or smooth differently."
    verdict = "better" if (ours - published) * benchmark.sense > 0 else "worse"
    more = "".join(
        f", with {key} = {value:.4g}" for key, value in result.details.get("parameters", {}).items()
    )
    turns = "" if result.revolutions is None else f", of {result.revolutions:.2f} revolutions"
    return f"{name}: another local optimum, {share:.2%} {verdict}{turns}{more}."


def _draw(results: Mapping[str, Result], path: Path) -> Path:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, result in results.items():
        if result.status == "failed" or result.summary["model"] != "own":
            continue
        table = result.table()
        if "weight" in table:
            label = f"{name}: {result.details['cost']:.7f} lb"
            right.plot(table["time"] / 3600, (table["f"] ** 2 + table["g"] ** 2) ** 0.5, label=label)
        else:
            for key, label in (("r", "radius"), ("u", "radial speed"), ("v", "transverse speed")):
                left.plot(table["time"], table[key], label=label)
    left.set(title="Largest radius", xlabel="time (canonical)")
    right.set(title="Betts' transfer", xlabel="time, h", ylabel="eccentricity")
    for axes in (left, right):
        if axes.lines:
            axes.legend()
    figure.savefig(path, dpi=130)
    return path


def run(folder: Path, log: Log) -> Findings:
    rows = [["problem", "quantity", "published", "ours", "status"]]
    results, notes = {}, []
    for name, benchmark in _benchmarks().items():
        log(f"solving {name}")
        results[name] = result = solve(benchmark.problem)
        ours = benchmark.read(result)
        shown = "-" if ours is None or result.status == "failed" else f"{ours:.10g}"
        rows.append([name, benchmark.quantity, benchmark.published, shown, result.status])
        notes.append(_note(name, benchmark, result))
    table = Comparison("Published optima", rows, [note for note in notes if note])
    complete = all(result.status == "verified" for result in results.values())
    return Findings([table], [_draw(results, folder / "own-models.png")], complete)
