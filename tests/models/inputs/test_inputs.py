"""Values, keys, bodies and orbits as people type them."""

import contextlib
import math
import pickle
import subprocess
import sys
from dataclasses import asdict
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from extremal.models.astro.bodies import BODIES, Body, body_axes, read_body
from extremal.models.astro.elements import classical_to_cartesian, equinoctial_to_cartesian
from extremal.models.astro.ends.orbit_input import ORBIT_KEYS, read_start, read_target
from extremal.models.core.errors import InputError
from extremal.models.inputs import units
from extremal.models.inputs.table import Table

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
DEG = math.pi / 180
BALL = Body("", 1.0, 1.0)


def quantity(value, kind, canonical=False):
    return Table({"x": value}, "t", canonical).quantity("x", kind)


def start(**keys):
    return read_start(Table(keys, "start", canonical=True), BALL)


def target(**keys):
    found = asdict(read_target(Table(keys, "target", canonical=True), BALL))
    return {key: value for key, value in found.items() if value is not None}


@pytest.mark.parametrize(
    ("kind", "expected", "spellings"),
    [
        ("force", 0.022, "22mN|22 mN| 22\u00a0mN |22000 µN|22000 \u03bcN|22000uN|2.2e-2 N|22 milliNewtons"),
        ("force", 22e6, "22 MN"),
        ("force", 4.4482216152605, "1 lbf|4.4482216152605 kg m/s^2|1 lb*g0"),
        ("angle", -98 * DEG, "-98°|\u221298 deg|\u201398º|-98 Degrees|-98. deg"),
        ("time", 260 * 86400, "260 days|260 d|260d|6240 h|6240hr|374400 min|22464000 sec"),
        ("time", 31_557_600, "1 year|1 yr"),
        ("mu", 4e14, "4e5 km3/s2|4e5 km³/s²|4E+05 km^3/s^2|4e5 km**3 / s**2|4e5 km3 s-2|4e14 m³·s⁻²"),
        ("mu", 4e14, "400 000 km^3*s^(-2)|400,000.0 km3/s2|400_000 km3/s/s|400.000,0 km3/s2"),
        ("length", 74_798_935_350, "0.5 AU|.5 au|0,5 AU|0,500 au|74,798,935,350 m"),
        ("length", 0.6096, "2 ft|2 feet|24 inch"),
        ("mass", 0.45359237, "1 lb|453.59237 g|16 oz"),
        ("speed", 12753, "12.753 km/s|12753 m s^-1|12.753 km per second"),
        ("angular_rate", 6 * DEG, "6 deg/s|6°/s|1 rpm|1440 rev/day"),
        ("power", 1500, "1.5 kW"),
        ("acceleration", 1e-4, "0.1 mm/s2|0.1 mN/kg"),
    ],
)
def test_spellings(kind, expected, spellings):
    for text in spellings.split("|"):
        assert quantity(text, kind) == pytest.approx(expected, rel=1e-14), text


def test_the_table_of_units_agrees_with_pint():
    unknown_to_pint = {"AU", "RPM", "y", "lbm", "rev", "revs", "feets", "°"}
    for name, (value, dimension) in (units._SYMBOLS | units._WORDS).items():
        # To pint, "rads" measure a dose of radiation.
        if name not in unknown_to_pint and not name.endswith("rads"):
            assert units._from_pint(name) == (pytest.approx(value, rel=1e-14), dimension), name


def test_usual_units_do_not_import_pint():
    code = (
        "import sys; from extremal.models.inputs.table import Table;"
        "Table({'x': '1 km3/s2'}).quantity('x', 'mu'); sys.exit('pint' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("value", "kind", "cause"),
    [
        ("12,753 km/s", "speed", "ambiguous.*12.753 or 12753"),
        ("7000 KM", "length", 'did you mean "km"'),
        ("3 Km/S", "speed", 'did you mean "km/s"'),
        ("22 mn", "force", '"mN" or "MN"'),
        ("22 kg", "force", "a mass, not a force"),
        ("1 lb", "force", "lbf"),
        ("200 nm", "length", "nautical"),
        ("3 blorps", "length", "unknown unit"),
        ("2 pi rad", "angle", "unknown unit"),
        ("1 Hz", "angular_rate", "radians or turns"),
        ("0.001 1/s", "angular_rate", "radians or turns"),
        ("1 m/m", "angle", "not an angle"),
        ("1 km rad", "length", "does not measure"),
        ("6371 km + 800 km", "length", "no arithmetic"),
        ("2*3 km", "length", "no arithmetic"),
        ("10³ km", "length", "no arithmetic"),
        ("9**9**9 km", "length", "no arithmetic"),
        ("1 h 30 min", "time", "no arithmetic"),
        ("1.2.3 km", "length", "not a number"),
        (90, "mass", 'needs a unit.*"90 kg"'),
        ("90", "mass", "needs a unit"),
        ("0.1 km", "number", "no unit"),
        (True, "number", "not true"),
        (math.nan, "number", "finite"),
        pytest.param(10**400, "number", "finite", id="huge"),
        ("inf km", "length", "finite"),
        ("1e999 km", "length", "finite"),
        ("1e300 km", "length", "too large"),
        (["1 km"], "length", "not a list"),
    ],
)
def test_refused_values(value, kind, cause):
    with pytest.raises(InputError, match=rf"^t\.x: .*{cause}"):
        quantity(value, kind)


@seeded
@given(st.text("0123456789.,eE+- */^()kmsNgdµ°²³_'\n", max_size=12), st.sampled_from(sorted(units.KINDS)))
def test_any_text_is_a_finite_value_or_an_input_error(text, kind):
    with contextlib.suppress(InputError):
        assert math.isfinite(quantity("1" + text, kind))


def test_canonical_units():
    assert quantity(2, "length", canonical=True) == 2
    assert quantity("90 deg", "angle", canonical=True) == pytest.approx(math.pi / 2)
    with pytest.raises(InputError, match="canonical"):
        quantity("2 km", "length", canonical=True)
    with pytest.raises(InputError, match="needs a unit"):
        quantity(0, "angle", canonical=True)


def test_readers_and_defaults():
    data = {"N": 3.0, "On": True, "Model": "Fixed_Axis", "T": ["1 s", "1 min"], "Sub": {"V": ["1 km", "2 m"]}}
    table = Table(data)
    assert (table.integer("n"), table.flag("on"), table.flag("off")) == (3, True, False)
    assert table.choice("model", ["transfer", "fixed-axis"]) == "fixed-axis"
    assert table.interval("t", "time") == (1, 60)
    assert Table({"t": "1 h"}).interval("t", "time") == (3600, 3600)
    assert table.table("sub").vector("v", "length", None).tolist() == [1000, 2]
    assert (table.quantity("z", "mass", None), table.number("z", 2.0), table.text("z", "")) == (None, 2, "")
    assert table.epoch("z") is None
    assert not table.table("z").has("v")


@pytest.mark.parametrize(
    ("data", "read", "message"),
    [
        ({"s": {"thurst": 1}}, lambda t: t.table("s").allow("mass", "thrust"), 's.thurst: .*mean "thrust"'),
        ({"s": {"a": 1, "A": 2}}, lambda t: t.table("s"), "s.a: .*twice"),
        ({"s": 1}, lambda t: t.table("s"), "s: must be a table"),
        ({}, lambda t: t.table("s", required=True), "s: missing"),
        ({}, lambda t: t.quantity("m", "mass"), "m: missing"),
        ({"m": "-1 kg"}, lambda t: t.quantity("m", "mass", positive=True), "m: must be positive"),
        ({"m": "1e-99 kg"}, lambda t: t.quantity("m", "mass", positive=True), "m: .*too small"),
        ({"v": ["1 m", "2 m"]}, lambda t: t.vector("v", "length"), "v: .*it has 2"),
        ({"v": ["1 m", 0, "2 m"]}, lambda t: t.vector("v", "length"), r"v\[1\]: .*needs a unit"),
        ({"t": ["2 s", "1 s"]}, lambda t: t.interval("t", "time"), "t: .*must not exceed"),
        ({"n": 2.5}, lambda t: t.integer("n"), "n: .*whole"),
        ({"n": 5}, lambda t: t.integer("n", low=0, high=4), "n: .*at most 4"),
        ({"f": 2}, lambda t: t.flag("f"), "f: .*true or false"),
        ({"c": "tme"}, lambda t: t.choice("c", ["time", "energy"]), 'c: .*mean "time"'),
        ({"e": "01/02/2030"}, lambda t: t.epoch("e"), "e: .*year first"),
        ({"e": 2030}, lambda t: t.epoch("e"), "e: .*year first"),
    ],
)
def test_refused_keys(data, read, message):
    with pytest.raises(InputError, match=f"^{message}"):
        read(Table(data))


@pytest.mark.parametrize(
    "value",
    [
        date(2030, 3, 21),
        datetime(2030, 3, 21),
        "2030-03-21",
        "2030-03-21 00:00 UTC",
        "2030-03-21T03:00+03:00",
    ],
)
def test_epochs(value):
    epoch = Table({"epoch": value}).epoch("epoch")
    assert (epoch, epoch.tzinfo) == (datetime(2030, 3, 21, tzinfo=UTC), UTC)


def test_errors_cross_processes_and_carry_no_control_characters():
    error = pickle.loads(pickle.dumps(InputError("a.b", "bad \x1b[2J")))
    assert (error.key, str(error)) == ("a.b", r"a.b: bad \x1b[2J")


def test_bodies():
    earth = read_body(Table({"name": "Earth", "radius": "6371 km", "j3": 0}))
    assert (earth.mu, earth.radius, earth.zonal_radius) == (
        3.986004418e14,
        6371e3,
        BODIES["earth"].zonal_radius,
    )
    assert earth.zonal == pytest.approx((1.08263e-3, 0, -1.62e-6), rel=1e-3)
    assert read_body(Table({"mu": "2 km3/s2", "spin": 1}), ("spin",)) == Body("", 2e9, 0.0)
    assert read_body(Table({}, canonical=True)) == Body("", 1.0, 0.0)
    assert read_body(Table({"radius": 0.5, "j2": 0.1}, canonical=True)) == Body("", 1, 0.5, (0.1, 0, 0), 0.5)


@pytest.mark.parametrize(
    ("name", "escape"),  # km/s at the equator
    {"sun": 617.7, "mercury": 4.25, "venus": 10.36, "earth": 11.18, "moon": 2.38, "mars": 5.02,
     "jupiter": 59.5, "saturn": 35.5, "uranus": 21.3, "neptune": 23.5}.items(),
)  # fmt: skip
def test_constants_give_the_known_escape_speeds_and_proper_axes(name, escape):
    body = BODIES[name]
    assert math.sqrt(2 * body.mu / body.radius) / 1e3 == pytest.approx(escape, rel=2e-3)
    axes = body_axes(body)
    assert_allclose(axes @ axes.T, np.eye(3), atol=1e-15)
    assert np.linalg.det(axes) > 0
    assert axes[0, 2] == 0 <= axes[1, 2]


@pytest.mark.parametrize(
    ("data", "canonical", "message"),
    [
        ({}, False, "name: missing"),
        ({"name": "Erth"}, False, 'name: .*mean "earth"'),
        ({"name": "earth", "radius": "-1 km"}, False, "radius: .*negative"),
        ({"name": "earth", "j2": 1082.6}, False, "j2: .*between"),
        ({"mu": "1 km3/s2", "j2": 0.1}, False, "radius: missing"),
        ({"mu": 2}, True, "mu: is 1"),
        ({"name": "earth"}, True, "name: .*physical units"),
    ],
)
def test_refused_bodies(data, canonical, message):
    with pytest.raises(InputError, match=rf"^body\.{message}"):
        read_body(Table(data, "body", canonical))


SHAPE = {"a": 4.0, "p": 3.0, "periapsis_altitude": 1.0, "apoapsis_altitude": 5.0, "e": 0.5}


@pytest.mark.parametrize("pair", [(one, other) for one in SHAPE for other in SHAPE if one < other])
def test_any_two_measures_give_the_same_ellipse(pair):
    keys = {key: SHAPE[key] for key in pair}
    assert target(**keys) == pytest.approx({"a": 4, "e": 0.5})
    assert_allclose(start(**keys), [[2, 0, 0], [0, math.sqrt(0.75), 0]], atol=1e-15)


def test_complete_forms_agree():
    classical = {"a": 4, "e": 0.5, "i": 0.6, "raan": 2.0, "argp": 5.0, "true_anomaly": 1.0}
    r, v = classical_to_cartesian(1.0, **classical)
    plane = {"h": math.tan(0.3) * math.cos(2), "k": math.tan(0.3) * math.sin(2)}
    shape = {"f": 0.5 * math.cos(7), "g": 0.5 * math.sin(7)}
    tilt, place = {"i": "0.6 rad", "raan": "2 rad"}, {"true_longitude": "8 rad"}
    for keys in (
        {"altitude": 3, "e": 0.5, "argp": "5 rad", "true_anomaly": "1 rad"} | tilt,
        {"a": 4, "e": 0.5, "argp": "5 rad"} | tilt | place,
        {"p": 3} | shape | plane | place,
        {"a": 4} | shape | tilt | place,
        {"position": r, "velocity": v},
    ):
        assert target(**keys) == pytest.approx(classical)
        assert_allclose(start(**keys), (r, v), atol=1e-14)


def test_start_defaults():
    assert_allclose(start(a=4), [[4, 0, 0], [0, 0.5, 0]])
    assert_allclose(start(altitude=3, i="180 deg"), [[4, 0, 0], [0, -0.5, 0]], atol=1e-15)
    assert_allclose(start(p=3, g=0.5, k=0.2), equinoctial_to_cartesian(1, 3, 0, 0.5, 0, 0.2, 0), atol=1e-15)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"a": 4}, {"a": 4}),
        ({"altitude": 3}, {"a": 4, "e": 0}),
        ({"apoapsis_altitude": 3}, {"apoapsis": 4}),
        ({"periapsis_altitude": 0}, {"periapsis": 1}),
        ({"p": 3, "f": 0, "g": 0}, {"a": 3, "e": 0}),
        ({"h": 0, "k": 1}, {"i": math.pi / 2, "raan": math.pi / 2}),
        ({"a": 4, "f": 0.1, "g": 0.2, "h": 0.3}, {"a": 4, "f": 0.1, "g": 0.2, "h": 0.3}),
        ({"e": 0, "i": "0 deg", "true_longitude": "1 rad"}, {"e": 0, "i": 0, "true_longitude": 1}),
    ],
)
def test_what_a_target_omits_stays_free(keys, expected):
    assert target(**keys) == pytest.approx(expected)


def test_a_target_position_leaves_the_velocity_free():
    assert target(position=[2, 0, 0]) == {"position": (2, 0, 0)}


@pytest.mark.parametrize("read", [start, target])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": 4, "e": 1}, "e: .*below 1"),
        ({"a": 4, "e": -0.1}, "e: .*at least 0"),
        ({"p": 4, "f": 0.6, "g": 0.9}, "g: .*below 1"),
        ({"a": 0.5}, "a: .*inside the body"),
        ({"a": 4, "e": 0.8}, "a: .*inside the body"),
        ({"p": 1.2, "f": 0.5}, "p: .*inside the body"),
        ({"altitude": -0.1}, "altitude: .*inside the body"),
        ({"a": 4, "i": "181 deg"}, "i: .*0 to 180"),
        ({"a": 4, "altitude": 3}, "a: conflicts with altitude"),
        ({"a": 4, "p": 3, "e": 0.5}, "e: .*too many"),
        ({"a": 4, "p": 5}, "p: fits no ellipse"),
        ({"periapsis_altitude": 2, "apoapsis_altitude": 1}, "apoapsis_altitude: fits no ellipse"),
        ({"a": 4, "e": 0.1, "f": 0.1}, "e: conflicts with f"),
        ({"a": 4, "h": 0.1, "i": "1 deg"}, "i: conflicts with h"),
        ({"a": 4, "true_anomaly": "0 deg", "true_longitude": "0 deg"}, "true_longitude: conflicts"),
        ({"velocity": [0, 1, 0]}, "position: missing"),
        ({"position": [2, 0, 0], "a": 2}, "a: conflicts with position"),
        ({"position": [0.5, 0, 0], "velocity": [0, 1, 0]}, "position: .*inside the body"),
        ({"position": [2, 0, 0], "velocity": [0, 1, 0]}, "velocity: .*escape"),
        ({"position": [2, 0, 0], "velocity": [0.5, 0, 0]}, "velocity: .*line"),
        ({"position": [2, 0, 0], "velocity": [0, 0.1, 0]}, "velocity: .*inside the body"),
        ({"tilt": "1 deg"}, "tilt: unknown key"),
    ],
)
def test_refused_orbits(read, keys, message):
    with pytest.raises(InputError, match=rf"^{read.__name__}\.{message}"):
        read(**keys)


def test_incomplete_orbits():
    for keys, missing in (
        ({}, "a"),
        ({"periapsis_altitude": 1}, "apoapsis_altitude"),
        ({"position": [2, 0, 0]}, "velocity"),
    ):
        with pytest.raises(InputError, match=rf"^start\.{missing}: missing"):
            start(**keys)
    with pytest.raises(InputError, match=r"^target: is empty"):
        target()


@seeded
@given(st.dictionaries(st.sampled_from(ORBIT_KEYS[:-2]), st.sampled_from([0, 0.3, 2, 3, 5]), max_size=5))
def test_an_accepted_start_has_the_elements_that_were_typed(keys):
    angles = {"i", "raan", "argp", "true_anomaly", "true_longitude"}
    try:
        r, v = start(**{key: f"{value} rad" if key in angles else value for key, value in keys.items()})
    except InputError:
        return
    momentum = np.cross(r, v)
    a, p = 1 / (2 / np.linalg.norm(r) - v @ v), momentum @ momentum
    e = np.linalg.norm(np.cross(v, momentum) - r / np.linalg.norm(r))
    found = {"a": a, "altitude": a - 1, "p": p, "e": e, "i": math.atan2(np.hypot(*momentum[:2]), momentum[2])}
    found |= {"periapsis_altitude": a * (1 - e) - 1, "apoapsis_altitude": a * (1 + e) - 1}
    for key in keys.keys() & found.keys():
        assert found[key] == pytest.approx(keys[key], abs=1e-10)
