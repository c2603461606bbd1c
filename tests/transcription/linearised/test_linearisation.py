"""The parts of successive linearisation, each against something that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from transfers import circle, transfer

from extremal.models.catalogue import mission_of
from extremal.models.core.monitor import Monitor
from extremal.transcription.linearised.flight import Flight
from extremal.transcription.linearised.linearisation import Linearisation
from extremal.transcription.linearised.motion import in_blocks
from extremal.transcription.linearised.schedule import Schedule, bang_bang, lengths
from extremal.transcription.linearised.solve import Linearised
from extremal.transcription.linearised.subproblem import Periods, Subproblem, gram

SHADED = {"epoch": "2028-03-01", "forces": {"zonal_degree": 2, "eclipse": True}}


def started(**more):
    mission = mission_of(transfer(circle(7000, 50), {"a": "7020 km"}, "2 N", duration="5 h", **more))
    guess = next(iter(mission.mean_guesses()))
    method = Linearised(mission.form, Monitor(), guess.span)
    return method, method.start(guess).linear


def closed(method, linear, schedule):
    for _ in range(4):
        linear = method._linearise(schedule, linear.moved())
    return linear


def test_a_flight_ends_where_another_integrator_does():
    method, linear = started(forces={"zonal_degree": 2})
    linear = closed(method, linear, schedule := linear.schedule)
    state, motion = linear.states[0], linear.flight.motion
    for cell, span in enumerate(zip(schedule.breaks, schedule.breaks[1:], strict=False)):
        thrust = np.append(schedule.direction[cell], schedule.throttle[cell])

        def rates(_, y, thrust=thrust):
            return motion.rates(y[None], thrust[None])[0]

        state = solve_ivp(rates, span, state, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    assert linear.states[-1] == pytest.approx(state, rel=1e-11, abs=1e-12)


def test_a_step_has_order_ten():
    _, linear = started(forces={"zonal_degree": 2})

    def error(width):
        schedule = linear.schedule.on(np.array([0, width]))
        return Flight(linear.flight.motion, schedule, schedule.breaks, linear.states[:2]).errors().max()

    assert np.log2(error(1.2) / error(0.6)) == pytest.approx(11, abs=1)


@pytest.mark.parametrize("more", [{"forces": {"zonal_degree": 2}}, SHADED], ids=["oblate", "shaded"])
def test_the_effects_of_thrust_are_the_derivatives_of_the_end(more):
    method, linear = started(**more)
    linear, random = closed(method, linear, linear.schedule), np.random.default_rng(3)
    schedule, change = linear.schedule, np.zeros_like(linear.reference)

    def end(size):
        vector = schedule.cone[:, :3] + size * push
        moved = replace(schedule, throttle=lengths(vector), direction=vector / lengths(vector)[:, None])
        return closed(method, linear, moved).states[-1]

    push = random.normal(size=(len(schedule), 3)) + schedule.direction
    change[linear.cells] = np.column_stack([push, np.sum(push * schedule.direction, axis=1)])
    expected = (end(1e-4) - end(-1e-4)) / 2e-4
    found = linear.moves(change)[0][-1]
    assert found / linear.form.scale == pytest.approx(expected / linear.form.scale, rel=1e-4, abs=1e-5)


def test_the_costates_are_the_derivatives_of_the_lagrangian():
    method, linear = started(forces={"zonal_degree": 2})
    linear = closed(method, linear, linear.schedule)
    multipliers = linear.fitted()._replace(conditions=np.linspace(0.3, 1, len(linear.misses)) * linear.cost)
    flight, knot = replace(linear.flight, states=linear.states), len(linear.states) // 2

    def lagrangian(kick):
        kicked = replace(flight)
        vars(kicked)["defects"] = flight.defects + np.outer(np.arange(len(flight.widths)) == knot, kick)
        return Linearisation(kicked).lagrangian(multipliers)

    slopes = [(lagrangian(kick) - lagrangian(-kick)) / 2e-7 for kick in 1e-7 * np.eye(linear.form.size)]
    assert -linear.final_costates(multipliers)[knot] == pytest.approx(slopes, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_subproblem_has_the_optimum_that_a_general_solver_finds(seed):
    random, count = np.random.default_rng(seed), 8

    def cone(w):
        return np.column_stack([w := w.reshape(count, 3), lengths(w)])

    reference, wanted = (cone(random.uniform(-0.3, 0.3, 3 * count)) for _ in range(2))
    rows, price = random.normal(size=(3, count, 4)) * [1, 1, 1, 0], np.tile([0, 0, 0, 0.2], (count, 1))
    values, weight = np.tensordot(rows, reference - wanted, 2), random.uniform(0.5, 2, count)
    of = np.arange(count) // 4
    periods = Periods(of, np.ones(count), np.bincount(of, wanted[:, 3]) * [0.8, 2])
    bounded = np.array([False, False, True])
    problem = Subproblem(reference, weight, price, rows, values, bounded, gram(rows, weight), periods)
    solution = problem.solve(np.zeros(3), np.zeros(3), 1e-10)

    def cost(w):
        change = cone(w) - reference
        return np.vdot(price, change) + weight @ lengths(change[:, :3]) ** 2 / 2

    def misses(w):
        return values + np.tensordot(rows, cone(w) - reference, 2)

    def slack(w):
        return np.concatenate(
            [-misses(w)[2:], 1 - cone(w)[:, 3], periods.budget - np.bincount(of, cone(w)[:, 3])]
        )

    limits = [{"type": "eq", "fun": lambda w: misses(w)[:2]}, {"type": "ineq", "fun": slack}]
    general = minimize(
        cost, wanted[:, :3].ravel(), constraints=limits, options={"ftol": 1e-12, "maxiter": 500}
    )
    own = solution.response.cone[:, :3].ravel()
    assert np.abs(misses(own)[:2]).max() < 1e-5 and slack(own).min() > -1e-5
    assert general.fun - 1e-3 < cost(own) < general.fun + 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_rounding_to_burns_keeps_the_impulse_of_each_period(seed):
    random = np.random.default_rng(seed)
    breaks = np.append(0, np.cumsum(random.uniform(0.1, 0.5, 60)))
    throttle, direction = np.clip(random.uniform(-1, 2, 60), 0, 1), np.tile([0.0, 1, 0], (60, 1))
    relaxed, kept = Schedule(breaks, throttle, direction, 0 * direction), breaks[::20]
    rounded = bang_bang(relaxed, breaks, breaks, kept, 1.5)

    def impulses(schedule):
        return np.bincount(
            np.searchsorted(kept, schedule.middles), schedule.throttle * np.diff(schedule.breaks)
        )

    assert set(rounded.throttle) == {0, 1}
    assert impulses(rounded) == pytest.approx(impulses(relaxed), abs=1e-4)


@pytest.mark.parametrize("count", [1, 400, 1001])
def test_blocks_are_put_back_in_order(count):
    values = np.arange(2.0 * count).reshape(count, 2)
    doubled, sums = in_blocks(lambda own: (2 * values[own], values[own].sum(axis=1)), count)
    assert np.array_equal(doubled, 2 * values) and np.array_equal(sums, values.sum(axis=1))
