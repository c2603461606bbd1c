"""The closed form of a grazing pass, against quadrature and against the integrated flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from transfers import circle, transfer

import extremal
from extremal.indirect.bvp.equations import Equations, with_stms
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.integrate.select import integrator
from extremal.indirect.multirev.grazing import WIDE_SHADOW, find_passes, lost
from extremal.indirect.multirev.shadow_homotopy import clear_of_switches
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.multirev.stm_interpolation import can_interpolate, interpolated_stms
from extremal.models.core.mayer import ramp
from extremal.models.core.monitor import Monitor


def season(thrust):
    """A spiral near GEO that starts in sunlight and meets the spring's eclipses on the way."""
    start, target = circle(36000, 3) | {"e": 0.1}, circle(42164)
    result = extremal.solve(transfer(start, target, thrust, epoch="2030-02-01", forces={"eclipse": True}))
    assert result.status == "verified", result.message
    return result._legs[0].extremal.only


@pytest.fixture(scope="module")
def path():
    return season("0.1 N")


def with_edge(path, shadow_width):
    return replace(path, smoothing=replace(path.smoothing, shadow_width=shadow_width))


@pytest.mark.parametrize("margin", [-0.05, -0.004, 0.0, 0.003, 0.02])
def test_the_control_lost_on_a_pass_is_the_integral_across_the_ramp(margin):
    shadow_width, step = 0.01, 1e-6
    wanted = quad(
        lambda v: 1 - ramp(np.clip((margin + v * v) / shadow_width + 0.5, 0, 1)), -0.3, 0.3, limit=200
    )[0]
    behind, here, ahead = lost(margin + step * np.array([-1, 0, 1]), shadow_width, 0.0).T
    assert here[0] == pytest.approx(wanted, abs=1e-8)
    assert here[1:] == pytest.approx((ahead - behind)[:2] / (2 * step), rel=1e-4, abs=1e-6)


def test_passes_are_the_least_margins_of_the_flown_path(path):
    passes = find_passes(path, find_passes(path, np.zeros(0), Monitor()).places, Monitor())
    assert passes.margins.min() < 0 < passes.margins.max()
    for place, least in list(zip(passes.places, passes.margins, strict=True))[::4]:
        states = path.sample(place + np.linspace(-0.02, 0.02, 401)).states
        assert path.form.measure(path.form.phase.shadow.event, states).min() == pytest.approx(least, abs=1e-6)


def test_the_costate_jumps_explain_what_a_narrower_ramp_does_to_the_joins(path):
    iterate = with_stms(Iterate([part_of(path)]), Monitor())
    sharp, wide = (
        Equations(iterate.changed(arc=p), Monitor(), 1) for p in (path, with_edge(path, WIDE_SHADOW))
    )
    joins = path.nodes[1:].size
    change = (sharp.residual(sharp.start) - wide.residual(wide.start))[:joins]
    sharp.known_jacobian(sharp.start)
    left = change - sharp.options.nonsmooth(sharp.start).share[:joins]
    costates = slice(path.form.size, path.form.size + 5)
    change, left = (np.abs(part.reshape(-1, path.flow.size)[:, costates]).max() for part in (change, left))
    assert left < 0.1 * change


def test_knots_move_off_an_edge_and_the_path_stays(path):
    nearest = np.abs(path.knots[1:-1, None] - path.switches()).min(axis=1).argmin() + 1
    knots = path.knots.copy()
    knots[nearest] = min(path.switches(), key=lambda s: abs(s - knots[nearest])) - 0.01
    moved = clear_of_switches(replace(path, knots=knots, nodes=path.scaled(knots[:-1])[0]), Monitor())
    assert np.abs(moved.knots[1:-1, None] - moved.switches()).min() > 0.1
    assert np.array([propagation.end for propagation in moved.propagations[:-1]]) == pytest.approx(
        moved.nodes[1:], abs=1e-6
    )


def test_taking_whole_revolutions_off_the_fast_angle_changes_only_round_off(path):
    assert path.flow.ode.periods
    whole = integrator(replace(path.flow.ode, periods={}), 1e-15)
    (last,) = whole.run(path.nodes[-1:], np.diff(path.knots)[-1:], path.constants, Monitor())
    assert (last.end * path.scale)[: path.form.size] == pytest.approx(path.final_state, rel=1e-11, abs=1e-11)


@pytest.mark.slow
def test_interpolated_matrices_follow_the_seasons_of_a_shadow():
    path = with_edge(season("0.012 N"), WIDE_SHADOW)
    assert can_interpolate(path)
    slow = np.ix_(range(len(path.nodes)), *[[i for i in range(16) if i % 8 != path.form.fast_angle]] * 2)
    exact = path.flow.stms(path.nodes, np.diff(path.knots), path.constants, Monitor())[slow]
    assert np.abs(interpolated_stms(path, Monitor())[0][slow] - exact).max() < 0.02 * np.abs(exact).max()
