"""Three-body flights, against published orbits and costates, and equations written out here."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import extremal
from extremal.files.problem import read_problem
from extremal.models.catalogue import mission_of, problem_table
from extremal.models.three_body import model
from extremal.models.three_body.periodic import PeriodicOrbit
from extremal.models.three_body.request import read_voyage

MU = 0.01215058560962404
NRHO = {"family": "halo", "point": "L2", "branch": "south", "period": 1.5111994346548}


def voyage(**changes):
    return {
        "model": "three-body",
        "minimize": "time",
        "units": "canonical",
        "system": {"name": "earth-moon"},
        "spacecraft": {"mass": 1.0, "thrust": 0.5, "exhaust_velocity": 20.0},
        "start": {"family": "lyapunov", "point": "L1", "jacobi": 3.17},
        "target": {"family": "lyapunov", "point": "L1", "jacobi": 3.14},
    } | changes


def ends(**changes):
    return read_voyage(problem_table(read_problem(voyage(**changes)))).ends


def coasting(_, y, mu=MU):
    (x, side, z), (vx, vy, _) = y[:3], y[3:6]
    first, second = (m / np.linalg.norm([x - c, side, z]) ** 3 for m, c in ((1 - mu, -mu), (mu, 1 - mu)))
    pull = [
        x + 2 * vy - first * (x + mu) - second * (x - 1 + mu),
        side - 2 * vx - (first + second) * side,
        -(first + second) * z,
    ]
    return np.append(y[3:6], pull)


def coast(state, time, **options):
    return solve_ivp(coasting, (0, time), state, "DOP853", rtol=1e-12, atol=1e-13, **options)


@pytest.fixture(scope="module")
def hop():
    return extremal.solve(voyage())


@pytest.mark.parametrize("key", ["period", "jacobi"])
@pytest.mark.parametrize(
    ("family", "x", "z", "vy", "jacobi", "period"),
    [
        (
            ("halo", "L2", "south"),
            1.022028213459483,
            -0.1821014013208556,
            -0.1032709513239606,
            None,
            1.5111994346548,
        ),
        # The other three are from JPL's catalogue of periodic orbits.
        (
            ("halo", "L2", "north"),
            1.1589028132163817,
            0.12741504635570253,
            -0.20997144894179126,
            3.0901151159191,
            3.2611173360604773,
        ),
        (
            ("halo", "L2", "north"),
            1.1801895376953091,
            0.026619595264470729,
            -0.15983377173327767,
            3.14903225455325,
            3.4097239162419113,
        ),
        (
            ("lyapunov", "L1"),
            0.81507244801212275,
            0,
            0.21717137836681638,
            3.14618105591714,
            2.8624598979521072,
        ),
    ],
)
def test_a_family_has_its_catalogued_orbits(family, x, z, vy, jacobi, period, key):
    chosen = {"jacobi": jacobi} if key == "jacobi" and jacobi else {"period": period}
    orbit = ends(target=dict(zip(("family", "point", "branch"), family, strict=False)) | chosen)[1].orbit
    assert orbit.state == pytest.approx([x, 0, z, 0, vy, 0], abs=1e-10)
    assert orbit.period == pytest.approx(period, abs=1e-10)


@pytest.mark.parametrize(
    "end",
    [
        NRHO,
        {"family": "dro", "period": 3.0},
        {"family": "halo", "point": "L1", "branch": "north", "jacobi": 3.1},
    ],
)
def test_the_series_of_an_orbit_closes_under_another_integrator(end):
    orbit = ends(target=end)[1].orbit
    (state,) = orbit.at(np.array([2.0]))
    assert coast(state, orbit.period).y[:, -1] == pytest.approx(state, abs=2e-8)
    steps = 1e-7 * np.eye(6)
    monodromy = [
        np.subtract(*(coast(state + s * h, orbit.period).y[:, -1] for s in (1, -1))) / 2e-7 for h in steps
    ]
    largest = np.abs(np.linalg.eigvals(monodromy)).max()
    assert orbit.stability == pytest.approx((largest + 1 / largest) / 2, rel=1e-3)


def test_a_rounded_state_is_moved_to_its_orbit_with_a_warning():
    state = [1.0220, 0, -0.1821, 0, -0.1033, 0]
    problem = voyage(target={"state": state, "periodic": True})
    orbit = ends(**problem)[1].orbit
    assert coast(orbit.state, orbit.period).y[:, -1] == pytest.approx(orbit.state, abs=1e-9)
    assert orbit.state == pytest.approx(state, abs=1e-4)
    assert "was moved by" in mission_of(problem).warnings()[0]


def test_the_libration_points_are_at_rest():
    system = read_voyage(problem_table(voyage())).system
    assert [
        np.abs(coasting(0, np.pad(point, (0, 3)))).max() for point in system.libration_points
    ] == pytest.approx([0] * 5, abs=1e-13)
    assert system.libration_points[:3, 0] == pytest.approx([0.836915, 1.155682, -1.005063], abs=1e-6)


def test_the_thrust_flies_from_one_orbit_to_the_other(hop):
    assert hop.optimality == "local minimum"
    times = np.linspace(0, hop.duration, 2001)
    sample = hop.sample(times)

    def rates(time, y):
        direction = [np.interp(time, times, component) for component in sample.direction.T]
        return coasting(time, y) + np.pad(direction, (3, 0)) * 0.5 / (1 - time / 40)

    last = solve_ivp(rates, (0, hop.duration), hop.details["start_state"], rtol=1e-10, atol=1e-12).y[:, -1]
    assert last == pytest.approx(hop.details["target_state"], abs=1e-6)
    assert hop.table()["jacobi"][[0, -1]] == pytest.approx([3.17, 3.14], abs=1e-9)
    for end in ("start", "target"):
        state, period = hop.details[f"{end}_state"], hop.details[f"{end}_orbit"]["period"]
        assert coast(state, period).y[:, -1] == pytest.approx(state, abs=1e-6)


def test_at_a_free_place_the_costate_is_normal_to_the_orbit(hop):
    for time in (0, hop.duration):
        sample = hop.sample(time)
        costate, along = (
            np.array([sample.costate[name] for name in ("x", "y", "z", "vx", "vy", "vz")]),
            coasting(0, np.append(sample.position, sample.velocity)),
        )
        assert abs(costate @ along) < 1e-8 * np.linalg.norm(costate) * np.linalg.norm(along)


def test_a_folder_reopens_and_the_report_has_the_system(hop, tmp_path):
    assert extremal.verify(hop.save(tmp_path)).status == "verified"
    figures = hop.figures()
    assert {text.get_text() for text in figures["system"].axes[0].texts} == {
        "Earth",
        "Moon",
        "L1",
        "L2",
        "L3",
        "L4",
        "L5",
    }
    assert {"first orbit", "last orbit", "L1"} <= {
        text.get_text() for text in figures["path"].legends[0].get_texts()
    }


def test_wrong_equations_and_a_wrong_series_fail_their_checks(hop, tmp_path, monkeypatch):
    def failed(result):
        return {check.name for check in result.checks if not check.passed}

    true, series = model.acceleration, PeriodicOrbit.series
    monkeypatch.setattr("extremal.strategy.start.Start.has_many_optima", lambda self: self.earlier is None)
    monkeypatch.setattr(
        "extremal.strategy.plan.STRATEGY",
        [
            s
            for s in extremal.strategy.plan.STRATEGY
            if s.name
            not in (
                "parameter homotopy",
                "full collocation",
                "finer mesh",
                "finest mesh",
                "last feasible path",
            )
        ],
    )
    with monkeypatch.context() as patch:
        patch.setattr(model, "acceleration", lambda mu, r, v: true(mu, r, (1 + 1e-4) * v))
        assert "flight" in failed(extremal.solve(hop.problem, start_from=hop))
    monkeypatch.setattr(PeriodicOrbit, "series", lambda self, phase: series(self, phase) + 1e-5)
    assert failed(extremal.solve(hop.problem, start_from=hop)) == {"periodic orbit"}


@pytest.mark.slow
def test_zhangs_optimum_and_costates_are_found_with_no_guess(tmp_path):
    """Zhang, Topputo, Bernelli-Zazzera and Zhao minimise H, with the share of the mass as the cost."""
    result = extremal.solve("three-body-halo-propellant")
    assert result.final_mass == pytest.approx(1365.842128, abs=1e-5)
    assert result.summary["indirect"]["switches"] == 12
    units = np.repeat([384_405e3, 384_405e3 / 375_676.967, 1500], [3, 3, 1])
    costates = (
        -np.array([each["value"] for each in result.summary["indirect"]["costates"][:7]]) * units / 1500
    )
    theirs = [15.615995439, 32.875842701, -0.094523249, -0.101606758, 0.044791284, -0.000150107]
    assert costates[:6] == pytest.approx(theirs, rel=1e-4, abs=1e-6)
    # Across the end of the spiral nothing jumps, and H is constant.
    time = result.summary["arcs"][1][0]["start"]
    before, after = (result.sample(time + side) for side in (-1e-3, 1e-3))
    assert [before.costate[name] for name in ("x", "vy")] == pytest.approx(
        [after.costate[name] for name in ("x", "vy")], rel=1e-5
    )
    hamiltonian = result.sample(np.linspace(0, result.duration, 50)).hamiltonian
    assert np.ptp(hamiltonian) < 1e-6 * np.abs(hamiltonian).max()
    assert extremal.verify(result.save(tmp_path)).status == "verified"
    figures = result.figures()
    assert {"path", "system", "states", "costates"} <= set(figures)
    # The junction is marked against the time, and not against a distance.
    for name, marked in (("states", True), ("path", False)):
        assert (
            any(line.get_linestyle() == ":" for axes in figures[name].axes for line in axes.lines) == marked
        )


@pytest.mark.slow
def test_a_range_of_durations_is_no_worse_than_those_within_it():
    problem = read_problem("tops-cr3bp-P3")
    ranged, *fixed = (
        extremal.solve(problem | {"duration": duration}) for duration in ([2.0, 10.0], 3.0, 6.0, 10.0)
    )
    assert [result.status for result in (ranged, *fixed)] == ["verified"] * 4
    assert ranged.final_mass >= max(result.final_mass for result in fixed) - 1e-9


@pytest.mark.slow
def test_a_spiral_down_to_the_moon_arrives_on_its_orbit():
    craft = {"mass": "500 kg", "thrust": "0.6 N", "isp": "2000 s"}
    target = {"about": "moon", "altitude": "3000 km", "i": "20 deg", "raan": "40 deg"}
    start = {"family": "lyapunov", "point": "L1", "jacobi": 3.17}
    result = extremal.solve(voyage(units="si", spacecraft=craft, start=start, target=target))
    assert result.status == "verified", result.message
    r, v = (np.array(result.details["target_state"]) - [1 - MU, 0, 0, 0, 0, 0]).reshape(2, 3)
    momentum, radius = np.cross(r, v + np.cross([0, 0, 1], r)), 4737.4 / 384_400
    i, node = np.radians([20, 40])
    assert np.linalg.norm(r) == pytest.approx(radius, rel=1e-7)
    assert momentum == pytest.approx(
        np.sqrt(MU * radius) * np.array([np.sin(i) * np.sin(node), -np.sin(i) * np.cos(node), np.cos(i)]),
        rel=1e-6,
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"target": NRHO | {"period": 5.0}},
            "target.period: is not that of any of the halo orbits at L2, which run from 1.36",
        ),
        ({"target": {"family": "dro", "jacobi": 9.0}}, "target.jacobi: is not that of any of the dro orbits"),
        ({"target": NRHO | {"jacobi": 3.05}}, "give either period or jacobi"),
        ({"target": {"family": "halo", "point": "L2", "period": 2.0}}, "target.branch: missing"),
        ({"target": {"family": "dro", "point": "L2", "period": 2.0}}, "target.point: unknown key"),
        ({"target": {"state": [1.1, 0, 0]}}, "target.state: must be a list of 6"),
        ({"target": {"state": [384400, 0, 0, 0, 1, 0]}}, "target.state: must be in units"),
        (
            {"target": {"state": [0.9, 0.1, 0.1, 0.9, 0.9, 0], "periodic": True}},
            "target.periodic: a coast from this state does not return",
        ),
        ({"target": {"state": [0.988, 0, 0, 0, 0, 0]}}, "target: lies under the surface of the moon"),
        ({"target": {"about": "mars", "a": 0.1}}, "target.about:"),
        ({"target": {"about": "moon", "a": 0.3}}, "target.about: the orbit reaches beyond"),
        ({"target": {"family": "lyapunov", "point": "L1", "jacobi": 3.17}}, "target: is the start itself"),
        ({"system": {}}, "system.name: missing"),
        ({"system": {"mass_ratio": 0.7}}, "system.mass_ratio: is the smaller mass"),
        ({"units": "si", "system": {"mass_ratio": 0.01}}, "system.length: missing"),
        ({"minimize": "energy"}, "minimize:"),
    ],
)
def test_bad_input_names_its_key(changes, words):
    with pytest.raises(extremal.InputError) as caught:
        mission_of(voyage(**changes))
    assert words in str(caught.value)
