"""The operators' campaign states problems that can be read, and its audit sees what is wrong."""

import pytest

import extremal
from extremal.files.problem import read_problem
from extremal.models.catalogue import mission_of
from extremal.studies.campaign.audit import audit
from extremal.studies.campaign.random_missions import KINDS, random_mission


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(KINDS)))
def test_each_kind_is_a_problem(number):
    assert random_mission(5, number) == random_mission(5, number) != random_mission(6, number)
    assert mission_of(read_problem(random_mission(5, number))).obstacle is None


def test_the_audit_sees_each_force_and_each_kind_of_end():
    """A guided flight serves, which coasts in the shadow."""
    problem = random_mission(1, 0) | {
        "forces": {"zonal_degree": 2, "drag": True, "eclipse": True},
        "spacecraft": {"mass": "200 kg", "thrust": "0.3 N", "isp": "1400 s", "area": "2 m^2"},
        "start": {"elements": "mean", "altitude": "300 km", "i": "50 deg", "ltan": "10:30"},
        "target": {"a": "6750 km"},
    }
    table = extremal.guide(problem, "equinoctial").table()
    problem["target"] = {"a": ["6740 km", "6760 km"]}

    def faults(part="forces", **changes):
        return [
            fault for fault in audit(problem | {part: problem[part] | changes}, table) if "mass" not in fault
        ]

    assert faults() == []
    for forces in ({"drag": False}, {"moon": True, "drag": False}, {"zonal_degree": 4}):
        assert faults(**forces) == ["the rows do not follow Newton's law"]
    assert faults("start", ltan="10:31") == ["the first row misses ltan"]
    assert faults("start", altitude="300.5 km") == ["the first row misses altitude"]
    assert faults("target", a=["6760 km", "6770 km"]) == ["the last row misses a"]
