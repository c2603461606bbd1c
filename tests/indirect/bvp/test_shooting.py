"""The indirect stage against hand-written equations, finite differences and a second integrator."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from transfers import circle, transfer

import extremal
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.newton import levenberg_marquardt, newton
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.multirev.stm_interpolation import can_interpolate, interpolated_stms
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import evaluate
from extremal.models.core.controls import Direction
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import UNSMOOTHED, MayerProblem
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions, Phase, Variable, one_phase


def extremal_of(result):
    return result._legs[0].extremal.only


def test_derived_flow_is_the_primer_vector_equations():
    r, v, u, t = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("u", 3), ca.SX.sym("t")
    states = [Variable(symbol) for symbol in ca.vertsplit(ca.vertcat(r, v))]
    rates = ca.vertcat(v, -r / ca.norm_2(r) ** 3 + 0.1 * u)
    ocp = one_phase(Phase(Variable(t), states, rates, [Direction(u)]), Conditions(), Conditions(), t)
    flow = Flow(MayerProblem(ocp).only)
    for z in np.random.default_rng(1).normal(size=(20, 14)):
        (x, speed), (pull, primer), n = z[:6].reshape(2, 3), z[7:13].reshape(2, 3), np.linalg.norm(z[:3])
        thrust, tide = 0.1 * primer / np.linalg.norm(primer), primer / n**3 - 3 * x * (x @ primer) / n**5
        found = evaluate(flow.slopes, z, flow.values(UNSMOOTHED, np.ones(14), 1.0), [])[0][0]
        assert found == pytest.approx(
            np.concatenate([speed, thrust - x / n**3, [1], tide, -pull, [0]]), rel=1e-9
        )


def test_the_jacobian_jumps_at_switches_as_finite_differences_say(mars):
    path = extremal_of(mars)
    flow, start, span = path.flow, path.nodes[:1], np.array([path.span])
    assert len(path.switches()) == 4
    step = 1e-7 * np.random.default_rng(2).normal(size=start.shape)
    ahead, behind = (
        flow.integrator.run(start + s, span, path.constants, Monitor())[0].end for s in (step, -step)
    )
    found = flow.stms(start, span, path.constants, Monitor())[0] @ step[0]
    assert found == pytest.approx((ahead - behind) / 2, abs=1e-5 * np.abs(found).max())


def test_interpolated_matrices_are_close_to_the_integrated_ones():
    path = extremal_of(
        extremal.solve(transfer(circle(9000) | {"e": 0.1}, circle(20000, 5) | {"e": 0.3}, "0.45 N"))
    )
    assert can_interpolate(path)
    exact = path.flow.stms(path.nodes, np.diff(path.knots), path.constants, Monitor())
    assert np.abs(interpolated_stms(path, Monitor())[0] - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.parametrize("name", ["quick", "mars"])
def test_shooting_returns_to_the_answer_from_a_disturbed_start(name, request):
    path = extremal_of(request.getfixturevalue(name))
    noise = 1e-3 * np.random.default_rng(3).normal(size=path.nodes.shape)
    found = shoot(Iterate([part_of(replace(path, nodes=path.nodes + noise))]), Monitor()).only.arc
    assert found.nodes == pytest.approx(path.nodes, abs=1e-7)


def test_sampled_thrust_flies_to_mars_in_another_integrator(mars):
    table = mars.table()
    times, mu = table["time_s"], 132712440018e9
    thrust = [0.5 * table["throttle"] * table[name] for name in ("ux", "uy", "uz")]

    def rates(t, y):
        force = np.array([np.interp(t, times, values) for values in thrust])
        flow = 0.5 * np.interp(t, times, table["throttle"]) / (2000 * 9.80665)
        return [*y[3:6], *(force / y[6] - mu * y[:3] / np.linalg.norm(y[:3]) ** 3), -flow]

    rows = np.column_stack(list(table.values())[1:8])
    flown = solve_ivp(rates, (0, times[-1]), rows[0], rtol=1e-10, atol=1e-6).y[:, -1]
    assert np.linalg.norm(flown[:3] - [-172682023e3, 176959469e3, 7948912e3]) < 1e-5 * 2.5e11
    assert flown[6] == pytest.approx(mars.final_mass, rel=1e-6)


@pytest.mark.parametrize(("case", "tuned"), [("gto-geo-60N", "quick"), ("earth-mars", "mars")])
def test_the_slow_integrator_gives_the_same_verified_answer_and_a_warning(case, tuned, request, monkeypatch):
    wanted = request.getfixturevalue(tuned)
    monkeypatch.setenv("EXTREMAL_INTEGRATOR", "cvodes")
    result = extremal.solve(case, start_from=wanted)
    assert result.status == "verified"
    assert (wanted.summary["integrator"], result.summary["integrator"]) == ("picard", "cvodes")
    assert wanted.warnings == []
    assert result.warnings == [
        "The slow integrator, CVODES, was used, since EXTREMAL_INTEGRATOR asks for it."
    ]
    assert (result.duration, result.propellant) == pytest.approx(
        (wanted.duration, wanted.propellant), rel=1e-8
    )


class Circle:
    """x^2 + y^2 = `square`, stated twice: singular everywhere, and with no root if `square` is negative."""

    def __init__(self, square):
        self.square = square

    def residual(self, x):
        return np.full(2, x @ x - self.square)

    def jacobian(self, x):
        return np.array([2 * x, 2 * x])

    def error(self, residual):
        return np.abs(residual).max()

    def projected(self, x):
        return x


@pytest.mark.parametrize("method", [newton, levenberg_marquardt])
def test_a_family_of_roots_is_reached_and_no_root_is_a_failure(method):
    assert np.linalg.norm(method(Circle(4), np.array([1.0, 0.5]), 1e-12, 30).x) == pytest.approx(2)
    with pytest.raises(Failure):
        method(Circle(-1), np.array([1.0, 0.5]), 1e-12, 30)
