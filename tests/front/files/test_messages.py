"""One satellite as a TLE, an OMM in each of its forms, and an OPM."""

import json

import numpy as np
import pytest
from transfers import circle, transfer

import extremal
from extremal.files import messages
from extremal.files.problem import problem_text, read_problem
from extremal.models.catalogue import mission_of, problem_table
from extremal.models.transfer.request import read_request

# The first test satellite of Vallado et al., "Revisiting Spacetrack Report #3".
TLE = [
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753",
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667",
]
OTHER = [line.replace("00005", "00050") for line in TLE]
LATER = "2000-06-30T18:50:19.733568"
OMM = {
    "OBJECT_NAME": "VANGUARD 1",
    "OBJECT_ID": "",
    "NORAD_CAT_ID": 5,
    "REF_FRAME": "TEME",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": 10.82419157,
    "ECCENTRICITY": 0.1859667,
    "INCLINATION": 34.2682,
    "RA_OF_ASC_NODE": 348.7242,
    "ARG_OF_PERICENTER": 331.7664,
    "MEAN_ANOMALY": 19.3264,
    "BSTAR": 2.8098e-5,
    "MEAN_MOTION_DDOT": "",
}


def keywords(kind, fields):
    return f"CCSDS_{kind}_VERS = 2.0\nCOMMENT a = b\nORIGINATOR =\n" + "".join(
        f"{k} = {v}\n" for k, v in fields.items()
    )


TAGS = "".join(f"<{key}>{value}</{key}>" for key, value in OMM.items())
FORMS = {
    "tle": "\n".join(TLE),
    "named": "\n".join(["0 VANGUARD 1 ", *TLE, ""]),
    "text": keywords("OMM", OMM | {"EPOCH": "2000-179T18:50:19.733568", "INCLINATION": "34.2682 [deg]"}),
    "xml": f'<?xml version="1.0"?>\n<ndm xmlns="urn:a"><omm><segment>{TAGS}</segment></omm></ndm>',
    "json": json.dumps([OMM]),
    "json of texts": json.dumps({key: str(value) or None for key, value in OMM.items()}),
    "csv": ",".join(OMM) + "\n" + ",".join(map(str, OMM.values())) + "\n",
    "spreadsheet": ";".join(OMM) + "\n" + ";".join(str(v).replace(".", ",") for v in OMM.values()) + "\n;;\n",
}


def read(folder, text, encoding="utf-8", end=(), **more):
    (folder / "orbit.txt").write_bytes(text.encode(encoding))
    problem = transfer({"file": "orbit.txt", **dict(end)}, circle(20000), **more)
    (folder / "problem.toml").write_text(problem_text(problem))
    return read_problem(folder / "problem.toml")


def position(data):
    return read_request(problem_table(data)).position


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_published_state(tmp_path, form, encoding, line_end):
    data = read(tmp_path, FORMS[form].replace("\n", line_end), encoding, epoch=LATER)
    # The paper has (-9060.47373569, 4658.70952502, 813.68673153) km in TEME, 4,320 minutes on.
    assert np.linalg.norm(position(data)) == pytest.approx(
        1e3 * np.linalg.norm([9060.47373569, 4658.70952502, 813.68673153]), abs=0.01
    )
    assert position(data) == pytest.approx([-9059941.3, 4659697.7, 813956.9], abs=5)


def test_the_epoch_is_the_starts_own_and_the_problem_needs_no_other_file(tmp_path):
    data = read(tmp_path, "\n".join(["A", *OTHER, "B", *TLE]), end={"id": 5})
    (tmp_path / "orbit.txt").unlink()
    assert data["start"] == {"tle": TLE} and data["epoch"].isoformat() == OMM["EPOCH"] + "+00:00"
    assert read_problem(data) == data and not mission_of(data).warnings()
    assert "34 days from the epoch" in mission_of(data | {"epoch": "2000-08-01"}).warnings()[0]


def test_an_opm_is_carried_to_the_epoch(tmp_path):
    state = {"X": "8000 [km]", "Y": 0, "Z": 0, "X_DOT": 0, "Y_DOT": np.sqrt(398600.4418 / 8000), "Z_DOT": 0}
    header = {
        "CENTER_NAME": "EARTH",
        "REF_FRAME": "EME2000",
        "TIME_SYSTEM": "TAI",
        "EPOCH": "2020-01-01T00:00:37",
    }
    angle = 3600 * np.sqrt(398600.4418 / 8000**3)
    found = position(read(tmp_path, keywords("OPM", header | state), epoch="2020-01-01T01:00:00"))
    assert found == pytest.approx([8e6 * np.cos(angle), 8e6 * np.sin(angle), 0], abs=1e-3)
    with pytest.raises(extremal.InputError, match=r'start\.opm\.ref_frame: "ITRF2000" is not one of'):
        position(read(tmp_path, keywords("OPM", header | state | {"REF_FRAME": "ITRF2000"})))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FORMS["tle"].replace("34.2682", "34.2683"), "line 2 ends in the checksum 7, but its digits give 8"),
        (FORMS["tle"].replace("   ", " "), "line 1 has 67 characters"),
        ("\n".join([TLE[0], OTHER[1]]), "two different satellites"),
        ("\n".join(TLE + OTHER), "start.id: the file has 2 element sets"),
        (FORMS["xml"].replace("<ndm", '<!DOCTYPE n [<!ENTITY a "b">]><ndm'), "not expanded"),
        (FORMS["xml"][:-9], "damaged or cut short"),
        ("[1]", "not an OMM"),
        (FORMS["text"].replace("[deg]", "[rad]"), "gives INCLINATION in rad"),
        (FORMS["text"].replace("TEME", "GCRF"), "start.omm.ref_frame"),
        (FORMS["text"].replace("0.1859667", "1.2"), "SGP4 cannot carry"),
        ("", "holds no TLE, OMM or OPM"),
        (" " * (1 << 20) + FORMS["tle"], "larger than the limit"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, monkeypatch, text, cause):
    monkeypatch.setattr(messages, "MAX_MESSAGE_BYTES", 1 << 20)
    with pytest.raises(extremal.InputError, match=cause):
        position(read(tmp_path, text))
