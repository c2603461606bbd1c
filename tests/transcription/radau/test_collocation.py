"""The direct stage against closed forms and finite differences."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from transfers import MU, circle, transfer

from extremal.models.catalogue import mission_of
from extremal.models.core.controls import Unbounded
from extremal.models.core.mayer import Form, Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.ocp import Conditions, Statement, Variable
from extremal.models.core.trajectory import Sketch
from extremal.transcription.nlp import ipopt
from extremal.transcription.nlp.program import Solver, derivatives
from extremal.transcription.radau.collocation import Averaging, Transcription
from extremal.transcription.radau.errors import cost_error, state_errors
from extremal.transcription.radau.mesh import Mesh, radau
from extremal.transcription.radau.solve import Direct

END = 3.0


def direct(form):
    return Direct(form, Solver(ipopt.solve, {"tol": 1e-12}), Watch())


def regulator(scale=1.0):
    """x' = u from x = 1, least integral of (x^2 + u^2) / 2: x = cosh(T - t) / cosh T, costate = u."""
    x, u, t = map(ca.SX.sym, "xut")
    statement = Statement(
        time=Variable(t, END),
        states=[Variable(x, scale)],
        rates=u,
        controls=[Unbounded(u, scale)],
        start=Conditions([x - 1]),
        end=Conditions([t - END]),
        running_cost=(x**2 + u**2) / 2,
        cost_scale=1 / scale,
    )
    guess = Sketch(np.array([0, END]), np.array([[1, 0, 0], [1, END, 0]]), lambda y: np.zeros((len(y), 1)))
    return Form(statement), guess


def costate_error(path, s):
    return np.abs(path.sample(s).costates[:, 0] + np.sinh(END - s) / np.cosh(END)).max()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 6), st.integers(0, 2**32 - 1))
def test_radau_is_exact_for_polynomials(degree, seed):
    scheme, random = radau(degree), np.random.default_rng(seed)
    high, low = (np.polynomial.Polynomial(random.normal(size=n)) for n in (2 * degree - 1, degree + 1))
    assert scheme.weights @ high(scheme.nodes) == pytest.approx(high.integ()(1.0), abs=1e-10)
    assert scheme.derivative @ low(scheme.points) == pytest.approx(low.deriv()(scheme.nodes), abs=1e-8)


def test_costates_converge_to_the_closed_form_at_the_schemes_order():
    form, guess = regulator()
    paths = [direct(form).full(guess, Mesh.uniform(n)) for n in (8, 16, 32)]
    anywhere = np.array([costate_error(path, np.linspace(0, END, 97)) for path in paths])
    at_start = np.array([costate_error(path, np.zeros(1)) for path in paths])
    assert np.all(np.log2(anywhere[:-1] / anywhere[1:]) > 2.7)
    assert np.all(np.log2(at_start[:-1] / at_start[1:]) > 4.7)
    assert at_start[-1] < 1e-7


def test_costates_do_not_depend_on_the_scales():
    form, guess = regulator(scale=7.0)
    assert costate_error(direct(form).full(guess, Mesh.uniform(16)), np.linspace(0, END, 50)) < 1e-4


def test_refinement_meets_its_tolerance_and_the_estimate_bounds_the_error():
    form, guess = regulator()
    coarse = direct(form).full(guess, Mesh.uniform(2))
    fine = direct(form).refine(coarse, 1e-5, rounds=6)
    assert state_errors(fine).sum() <= 1e-5 < state_errors(coarse).sum()
    for path in (coarse, fine):
        assert abs(path.cost - np.tanh(END) / 2) < cost_error(path)


def test_averaged_spiral_has_edelbaums_time_and_costate():
    problem = transfer(circle(7000), circle(14000)) | {"spacecraft": {"acceleration": "0.1 mm/s^2"}}
    mission = mission_of(problem)
    path, _ = direct(mission.form).averaged(next(iter(mission.mean_guesses())))
    first, last = np.sqrt(MU / 7000e3), np.sqrt(MU / 14000e3)
    assert path.cost * mission.units.time == pytest.approx((first - last) / 1e-4, rel=1e-5)
    # The costate is minus the cost's derivative in the starting state.
    costate = path.costates[0, 0, 0] * mission.units.time / mission.units.length
    assert costate == pytest.approx(first / (2 * 7000e3) / 1e-4, rel=1e-3)


@pytest.mark.parametrize("averaging", [None, Averaging(4, 1.0, 3, np.full(8, 0.01), np.full((2, 8), 0.01))])
def test_assembled_derivatives_match_finite_differences(averaging):
    mission = mission_of(transfer(circle(9000), circle(12000, 5) | {"e": 0.2}, duration="4 d"))
    guess = next(iter(mission.mean_guesses()))
    program = Transcription(
        mission.form, Mesh.uniform(3), guess, Smoothing(0.1), averaging, rounding=0.1
    ).program
    exact, random = derivatives(program), np.random.default_rng(0)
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
