"""The direct stage against closed forms and finite differences."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from transfers import MU, circle, transfer

from extremal.models.catalogue import mission_of
from extremal.models.core.controls import Unbounded
from extremal.models.core.mayer import MayerProblem, Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions, Phase, Variable, one_phase
from extremal.models.core.trajectory import Guess
from extremal.transcription.averaged.collocation import AveragedPhase, Averaging
from extremal.transcription.averaged.solve import mean_path
from extremal.transcription.nlp import compiled, ipopt
from extremal.transcription.nlp.program import Solver, derivatives
from extremal.transcription.radau.collocation import Options, RadauPhase, Transcription
from extremal.transcription.radau.errors import cost_error, state_errors
from extremal.transcription.radau.mesh import Mesh, radau
from extremal.transcription.radau.solve import Direct

END = 3.0


def direct(problem):
    return Direct(problem, Solver(ipopt.solve, {"tol": 1e-12}), Monitor())


def regulator(scale=1.0):
    """x' = u from x = 1, least integral of (x^2 + u^2) / 2: x = cosh(T - t) / cosh T, costate = u."""
    x, u, t = map(ca.SX.sym, "xut")
    phase = Phase(Variable(t, END), [Variable(x, scale)], u, [Unbounded(u, scale)], (x**2 + u**2) / 2)
    ocp = one_phase(phase, Conditions([x - 1]), Conditions([t - END]), cost_scale=1 / scale)
    guess = Guess(np.array([0, END]), np.array([[1, 0, 0], [1, END, 0]]), lambda y: np.zeros((len(y), 1)))
    return MayerProblem(ocp), guess


def costate_error(path, s):
    return np.abs(path.only.sample(s).costates[:, 0] + np.sinh(END - s) / np.cosh(END)).max()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 6), st.integers(0, 2**32 - 1))
def test_radau_is_exact_for_polynomials(degree, seed):
    scheme, random = radau(degree), np.random.default_rng(seed)
    high, low = (np.polynomial.Polynomial(random.normal(size=n)) for n in (2 * degree - 1, degree + 1))
    assert scheme.weights @ high(scheme.nodes) == pytest.approx(high.integ()(1.0), abs=1e-10)
    assert scheme.derivative @ low(scheme.points) == pytest.approx(low.deriv()(scheme.nodes), abs=1e-8)


def test_costates_converge_to_the_closed_form_at_the_schemes_order():
    problem, guess = regulator()
    paths = [direct(problem).solve(guess, [Mesh.uniform(n)]) for n in (8, 16, 32)]
    anywhere = np.array([costate_error(path, np.linspace(0, END, 97)) for path in paths])
    at_start = np.array([costate_error(path, np.zeros(1)) for path in paths])
    assert np.all(np.log2(anywhere[:-1] / anywhere[1:]) > 2.7)
    assert np.all(np.log2(at_start[:-1] / at_start[1:]) > 4.7)
    assert at_start[-1] < 1e-7


def test_costates_do_not_depend_on_the_scales():
    problem, guess = regulator(scale=7.0)
    assert costate_error(direct(problem).solve(guess, [Mesh.uniform(16)]), np.linspace(0, END, 50)) < 1e-4


def test_refinement_meets_its_tolerance_and_the_estimate_bounds_the_error():
    problem, guess = regulator()
    coarse = direct(problem).solve(guess, [Mesh.uniform(2)])
    fine = direct(problem).refine(coarse, 1e-5, rounds=6)
    assert state_errors(fine.only).sum() <= 1e-5 < state_errors(coarse.only).sum()
    for path in (coarse, fine):
        assert abs(path.cost - np.tanh(END) / 2) < cost_error(path)


def test_averaged_spiral_has_edelbaums_time_and_costate():
    problem = transfer(circle(7000), circle(14000)) | {"spacecraft": {"acceleration": "0.1 mm/s^2"}}
    mission = mission_of(problem)
    path = mean_path(direct(mission.problem), next(iter(mission.mean_guesses())))
    first, last = np.sqrt(MU / 7000e3), np.sqrt(MU / 14000e3)
    assert path.cost * mission.units.time == pytest.approx((first - last) / 1e-4, rel=1e-5)
    # The costate is minus the cost's derivative in the starting state.
    costate = path.costates[0, 0, 0] * mission.units.time / mission.units.length
    assert costate == pytest.approx(first / (2 * 7000e3) / 1e-4, rel=1e-3)


@pytest.mark.parametrize("averaging", [None, Averaging(4, 1.0, 3, np.full(8, 0.01), np.full((2, 8), 0.01))])
@pytest.mark.parametrize("machine_code", [False, True])
def test_assembled_derivatives_match_finite_differences(averaging, machine_code, monkeypatch):
    if machine_code:
        monkeypatch.setattr(compiled, "_FEWEST_PLACES", 2)
        monkeypatch.setattr(compiled, "_LEAST_WORK", 100)
    mission = mission_of(transfer(circle(9000), circle(12000, 5) | {"e": 0.2}, duration="4 d"))
    guess = next(iter(mission.mean_guesses()))
    given = mission.form, Mesh.uniform(3), guess, Options(Smoothing(0.1), relaxation=0.1)
    program = Transcription([AveragedPhase(*given, averaging) if averaging else RadauPhase(*given)]).program
    exact, random = derivatives(program, Monitor()), np.random.default_rng(0)
    assert any(isinstance(function, ca.Callback) for function in exact.callees) == machine_code
    x, step, weights = (
        program.start,
        1e-6 * random.normal(size=len(program.start)),
        random.normal(size=len(program.floor)),
    )

    def lagrangian_gradient(at):
        return 0.7 * exact.gradient(at, [])[1] + exact.jacobian(at, [])[1].T @ weights

    (f1, g1), (f0, g0) = exact.problem(x + step, []), exact.problem(x - step, [])
    hessian = ca.triu2symm(exact.hessian(x, [], 0.7, weights))
    for found, wanted in [
        (exact.gradient(x, [])[1].T @ step, f1 - f0),
        (exact.jacobian(x, [])[1] @ step, g1 - g0),
        (hessian @ step, lagrangian_gradient(x + step) - lagrangian_gradient(x - step)),
    ]:
        assert float(ca.norm_inf(2 * found - wanted)) < 1e-6 * float(ca.norm_inf(wanted))
