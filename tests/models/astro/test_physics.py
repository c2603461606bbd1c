"""A new force or thruster is one class, which serves both kinds of variables and is checked apart."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import casadi as ca
import numpy as np
import pytest
from kernel import best_of
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from transfers import MU, circle, transfer

from extremal.models.asteroid.point_masses import PointMasses, SpinningField
from extremal.models.astro.bodies import BODIES
from extremal.models.astro.forces.gravity import ThirdBody, Zonal
from extremal.models.astro.forces.sun import Sun
from extremal.models.astro.physics import Force, Setting, State, Thruster
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import compiled, evaluate
from extremal.models.core.mission import Units
from extremal.models.core.ocp import Constants, Variable
from extremal.models.transfer.cartesian import cartesian_mission
from extremal.models.transfer.equinoctial import transfer_mission
from extremal.models.transfer.guess.cartesian import Starts, course_of
from extremal.models.transfer.request import read_request
from extremal.results.sampling import trajectory_table

EARTH, THRUST, EXHAUST, RADIUS, FRICTION = BODIES["earth"], 400.0, 3000.0, 7000e3, 5e-3


@dataclass(frozen=True)
class Friction(Force):
    """A force of -FRICTION v newtons on a craft of 1,000 kg at the start; `slip` spoils the solvers' copy."""

    slip: float = 1.0

    def acceleration(self, at, setting):
        return (
            -setting.constants("friction", self.slip * FRICTION / 1000 * setting.units.time)
            / at.mass
            * at.velocity
        )

    def reference(self, at, setting):
        return -FRICTION * setting.units.speed * at.velocity / (1000 * at.mass) / setting.units.acceleration


@dataclass(frozen=True)
class Beamed(Thruster):
    """Its thrust falls as the square of the distance from the centre."""

    slip: float = 1.0

    def output(self, at, setting):
        units = setting.units
        push = THRUST / 1000 / units.acceleration * (RADIUS / units.length) ** 2 / ca.sumsqr(at.position)
        return push, self.slip * push * units.speed / EXHAUST

    def reference(self, at, setting):
        return THRUST * RADIUS**2 / ca.sumsqr(at.position * setting.units.length), EXHAUST


def solved(variables, force, thruster):
    problem = transfer(circle(7000, 140) | {"raan": "30 deg"}, {"a": "8000 km", "e": 0.05}, f"{THRUST} N")
    problem["spacecraft"] = {"mass": "1000 kg", "thrust": f"{THRUST} N", "exhaust_velocity": f"{EXHAUST} m/s"}
    request = read_request(problem_table(problem))
    request = replace(request, forces=(force,), craft=replace(request.craft, thruster=thruster))
    return best_of(
        transfer_mission(request)
        if variables == "elements"
        else cartesian_mission(Starts(course_of(request)))
    )


def test_both_kinds_of_variables_give_one_answer_that_obeys_newtons_law():
    elements, cartesian = (solved(variables, Friction(), Beamed()) for variables in ("elements", "cartesian"))
    assert elements.verified and cartesian.verified
    assert tuple(elements.rows.figures)[:4] == pytest.approx(tuple(cartesian.rows.figures)[:4], rel=1e-6)
    rows = trajectory_table([elements])[1]

    def rates(t, y):
        r, thrust = np.linalg.norm(y[:3]), THRUST * RADIUS**2 / (y[:3] @ y[:3])
        direction = np.array([np.interp(t, rows[:, 0], rows[:, i]) for i in (9, 10, 11)])
        return [
            *y[3:6],
            *((thrust * direction - FRICTION * y[3:6]) / y[6] - MU * y[:3] / r**3),
            -thrust / EXHAUST,
        ]

    flown = solve_ivp(rates, rows[[0, -1], 0], rows[0, 1:8], rtol=1e-10, atol=1e-7).y[:, -1]
    assert flown[:3] == pytest.approx(rows[-1, 1:4], abs=50)
    assert flown[6] == pytest.approx(rows[-1, 7], abs=1e-3)


@pytest.mark.parametrize("variables", ["elements", "cartesian"])
@pytest.mark.parametrize(
    "spoiled", [(Friction(1.001), Beamed()), (Friction(), Beamed(1.00001))], ids=["force", "thruster"]
)
def test_the_flight_check_catches_a_slip_in_the_solvers_expression(variables, spoiled, monkeypatch):
    # With no further attempt, what is left is the first extremal.
    monkeypatch.setattr(
        "extremal.strategy.start.Start.done", property(lambda task: bool(task.context.candidates))
    )
    monkeypatch.setattr("extremal.strategy.optimum.Optimum.done", property(lambda task: bool(task.found)))
    monkeypatch.setattr("extremal.strategy.start.Salvage.done", True)
    best = solved(variables, *spoiled)
    assert {check.name for check in best.checks if not check.passed} == {"flight"}


@pytest.mark.parametrize(
    "force",
    [
        Zonal(EARTH.zonal, EARTH.zonal_radius),
        ThirdBody(Sun(EARTH, datetime(2030, 1, 1, tzinfo=UTC)), 333_000.0),
        SpinningField(
            PointMasses(np.array([0.7, 0.3]), np.array([[3e5, 0, 1e5], [-7e5, 1e5, 0]]), 1e-3), False
        ),
    ],
    ids=lambda force: type(force).__name__,
)
def test_each_force_agrees_with_its_reference_in_any_axes(force):
    random, constants, time = np.random.default_rng(0), Constants(), ca.SX.sym("time")
    setting, r = Setting(Units(7e6, 927.0), constants, Variable(time, 1e4)), ca.SX.sym("r", 3)
    first, second = (ca.SX(matrix) for matrix in Rotation.random(2, random_state=1).as_matrix())
    turned = State((first @ second).T @ r, ca.SX.zeros(3), 1.0, time, (first, second))
    both = [
        first @ second @ force.acceleration(turned, setting),
        force.reference(State(r, 0 * r, 1.0, time), setting),
    ]
    function = compiled("both", [r, time, constants.symbols], both)
    found, wanted = evaluate(
        function, random.uniform(1, 3, (20, 3)), random.uniform(0, 1e4, (20, 1)), constants.values
    )
    assert found == pytest.approx(wanted, abs=1e-9 * np.abs(wanted).max())
