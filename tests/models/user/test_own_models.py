"""Users' own dynamics, against closed forms and published values."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import extremal
from extremal import Box, Direction, Problem, Throttled, Unbounded
from extremal.studies.benchmarks import betts_transfer, largest_radius

x, y, v, u, t, p = (ca.SX.sym(name) for name in "xyvutp")


def verified(problem, **options):
    result = extremal.solve(problem, **options)
    assert result.status == "verified", result.message
    return result


def cart(**changes):
    """A double integrator that moves by one, from rest to rest."""
    usual = {"states": [x, v], "rates": [v, u], "start": [0, 0], "end": [1, 0]}
    return Problem(**usual | {"controls": Box(u, -1, 1), "minimize": "time"} | changes)


def smooth_cart(**changes):
    return cart(
        **{"controls": Unbounded(u), "minimize": None, "integrand": u**2 / 2, "duration": 1} | changes
    )


def test_largest_radius_of_bryson_and_ho():
    result = verified(largest_radius())
    assert result.details["cost"] == pytest.approx(1.5252777, abs=1e-6)
    assert result.details["final_state"]["r"] == result.details["cost"]
    assert result.sample(3.32).state["r"] == pytest.approx(result.details["cost"], abs=1e-9)
    assert result.summary["indirect"]["cost"] == pytest.approx(result.details["cost"])


def test_betts_transfer_near_the_published_arrival():
    result = verified(betts_transfer(17 * math.pi))
    assert result.details["cost"] == pytest.approx(0.2201791, abs=1e-7)
    assert result.details["parameters"]["tau"] == pytest.approx(-9.091, abs=1e-3)
    # The parameter is inside its bounds, so its costate, which swings in between, is zero at both ends.
    costate = result.sample(np.linspace(0, result.duration, 50)).costate["tau"]
    assert np.abs(costate[[0, -1]]).max() < 1e-7 * np.abs(costate).max()


@pytest.mark.slow
def test_betts_transfer_from_no_guess():
    assert verified(betts_transfer()).details["cost"] >= 0.220179


@pytest.mark.parametrize(("distance", "push"), [(1, 1), (4e7, 3e-4), (2e-6, 500)])
def test_bang_bang_in_any_units(distance, push):
    result = verified(cart(end=[distance, 0], controls=Box(u, -push, 3 * push)))
    duration = math.sqrt(2 * distance * (1 / push + 1 / (3 * push)))
    assert result.duration == pytest.approx(duration, rel=1e-9)
    assert result.sample(duration * np.array([0.249, 0.251])).control[:, 0] == pytest.approx(
        [3 * push, -push]
    )


@pytest.mark.parametrize(("distance", "duration"), [(1, 1), (7e6, 3e5), (3, 1e-3)])
def test_least_effort_in_any_units(distance, duration):
    result = verified(smooth_cart(end=[distance, 0], duration=duration))
    assert result.details["cost"] == pytest.approx(6 * distance**2 / duration**3, rel=1e-9)
    assert result.sample(0).costate["x"] == pytest.approx(12 * distance / duration**3, rel=1e-8)


def test_a_quadratic_cost_is_clipped_at_the_bounds():
    # The control is a line through the middle, clipped at 5 beyond w either side: 1 = 5 (1/4 - w^2 / 3).
    w = math.sqrt(3 * (1 / 4 - 1 / 5))
    result = verified(smooth_cart(controls=Box(u, -5, 5)))
    assert result.details["cost"] == pytest.approx(25 * (1 / 2 - 2 * w / 3), rel=1e-9)


@pytest.mark.parametrize(("growth", "duration"), [(0, 2), (3, 8)])
def test_regulator_follows_the_riccati_equation(growth, duration):
    problem = Problem(
        states=x,
        rates=growth * x + u,
        controls=Unbounded(u),
        start=2,
        duration=duration,
        integrand=x**2 + u**2,
    )
    root = math.hypot(growth, 1)
    gain = 1 / (root / math.tanh(root * duration) - growth)
    result = verified(problem)
    assert result.details["cost"] == pytest.approx(4 * gain, rel=1e-8)
    assert result.sample(0).control[0] == pytest.approx(-2 * gain, rel=1e-8)


def test_brachistochrone_with_an_angle_for_its_control():
    rates = [v * ca.sin(u), v * ca.cos(u), 9.81 * ca.cos(u)]
    problem = Problem(
        states=[x, y, v],
        rates=rates,
        controls=Unbounded(u),
        start=[0, 0, 0],
        end=[10, 5, None],
        minimize="time",
    )
    rolled = brentq(lambda a: (a - math.sin(a)) / (1 - math.cos(a)) - 2, 1, 6, xtol=1e-14)
    assert verified(problem).duration == pytest.approx(rolled * math.sqrt(5 / (1 - math.cos(rolled)) / 9.81))


def test_zermelo_in_a_current_that_grows_with_time():
    # The current carries the boat T^2 / 10 whatever it does, so it heads straight for where that leaves.
    problem = Problem(
        states=[x, y],
        rates=[ca.cos(u) + t / 5, ca.sin(u)],
        controls=Unbounded(u),
        time=t,
        start=[0, 0],
        end=[-1, 2],
        minimize=t,
    )
    duration = brentq(lambda time: math.hypot(1 + time**2 / 10, 2) - time, 1, 5, xtol=1e-14)
    assert verified(problem).duration == pytest.approx(duration, rel=1e-9)


@pytest.mark.slow
def test_throttled_thrust_coasts_between_two_burns():
    place, speed, heading = (ca.SX.sym(name, 2) for name in ("place", "speed", "heading"))
    problem = Problem(
        states=[place, speed],
        rates=[speed, u * heading],
        controls=Throttled(heading, u),
        start=[0, 0, 0, 0],
        end=[place == [3, 4], speed == 0],
        duration=6,
        integrand=u,
    )
    result = verified(problem)
    assert result.details["cost"] == pytest.approx(2, rel=1e-9)  # Burns of b cover b (6 - b) = 5.
    assert result.sample([0.5, 3, 5.5]).throttle.tolist() == [1, 0, 1]
    assert result.sample(0.5).direction == pytest.approx([0.6, 0.8, 0])


@pytest.mark.parametrize(("bounds", "best"), [((0.1, 9), 1), ((0.1, 0.5), 0.5), ((2, None), 2)])
def test_a_parameter_inside_or_at_its_bounds(bounds, best):
    result = verified(cart(rates=[v, p * u], parameters={p: bounds}, time=t, minimize=t + p))
    assert result.details["parameters"] == {"p": pytest.approx(best, rel=1e-8)}
    assert result.details["cost"] == pytest.approx(2 / math.sqrt(best) + best, rel=1e-9)


@pytest.mark.parametrize(("duration", "best"), [(None, 18**0.25), ((0.5, 1.5), 1.5), ((3, None), 3)])
def test_the_duration_is_chosen_within_its_range(duration, best):
    result = verified(smooth_cart(duration=duration, minimize="time"))
    assert result.duration == pytest.approx(best, rel=1e-8)
    assert result.details["cost"] == pytest.approx(best + 6 / best**3, rel=1e-9)


def test_an_integral_is_maximised_with_a_free_start_and_an_end_inequality():
    # x(0) is free but costs by its square through y; the end inequality x <= 1 binds.
    problem = Problem(
        states=[x, y],
        rates=[u, 0],
        controls=Unbounded(u),
        start=[y == x],
        end=[x <= 1],
        duration=1,
        maximize=10 * x - y**2,
        integrand=-(u**2),
    )
    result = verified(problem)
    assert result.details["cost"] == pytest.approx(9.5, rel=1e-9)
    assert result.sample(0).state["x"] == pytest.approx(0.5, rel=1e-8)


def test_parameters_need_no_control():
    problem = Problem(
        states=x, rates=p - x, parameters={p: (None, None)}, start=0, duration=1, minimize=(x - 1) ** 2 + p**2
    )
    gain = 1 - math.exp(-1)
    assert verified(problem).details["parameters"]["p"] == pytest.approx(gain / (1 + gain**2), rel=1e-8)


def test_an_active_limit_is_kept_by_the_direct_method():
    """Bryson and Denham's problem, whose cost is 4 / (9 l) for a limit l up to 1/6."""
    result = extremal.solve(smooth_cart(start=[0, 1], end=[0, -1], limits=[x <= 1 / 9]), method="direct")
    assert (result.status, result.summary["obtained"]) == ("direct-only", True), result.message
    assert result.details["cost"] == pytest.approx(4, rel=1e-4)
    assert result.table()["x"].max() <= 1 / 9 + 1e-9


def test_an_idle_limit_is_checked_and_leaves_the_extremal():
    result = verified(smooth_cart(limits=[v <= 2, u >= -7]))
    assert {"limit: path 1", "limit: path 2"} <= {check.name for check in result.checks}
    assert result.details["cost"] == pytest.approx(6)


@pytest.mark.slow
def test_a_weak_control_needs_many_swings():
    # The optimum switches every half swing, and x + i v turns about the control. It is built from its end.
    arcs, start = [2, math.pi, math.pi, math.pi, 1], 0j
    for number, arc in enumerate(arcs):
        start = (-1) ** number + (start - (-1) ** number) * np.exp(1j * arc)
    result = verified(cart(rates=[v, u - x], start=[start.real, start.imag], end=[0, 0]))
    assert result.duration == pytest.approx(sum(arcs), rel=1e-9)


def test_an_end_out_of_reach_fails():
    result = extremal.solve(smooth_cart(controls=Box(u, -1, 1)))
    assert result.status == "failed"
    assert "IPOPT" in result.message


@pytest.mark.slow
def test_many_revolutions_are_averaged():
    # Resonant pumping of an oscillator: the amplitude grows by 2 / pi of the push on average.
    a, b, angle = (ca.SX.sym(name) for name in ("a", "b", "angle"))
    problem = Problem(
        states=[a, b, angle],
        rates=[1e-3 * u * ca.cos(angle), 1e-3 * u * ca.sin(angle), 1],
        controls=Box(u, -1, 1),
        start=[0, 0, 0],
        duration=200 * math.pi,
        maximize=a,
        phase=angle,
    )
    result = verified(problem)
    assert result.summary["direct"]["transcription"] == "averaged"
    assert result.details["cost"] == pytest.approx(0.4, rel=1e-9)
    assert result.revolutions == pytest.approx(100)


def test_a_result_is_saved_loaded_verified_and_started_from(tmp_path):
    problem = smooth_cart(name="=cart")
    result = verified(problem)
    result.save(tmp_path)
    again = extremal.load(tmp_path)
    assert again.problem == problem
    assert again.sample(0.25).state == pytest.approx({"x": 3 / 16 - 2 / 64, "v": 1.125})
    assert extremal.verify(tmp_path).status == "verified"
    table = again.table()
    assert list(table)[12:] == ["state x", "v", "u"]
    assert table["u"] == pytest.approx(6 - 12 * table["time"], abs=1e-8)
    assert verified(tmp_path / "problem.toml").details["cost"] == pytest.approx(6)
    further = verified(smooth_cart(end=[2, 0], duration=1.5), start_from=tmp_path)
    assert further.details["cost"] == pytest.approx(24 / 1.5**3)


def test_a_guess_picks_the_local_optimum():
    def final(guess):
        problem = Problem(
            states=x,
            rates=u,
            controls=Unbounded(u),
            start=0.1,
            end=x**2 == 1,
            duration=1,
            integrand=u**2,
            guess=guess,
        )
        return verified(problem).details["final_state"]["x"]

    assert (final(None), final({x: [0.1, -0.8]})) == pytest.approx((1, -1))


def test_a_scale_far_too_large_does_not_hide_a_miss():
    from extremal.models.catalogue import mission_of
    from extremal.models.core.trajectory import Tabulated

    mission = mission_of(cart(scales={x: 1e8}))

    def passes(arrival):
        path = Tabulated(np.array([0.0, 2]), np.array([[0, 0, 0], [arrival, 0, 2]]), np.zeros((2, 1)))
        return mission.checks(path)[0].passed

    assert passes(1.0)
    assert not passes(1.05)


def test_a_unit_direction_may_be_beside_other_controls():
    heading = ca.SX.sym("heading", 2)
    problem = Problem(
        states=[x, y],
        rates=[heading[0] + u, heading[1]],
        controls=[Direction(heading), Box(u, 0, 0.5)],
        start=[0, 0],
        end=[5.5, 4],
        minimize="time",
    )
    assert verified(problem).duration == pytest.approx(5, rel=1e-9)


@pytest.mark.slow
def test_the_benchmarks_study(tmp_path):
    from extremal.studies.study import run

    findings = run("benchmarks", tmp_path, lambda _: None)
    assert findings.complete, str(findings)
    for name, _, published, ours, _ in findings.tables[0].rows[1:]:
        several_optima = name in ("Betts, no guess", "gto-geo-700mN")
        assert float(ours) == pytest.approx(float(published), rel=1e-2 if several_optima else 1e-4)
    assert findings.figures[0].stat().st_size > 0
