"""The loop that runs the steps, the trace that it leaves, and which exceptions get through."""

import json
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import extremal
from extremal.indirect.verify import first_order
from extremal.models.core.errors import Cause, Failure, Stopped
from extremal.models.core.monitor import Monitor
from extremal.results.verification import checked
from extremal.strategy.plan import STRATEGY
from extremal.strategy.steps import Budget, Step, Task, Unneeded, pursue


@dataclass(eq=False)
class Errand(Task):
    spent: list = field(default_factory=list)

    @property
    def done(self):
        return bool(self.spent)


def step(name, error=None, applies=True):
    def run(task, limit):
        if error:
            raise error
        task.spent.append(limit)

    return Step(Errand, name, lambda _: applies, run, Budget(7, "tries"))


def test_steps_run_in_order_until_the_task_is_done():
    steps = [
        step("skipped", applies=False),
        step("first", Failure(Cause.NEWTON, "it stalled")),
        step("second", Unneeded()),
        step("third", np.linalg.LinAlgError("singular")),
        step("fourth"),
        step("too late"),
    ]
    monitor, task = Monitor(), Errand()
    assert pursue(steps, task, monitor) and task.spent == [7]
    assert [(entry.name, entry.outcome, entry.reason and entry.reason.cause) for entry in monitor.trace] == [
        ("first", "failed", Cause.NEWTON),
        ("second", "unneeded", None),
        ("third", "failed", Cause.LINEAR_ALGEBRA),
        ("fourth", "succeeded", None),
    ]


def test_a_stop_ends_every_step_and_is_traced():
    monitor = Monitor()
    with pytest.raises(Stopped):
        pursue([step("cut", Stopped(Cause.TIME_LIMIT, "late")), step("never")], Errand(), monitor)
    assert [(entry.outcome, entry.reason.cause) for entry in monitor.trace] == [("stopped", Cause.TIME_LIMIT)]


def test_step_names_are_distinct():
    assert len({step.name for step in STRATEGY}) == len(STRATEGY)


def test_the_trace_is_saved_and_accounts_for_the_time(mars, tmp_path):
    summary = json.loads((mars.save(tmp_path) / "result.json").read_text())
    trace = summary["trace"]
    assert {row["name"] for row in trace} <= {step.name for step in STRATEGY}
    assert (trace[0]["name"], trace[0]["outcome"], trace[0]["cause"]) == (
        "full collocation",
        "succeeded",
        None,
    )
    stages = summary["seconds"]["direct"] + summary["seconds"]["checks"]
    assert stages < sum(row["seconds"] for row in trace if row["depth"] == 0) < summary["seconds"]["total"]
    assert summary["causes"] == []


def test_a_failure_has_its_cause_in_the_trace_and_the_summary():
    summary = extremal.solve("gto-geo-60N", ipopt={"max_iter": 1}).summary
    assert (summary["status"], summary["causes"]) == ("failed", ["nlp-not-converged"])
    first = summary["trace"][0]
    assert (first["outcome"], first["cause"]) == ("failed", "nlp-not-converged")
    assert "maximum iterations" in first["message"]


@pytest.mark.parametrize("kind", [NotImplementedError, RuntimeError, ValueError, np.linalg.LinAlgError])
@pytest.mark.parametrize("when", ["collocating", "shooting", "checking"])
def test_the_users_own_exception_gets_through(kind, when, quick):
    def progress(line):
        if line.startswith(when):
            raise kind("mine")

    with pytest.raises(kind, match="mine"):
        extremal.solve(quick.problem, start_from=quick, progress=progress)


def test_a_programming_error_gets_through(quick, monkeypatch):
    monkeypatch.setattr(first_order, "hamiltonian", lambda form, *_: form.y @ form.y)
    with pytest.raises(RuntimeError, match="incompatible dimensions"):
        extremal.solve(quick.problem, start_from=quick)


def test_a_check_that_breaks_down_fails_with_its_cause_and_the_rest_are_kept(quick):
    def broken(_):
        raise Failure(Cause.INTEGRATION, "the integration blew up")

    leg = quick._legs[0]
    again = checked(replace(leg, mission=replace(leg.mission, checks=broken)), Monitor())
    first_order_checks = [check.name for check in leg.checks if check.name != "second order"]
    assert [check.name for check in again.checks if check.passed] == first_order_checks
    assert not again.passed
    assert again.reasons[0] == (Cause.INTEGRATION, "the integration blew up")
