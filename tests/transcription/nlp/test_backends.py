"""The three routes to IPOPT, their options, and the Pyomo model that users get."""

import math
import sys

import casadi as ca
import numpy as np
import pytest

import extremal
from extremal import Box, InputError, Problem, Unbounded
from extremal.cli.parser import main
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Cause, Reason, Stopped
from extremal.models.core.monitor import Monitor
from extremal.studies.benchmarks import largest_radius
from extremal.transcription.averaged.solve import mean_path
from extremal.transcription.nlp.backends import solver_named
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import Direct

x, v, u = (ca.SX.sym(name) for name in "xvu")
HOP = {
    "model": "transfer",
    "minimize": "propellant",
    "duration": "2 h",
    "body": {"name": "earth"},
    "spacecraft": {"mass": "100 kg", "thrust": "5 N", "isp": "300 s"},
    "start": {"altitude": "600 km", "e": 0, "i": "10 deg"},
    "target": {"a": "7180 km"},
}


@pytest.fixture(params=["casadi", "cyipopt", "pyomo"])
def nlp(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.fixture
def pyo():
    return pytest.importorskip("pyomo.environ")


def cart(size=1.0, **changes):
    """Bryson and Denham's problem without its limit: the cost is 2 size^2, and x rises to size / 4."""
    usual = {"states": [x, v], "rates": [v, u], "start": [0, size], "end": [0, -size], "duration": 1}
    return Problem(**usual | {"controls": Unbounded(u), "integrand": u**2 / 2} | changes)


def collocate(problem, nlp, monitor=None, averaged=False, **options):
    mission = mission_of(problem)
    direct = Direct(mission.problem, solver_named(nlp, options), monitor or Monitor())
    if averaged:
        return DirectSolution([mean_path(direct, next(iter(mission.mean_guesses())))])
    return direct.solve(next(iter(mission.guesses())), [Mesh.uniform(10)])


def test_costates_match_the_closed_form(nlp):
    path = collocate(cart(start=[0, 0], end=[1, 0]), nlp)
    states, costates, _ = path.only.at_nodes()
    assert path.cost == pytest.approx(6, rel=1e-6)
    assert costates[:, 0] == pytest.approx(12, rel=1e-5)
    assert costates[:, 1] == pytest.approx(6 - 12 * states[:, 2], abs=1e-4)


@pytest.mark.parametrize("other", ["cyipopt", "pyomo"])
@pytest.mark.parametrize("problem", [largest_radius(), HOP], ids=["direction", "throttle"])
def test_back_ends_agree_on_cost_and_costates(problem, other):
    pytest.importorskip(other)
    ours, theirs = (collocate(problem, name, tol=1e-9) for name in ("casadi", other))
    assert theirs.cost == pytest.approx(ours.cost, rel=1e-8)
    ours, theirs = ours.only, theirs.only
    scale = ours.form.scale / np.abs(ours.costates * ours.form.scale).max()
    assert theirs.costates * scale == pytest.approx(ours.costates * scale, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("other", ["cyipopt", "pyomo"])
def test_back_ends_agree_on_an_averaged_path(other):
    pytest.importorskip(other)
    problem = extremal.files.problem.read_problem("gto-geo-700mN")
    ours, theirs = (collocate(problem, name, averaged=True, tol=1e-8) for name in ("casadi", other))
    assert theirs.cost == pytest.approx(ours.cost, rel=1e-6)


def test_multipliers_seed_shooting(nlp):
    result = extremal.solve(cart(), nlp=nlp)
    assert result.status == "verified"
    assert result.details["cost"] == pytest.approx(2, rel=1e-10)


def test_options_reach_ipopt(nlp, tmp_path):
    log = tmp_path / "ipopt.log"
    options = {
        "max_iter": 2.0,
        "tol": 1,
        "mu_strategy": "adaptive",
        "output_file": log,
        "file_print_level": 5,
    }
    result = extremal.solve(largest_radius(), nlp=nlp, ipopt=options | {"compl_inf_tol": 1e-12})
    assert result.status == "failed"
    assert "maximum iterations exceeded" in result.message
    assert "Number of Iterations....: 2" in log.read_text()


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("max_itr", 5, 'did you mean "max_iter"'),
        ("max_iter", 1.5, "a whole number"),
        ("max_iter", 10**400, "a whole number"),
        ("max_iter", True, "a whole number"),
        ("tol", "small", "must be a number"),
        ("tol", math.nan, "must be a number"),
        ("tol", -1, "0 < tol"),
        ("mu_strategy", 3, "must be text"),
        ("mu_strategy", "quick", "monotone, adaptive"),
        ("linear_solver", "ma27", "not part of this back end"),
        ("output_file", "no/such/folder/log", "folder"),
    ],
)
def test_a_bad_option_is_named_before_any_solve(nlp, name, value, words):
    said = []
    with pytest.raises(InputError, match=words) as caught:
        extremal.solve(
            "gto-geo-60N", nlp=nlp, ipopt={"acceptable_iter": 3, name: value}, progress=said.append
        )
    assert (caught.value.key, said) == (f"ipopt.{name}", [])


def test_the_command_line_refuses_a_bad_option(tmp_path, capfd):
    assert main(["solve", "gto-geo-60N", "--out", str(tmp_path / "out"), "--ipopt", "tol=tight"]) == 2
    out, err = capfd.readouterr()
    assert out == ""
    assert "ipopt.tol: must be a number" in err


def test_the_monitor_stops_ipopt_between_iterations(nlp):
    class Impatient(Monitor):
        looks = 0

        def reason_to_stop(self):
            self.looks += 1
            return Reason(Cause.INTERRUPTED, "enough") if self.looks > 12 else None

    monitor = Impatient()
    with pytest.raises(Stopped):
        collocate(largest_radius(), nlp, monitor)
    assert 0 < monitor.iterations["direct"] <= 12


@pytest.mark.parametrize("extra", ["cyipopt", "pyomo"])
def test_a_missing_extra_gives_the_install_command(extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        extremal.solve("gto-geo-60N", nlp=extra)


def test_an_unknown_back_end_is_refused():
    with pytest.raises(InputError, match='did you mean "pyomo"'):
        extremal.solve("gto-geo-60N", nlp="pymo")


def test_pyomo_says_which_operation_it_lacks(pyo):
    problem = cart(rates=[v, u + ca.erf(x)])
    assert "'erf'" in extremal.solve(problem, nlp="pyomo").message
    with pytest.raises(InputError, match="'erf'"):
        extremal.pyomo_problem(problem)


@pytest.mark.parametrize("size", [1, 3e6])
def test_an_added_constraint_gives_bryson_and_denhams_cost(pyo, size, tmp_path):
    handed = extremal.pyomo_problem(cart(size))
    model = handed.model
    assert max(pyo.value(model.state["x", k]) for k in model.points) == pytest.approx(size / 4, rel=1e-3)
    assert pyo.value(model.cost) == pytest.approx(2 * size**2, rel=1e-6)
    model.wall = pyo.Constraint(model.points, rule=lambda m, k: m.state["x", k] <= size / 9)
    unsolved = handed.result()
    assert unsolved.status == "failed"
    assert "wall[" in unsolved.message
    result = handed.solve()
    assert (result.status, result.summary["indirect"]) == ("direct-only", None), result.message
    assert result.details["cost"] == pytest.approx(4 * size**2, rel=1e-4)
    assert result.details["added_constraints"] == ["wall"]
    assert {"flight", "pyomo constraints"} <= {check.name for check in result.checks}
    # Before the wall the control is the costate of v, and is -6 (1 - 3 t).
    assert result.sample(0.1).costate["v"] == pytest.approx(-4.2 * size, rel=1e-3)
    assert extremal.verify(result.save(tmp_path)).status == "direct-only"


def test_values_left_by_another_solver_are_read_and_checked(pyo, tmp_path):
    handed = extremal.pyomo_problem(cart())
    model = handed.model
    model.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().startswith("g")
    assert handed.result().details["cost"] == pytest.approx(2, rel=1e-6)
    model.control["u", 7].value += 1
    assert handed.result().status == "failed"
    model.control["u", 7].value = None
    with pytest.raises(InputError, match="no finite value"):
        handed.result()


def test_fixed_variables_and_the_users_own_objective(pyo):
    handed = extremal.pyomo_problem(cart(controls=Box(u, -9, 9), end=[0, None]))
    model = handed.model
    model.state["v", model.points.last()].fix(-1)
    model.mine = pyo.Objective(expr=-100 * model.cost, sense=pyo.maximize)
    with pytest.raises(InputError, match="2 active objectives"):
        handed.solve()
    model.collocation.objective.deactivate()
    assert handed.solve().details["cost"] == pytest.approx(2, rel=1e-6)
    model.choice = pyo.Var(domain=pyo.Binary)
    with pytest.raises(InputError, match="choice is discrete"):
        handed.solve()


def test_a_constraint_that_cannot_be_met_fails(pyo):
    handed = extremal.pyomo_problem(cart())
    handed.model.slow = pyo.Constraint(expr=handed.model.state["v", 0] <= 0.5)
    result = handed.solve(ipopt={"max_iter": 40})
    assert (result.status, result.summary["obtained"]) == ("failed", False)
    assert "IPOPT ended" in result.message


def test_a_transfer_is_handed_over_in_si_units(pyo):
    quickest = {key: value for key, value in HOP.items() if key != "duration"} | {"minimize": "time"}
    handed = extremal.pyomo_problem(quickest)
    model, last = handed.model, handed.model.points.last()
    free = handed.result()
    assert free.status == "direct-only", free.message
    assert pyo.value(model.time[last]) == pytest.approx(free.duration) == pyo.value(model.cost)
    assert pyo.value(model.state["mass", last]) == pytest.approx(100 - 5 / (300 * 9.80665) * free.duration)
    assert [pyo.value(model.position[axis, last]) for axis in "xyz"] == pytest.approx(
        free.sample(free.duration).position
    )
    model.high = pyo.Constraint(expr=sum(model.position[axis, last] ** 2 for axis in "xyz") >= 7150e3**2)
    result = handed.solve()
    assert result.status == "direct-only", result.message
    assert result.duration > free.duration
    assert np.linalg.norm(result.sample(result.duration).position) == pytest.approx(7150e3, abs=5)


@pytest.mark.slow
@pytest.mark.xfail(reason="with a throttle, the direct stage alone may not converge or fly")
def test_a_throttle_is_capped_in_the_pyomo_model(pyo):
    place, speed, heading = (ca.SX.sym(name, 2) for name in ("place", "speed", "heading"))
    problem = Problem(
        states=[place, speed],
        rates=[speed, u * heading],
        controls=extremal.Throttled(heading, u),
        start=[0, 0, 0, 0],
        end=[3, 4, 0, 0],
        duration=6,
        integrand=u,
    )
    handed = extremal.pyomo_problem(problem, refine=4)
    handed.model.cap = pyo.Constraint(handed.model.nodes, rule=lambda m, k: m.control["u", k] <= 0.625)
    result = handed.solve()
    # Burns of b at 0.625 cover 0.625 b (6 - b) = 5, so b = 2.
    assert result.details["cost"] == pytest.approx(2.5, rel=1e-3)
    assert result.status == "direct-only", result.message


def test_a_stray_options_file_is_read_only_if_it_is_named(nlp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\noutput_file stray.log\n")
    assert extremal.solve(cart(), nlp=nlp, ipopt={"max_iter": 50}).status == "verified"
    assert not (tmp_path / "stray.log").exists()
    extremal.solve(cart(), nlp=nlp, ipopt={"option_file_name": "ipopt.opt"})
    assert (tmp_path / "stray.log").exists()
