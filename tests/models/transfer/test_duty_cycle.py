"""An engine that may run for only a share of each revolution."""

from dataclasses import replace

import numpy as np
import pytest

import extremal
from extremal.files.problem import read_problem
from extremal.indirect.multirev.spiral import flow_of
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.catalogue import mission_of
from extremal.models.core.monitor import Monitor
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.studies.campaign.audit import audit

MU, RADIUS = 398_600.4418e9, 6_378_137.0


def climb(duty=0.42, **changes):
    return {
        "model": "transfer",
        "minimize": "time",
        "body": {"name": "earth"},
        "forces": {"zonal_degree": 2},
        "spacecraft": {"mass": "200 kg", "thrust": "0.03 N", "isp": "1400 s", "duty_cycle": duty},
        "start": {"elements": "mean", "altitude": "540 km", "i": "97 deg"},
        "target": {"elements": "mean", "altitude": "550 km"},
    } | changes


@pytest.fixture(scope="module")
def result():
    solved = extremal.solve(climb())
    assert solved.status == "verified", solved.message
    return solved


def test_the_climb_takes_its_burn_time_over_the_duty(result):
    delta_v = np.sqrt(MU / (RADIUS + 540e3)) - np.sqrt(MU / (RADIUS + 550e3))
    assert result.delta_v == pytest.approx(delta_v, rel=3e-3)
    assert result.duration == pytest.approx(result.delta_v * 200 / 0.03 / 0.42, rel=1e-3)
    assert set(result.table()["throttle"].round(9)) == {0, 1}


def test_the_rows_keep_it_on_every_revolution(result, tmp_path):
    assert audit(climb(), result.table()) == []
    assert audit(climb(0.419), result.table()) == ["the engine runs for too long"]
    assert extremal.verify(result.save(tmp_path)).status == "verified"


def test_its_checks_fail_for_a_smaller_share(result):
    mission, arc = mission_of(read_problem(climb(0.4199))), result._legs[0].extremal.only
    ratio = np.tile(mission.form.scale / arc.form.scale, 2) ** np.repeat([1, -1], arc.form.size)
    other = replace(arc, flow=flow_of(mission.form), nodes=arc.nodes / ratio, scale=arc.scale * ratio)
    failed = {
        c.name
        for c in checked(Candidate(mission, extremal=Extremal([other])), Monitor()).checks
        if not c.passed
    }
    assert {"duty cycle", "limit: duty cycle"} <= failed


def test_a_loose_one_changes_nothing():
    ends = {"start": {"a": "12000 km", "e": 0.3, "i": "0 deg"}, "target": {"a": "12500 km"}, "forces": {}}
    craft = {"mass": "200 kg", "thrust": "0.3 N", "isp": "1400 s"}
    free, loose = (
        extremal.solve(climb(**ends, minimize="propellant", duration="3 d", spacecraft=craft | more))
        for more in ({}, {"duty_cycle": 0.9})
    )
    assert (loose.status, loose.propellant) == ("verified", pytest.approx(free.propellant, rel=1e-7))


def test_about_the_sun_it_weakens_the_engine(mars):
    craft = mars.problem["spacecraft"] | {"thrust": "0.625 N", "duty_cycle": 0.8}
    result = extremal.solve({**mars.problem, "spacecraft": craft}, start_from=mars)
    assert result.propellant == pytest.approx(mars.propellant, rel=1e-8)
    assert result.table()["throttle"].max() == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extremal.solve(climb(42)), "spacecraft.duty_cycle: must be a share above 0 and at most 1"),
        (lambda: extremal.solve(climb(0)), "spacecraft.duty_cycle: must be a share"),
        (lambda: extremal.solve(climb(minimize="energy", duration="3 d")), "duty_cycle: cannot serve"),
        (
            lambda: extremal.solve(climb(), method="direct", transcription="full"),
            "method: cannot be direct with a duty cycle",
        ),
        (lambda: extremal.guide(climb(), "q-law"), "duty_cycle: the feedback laws cannot"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(extremal.InputError, match=message):
        call()
