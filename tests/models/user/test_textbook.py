"""Boundary arcs, singular arcs, control laws, steps and phases, stated as a user would."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import textbook
from textbook import CART, PROBLEMS, a, u, v, x

import extremal
from extremal import Box, Phase, Problem, Unbounded
from extremal.files.problem import read_problem
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.models.catalogue import mission_of
from extremal.models.core.monitor import Monitor
from extremal.results.arcs import boundary_multipliers, touch_points
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.studies import classics
from extremal.studies.delta_iii import delta_iii


def verified(problem, **options):
    result = extremal.solve(problem, **options)
    assert result.status == "verified", result.message
    return result


def pattern(result):
    return "".join(
        "T" if arc["touches"] else arc["mode"][0] for phase in result.summary["arcs"] for arc in phase
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * each[-1]) for name, each in PROBLEMS.items()]
)
def test_the_arcs_and_the_cost_are_found_and_hold_when_read_back(name, tmp_path):
    problem, arcs, cost, close, _ = PROBLEMS[name]
    result = verified(problem())
    assert (pattern(result), result.warnings) == (arcs, [])
    assert cost is None or result.details["cost"] == pytest.approx(cost, rel=close)
    assert extremal.verify(result.save(tmp_path)).optimality == result.optimality


def test_junctions_multipliers_and_costates_match_their_closed_forms():
    """Before the boundary the push is 9.6 (1 - 4 t), so the costate of x, and the multiplier, are 38.4."""
    result = verified(textbook.first_order_limit())
    leg, (_, boundary, _) = result._legs[0], result.summary["arcs"][0]
    assert (boundary["start"], boundary["end"], *boundary["limits"]) == (
        pytest.approx(0.25),
        pytest.approx(0.75),
        "path",
    )
    assert boundary_multipliers(leg.mission, leg.extremal.arcs[1])["path"][1] == pytest.approx(38.4)
    assert result.sample([0, 0.5]).costate["v"] == pytest.approx([9.6, 0], abs=1e-8)
    assert result.optimality == "local minimum"


def test_a_touch_points_multiplier_is_the_slope_of_the_cost():
    result = verified(classics.bryson_denham(0.2))
    times, multipliers = touch_points(result._legs[0].mission, result._legs[0].extremal.only)["path"]
    assert (*times, *multipliers) == pytest.approx((0.5, 48 * (1 - 4 * 0.2)))
    assert result.sample([0.49, 0.51]).costate["x"] == pytest.approx([-4.8, 4.8])


def test_a_limit_that_collocation_takes_for_idle_is_touched(monkeypatch):
    monkeypatch.setattr("extremal.transcription.radau.solution._ACTIVE", 1.0)
    result = verified(classics.bryson_denham(0.249))
    assert pattern(result) == "T"
    assert "touch points" in {row["name"] for row in result.summary["trace"] if row["outcome"] == "succeeded"}


def test_a_control_that_chatters_is_said_to():
    """Fuller's problem."""
    result = extremal.solve(Problem(**CART, controls=Box(u, -1, 1), start=[1, 0], duration=5, integrand=x**2))
    assert (result.status, result.summary["causes"][0]) == ("direct-only", "singular-arc")
    assert "second order" in result.message and "chatters" in result.message


def test_a_limit_on_which_the_control_must_chatter_gives_a_path_that_flies():
    """Robbins' problem, whose limit is of the third order."""
    result = extremal.solve(
        Problem(
            states=[x, v, a],
            rates=[v, a, u],
            controls=Unbounded(u),
            start=[1, -2, 0],
            end=[0, 0, 0],
            duration=10,
            integrand=3 * x + u**2 / 2,
            limits=x >= 0,
        )
    )
    assert (result.status, result.summary["obtained"]) == ("direct-only", True), result.message
    assert "chatters" in result.message


def test_the_sail_is_not_left_edge_on():
    result = extremal.solve(classics.solar_sail(), method="direct")
    assert result.details["cost"] == pytest.approx(7.01637176, rel=1e-5)


def failures(result, other, change=lambda arc: arc):
    """The checks that the result's extremal fails as an answer to the problem `other`."""
    mission = mission_of(read_problem(other))
    arcs = [
        change(replace(arc, flow=Flow(mission.form, mode=arc.flow.mode)))
        for arc in result._legs[0].extremal.arcs
    ]
    return {
        check.name
        for check in checked(Candidate(mission, extremal=Extremal(arcs)), Monitor()).checks
        if not check.passed
    }


def test_a_boundary_arc_fails_off_its_limit_and_with_the_wrong_sign():
    result = verified(textbook.first_order_limit())
    assert "tangency" in failures(result, textbook.first_order_limit(1.2001))
    assert "multiplier sign" in failures(result, textbook.first_order_limit(sense=-1))


def test_a_touch_point_fails_off_its_limit_and_with_another_jump():
    result = verified(problem := classics.bryson_denham(0.2))
    assert "tangency" in failures(result, classics.bryson_denham(0.2001))

    def nudged(arc):
        nodes = arc.nodes.copy()
        nodes[1 + arc.interior.knots, arc.form.size + 1] += 1e-6
        return replace(arc, nodes=nodes)

    assert "costate jumps" in failures(result, problem, nudged)


def test_a_singular_arc_of_a_maximum_fails_legendre_and_clebsch():
    def resting(sign):
        return Problem(
            states=x, rates=u, controls=Box(u, -1, 1), start=[0.1], duration=1, integrand=sign * x**2
        )

    assert "Legendre-Clebsch" in failures(verified(resting(1)), resting(-1))


def test_an_arc_on_the_wrong_side_of_a_step_fails():
    assert "discontinuities" in failures(verified(textbook.step_in_time()), textbook.step_in_time(0.301))


def test_a_step_in_the_rates_flies_without_shooting():
    result = extremal.solve(textbook.refraction(), method="direct")
    assert (result.status, result.details["cost"]) == (
        "direct-only",
        pytest.approx(PROBLEMS["refraction"][2], rel=1e-4),
    )


@pytest.fixture(scope="module")
def staged():
    return verified(textbook.coast_between_burns())


def test_phases_are_sampled_and_tabulated_as_one_flight(staged, tmp_path):
    top = (np.sqrt(13) - 1) / 1.5
    assert [(p["name"], p["end"]) for p in staged.details["phases"]] == [
        ("push", pytest.approx(top)),
        ("", pytest.approx(top + 1)),
        ("", pytest.approx(staged.duration)),
    ]
    sample = staged.sample([1, top + 0.5, staged.duration - 0.25])
    assert sample.state["v"] == pytest.approx([1, top, 0.5])
    assert sample.control.tolist() == [[1, 0], [0, 0], [0, -2]]
    assert np.sign(sample.switching).tolist() == [[1, 0], [0, 0], [0, -1]]
    table = extremal.load(staged.save(tmp_path)).table()
    assert np.all(np.diff(table["time"]) > -1e-9) and set(table["w"]) == {0, -2}
    assert json.loads((tmp_path / "result.json").read_text())["arcs"][2][0]["controls"] == {"w": "lower"}


def test_phases_are_warm_started():
    result = verified(textbook.free_junction(4.5), start_from=verified(textbook.free_junction()))
    assert (result.summary["trace"][0]["name"], result.summary["trace"][0]["outcome"]) == (
        "warm start",
        "succeeded",
    )
    assert result.details["cost"] == pytest.approx((1 + 2) ** 2 / 4)


def test_phases_go_to_pyomo():
    exported = extremal.pyomo_problem(textbook.free_junction())
    model = exported.model
    assert pyo.value(model.cost) == pytest.approx(1.5625)
    model.early = pyo.Constraint(expr=model.time[model.phase_points[0].last()] <= 0.5)
    assert exported.solve().details["cost"] == pytest.approx(1 / (2 * 0.5) + 1.5**2 / (2 * 1.5), rel=1e-6)


def test_the_report_shades_the_arcs_and_draws_the_multiplier(staged, tmp_path):
    result = verified(textbook.first_order_limit())
    figures = result.figures()
    (shade,) = figures["states"].axes[0].patches
    assert (shade.get_x(), shade.get_width()) == pytest.approx((0.25, 0.5))
    assert figures["limits"].axes[0].lines[1].get_ydata() == pytest.approx(38.4)
    assert "on the path limit" in result.report(tmp_path).read_text()
    assert "w at its lower bound" in staged.report(tmp_path).read_text()
    assert not (tmp_path / "figures" / "limits.png").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phases": [Phase(), Phase(jump={x: 0})]}, r"phases\[1\].jump: has no phase after it"),
        ({"phases": [Phase(jump={x: u}), Phase()]}, r'phases\[0\].jump: depends on the control "u"'),
        ({"phases": [Phase(jump={u: 0}), Phase()]}, "only a state can jump"),
        ({"phases": [Phase(rates=[v]), Phase()]}, r"phases\[0\].rates: must have one entry for each state"),
        ({"phases": [Phase(duration=(2, 1)), Phase()]}, r"phases\[0\].duration: a range must be"),
        ({"phases": [Phase(duration=2), Phase()]}, "duration: cannot be met by phases that last from 2"),
        ({"phases": [Phase(duration=0.5), Phase(duration=0.5)]}, "duration: is already fixed"),
        ({"phases": [Phase(end=u == 0), Phase()]}, r'phases\[0\].end: depends on the control "u"'),
        ({"phases": [{"duration": 1}]}, "phases: must be a list of extremal.Phase"),
        ({"periodic": u}, 'periodic: has "u", but takes only states'),
        ({"rates": [v, u / x]}, 'rates: the rate of "v" is not finite at the start, where x = 0'),
    ],
)
def test_a_mistake_is_named(changes, message):
    stated = {
        **CART,
        "controls": Unbounded(u),
        "start": [0, 0],
        "end": [1, 0],
        "duration": 1,
        "integrand": u**2,
    }
    with pytest.raises(extremal.InputError, match=message):
        Problem(**stated | changes)


def test_a_rate_that_fails_on_the_way_is_named():
    rates = [v, u + ca.sqrt(0.2 - x)]
    result = extremal.solve(
        Problem(
            states=[x, v],
            rates=rates,
            controls=Unbounded(u),
            start=[0, 0],
            end=[1, 0],
            duration=1,
            integrand=u**2,
        )
    )
    assert result.status == "failed" and 'the rate of "v" has no finite value' in result.message


def test_the_shipped_delta_iii_is_that_of_its_source():
    """By its values, since CasADi's releases simplify expressions differently."""
    shipped, stated = (mission_of(data).problem for data in (read_problem("delta-iii"), dict(delta_iii())))
    random = np.random.default_rng(0)
    for one, other in zip(shipped.phases, stated.phases, strict=True):
        at = one.scale * random.uniform(0.6, 1, (5, one.size)), random.normal(size=(5, one.u.numel()))
        assert one.measure(one.rates, *at) == pytest.approx(other.measure(other.rates, *at), rel=1e-6)
    files = [
        [(p["name"], p.get("duration")) for p in data["phases"]]
        for data in (read_problem("delta-iii"), delta_iii())
    ]
    assert files[0] == files[1]


@pytest.mark.skipif(ca.__version__.startswith("3.7."), reason="it builds another graph than the shipped one")
def test_the_shipped_delta_iii_has_the_graph_and_the_numbers_of_its_source():
    shipped, stated = read_problem("delta-iii"), dict(delta_iii())
    assert shipped["phases"] == stated["phases"] and len(shipped["graph"]) == len(stated["graph"])
    first, second = (mission_of(data).ocp.constants.values for data in (shipped, stated))
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.slow
def test_the_classics_meet_their_published_optima(tmp_path):
    findings = classics.run(tmp_path, lambda _: None)
    assert findings.complete
    for name, published, ours, *_ in findings.tables[0].rows[1:]:
        digits = len(published.partition(".")[2])
        assert float(ours) == pytest.approx(float(published), abs=10**-digits if digits > 2 else 1e-9), name


@pytest.mark.slow
def test_a_heating_limit_is_ridden():
    """Betts gives a cross-range of 30.6255 degrees, for a slightly different mass."""
    result = verified(classics.shuttle(heating=70))
    assert np.degrees(result.details["cost"]) == pytest.approx(30.6255, abs=0.02) and "b" in pattern(result)
