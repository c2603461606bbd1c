"""Stating a problem of one's own: its plain data, and the errors for mistakes."""

import tomllib

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from extremal import Box, Direction, InputError, Problem, Throttled, Unbounded
from extremal.files.problem import problem_text
from extremal.models.catalogue import mission_of
from extremal.models.user.graph import _BINARY, _UNARY, Reader, Writer

x, v, u, t, p = (ca.SX.sym(name) for name in "xvutp")


def cart(**changes):
    usual = {"states": [x, v], "rates": [v, u], "start": [0, 0], "end": [1, 0]}
    return Problem(**usual | {"controls": Box(u, -1, 1), "minimize": "time"} | changes)


def rebuilt(expression):
    writer = Writer([x, v])
    operand = writer.operand("test", expression)
    return Reader(writer.lines, {"x": x, "v": v}, ca.SX).expression("test", operand)


def assert_same(one, other):
    function = ca.Function("both", [x, v], [one, other])
    for point in ((0.3, 0.8), (1.7, -0.4), (0.0, 0.0)):
        np.testing.assert_allclose(*(float(value) for value in function(*point)), rtol=1e-12)


@pytest.mark.parametrize("name", [*_UNARY, *_BINARY])
def test_each_line_is_the_operation_of_that_name_in_casadi(name):
    code = getattr(ca, f"OP_{name.upper()}")
    expression = ca.SX.unary(code, x) if name in _UNARY else ca.SX.binary(code, x, v)
    assert_same(rebuilt(expression), expression)


def _branches(parts):
    return st.builds(lambda f, a: f(a), st.sampled_from([ca.sin, ca.tanh, ca.fabs]), parts) | st.builds(
        lambda name, a, b: _BINARY[name](a, b), st.sampled_from(["add", "sub", "mul", "fmin"]), parts, parts
    )


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.recursive(st.sampled_from("xv").map({"x": x, "v": v}.get) | st.floats(-9, 9).map(ca.SX), _branches))
def test_any_expression_is_read_back(expression):
    assert_same(rebuilt(expression), expression)


def test_deep_and_shared_expressions_stay_small():
    deep = x
    for _ in range(1500):
        deep = ca.sin(deep) + deep
    writer = Writer([x])
    writer.operand("test", deep)
    assert len(writer.lines) == 3000


def test_a_problem_is_read_only_plain_data():
    problem = cart(duration=(1, None), parameters={p: (None, 3)}, guess={x: [0, 1]}, scales={v: 2})
    assert tomllib.loads(problem_text(problem)) == dict(problem)
    assert (problem["model"], problem["end"]) == ("own", ["x == 1.0", "v == 0.0"])
    problem["states"].clear()
    assert problem["states"] == ["x", "v"]
    with pytest.raises(TypeError):
        problem["duration"] = 3


def test_names_keep_their_case():
    big = ca.SX.sym("X")
    mission = mission_of(tomllib.loads(problem_text(cart(states=[x, big], rates=[big, u], scales={big: 7}))))
    assert [state.name for state in mission.states] == ["x", "X"]
    assert mission.form.scale[1] == 7


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"rates": [v, u + p]}, "rates", '"p", which is not a state'),
        ({"rates": [v, u + t]}, "rates", '"t"'),
        ({"end": [ca.SX.sym("x") == 1]}, "end", "same name"),
        ({"states": ca.MX.sym("x", 2)}, "states", "MX"),
        ({"states": [x, 2 * v]}, "states", "only symbols"),
        ({"states": [x, v, x], "start": [], "end": [x == 1]}, "states", "twice"),
        ({"states": [x, v, ca.SX.sym("a b")], "start": [], "end": []}, "states", "cannot be a name"),
        ({"rates": [v]}, "rates", "2, not 1"),
        ({"rates": [v, u * np.nan]}, "rates", "finite"),
        ({"rates": [v, u / x]}, "rates", "not finite at the start"),
        ({"rates": ca.SX.ones(2, 2)}, "rates", "matrix"),
        ({"rates": [v, x]}, "controls", "neither"),
        ({"start": [0]}, "start", "2, not 1"),
        ({"start": [0, v == 0]}, "start", "plain value"),
        ({"start": {x: 0}}, "start", "not a dict"),
        ({"start": [x == 0, x == 1]}, "start", "no point"),
        ({"end": [x - 1]}, "end", "==, <= or >="),
        ({"end": [x == 1, u == 0]}, "end", 'control "u"'),
        ({"limits": [v == 1]}, "limits", "inequalities"),
        ({"controls": u}, "controls[0]", "control set"),
        ({"controls": Box(u, 1, -1)}, "controls[0]", "below"),
        ({"controls": Box(u, 0, np.inf)}, "controls[0].upper[0]", "finite"),
        ({"controls": Box(u, [0, 0], 1)}, "controls[0].lower", "it has 2"),
        ({"controls": Box(u, 0, x)}, "controls[0].upper", "plain numbers"),
        ({"controls": Direction(2 * u)}, "controls[0]", "only symbols"),
        ({"controls": Throttled(u, 1)}, "controls[0]", "only symbols"),
        ({"controls": Unbounded(u, 0)}, "controls[0].scale", "positive"),
        ({"minimize": None}, "minimize", "missing"),
        ({"minimize": "fuel"}, "minimize", "not a str"),
        ({"minimize": u**2}, "minimize", "integrand"),
        ({"minimize": 3}, "minimize", "constant"),
        ({"minimize": [x, v]}, "minimize", "one scalar"),
        ({"maximize": x}, "maximize", "conflicts"),
        ({"duration": 2}, "duration", "fixed"),
        ({"duration": -2}, "duration", "positive"),
        ({"duration": (3, 2)}, "duration", "shortest"),
        ({"duration": "2 h"}, "duration", "pair"),
        ({"time": t, "end": [x == 1, t <= -1]}, "end", "no time"),
        ({"parameters": [p]}, "parameters", "dict"),
        ({"parameters": {p: (1, 1)}}, "parameters[0]", "below"),
        ({"scales": {x: -1}}, "scales[0].value", "positive"),
        ({"scales": {u: 1}}, "scales", "takes only"),
        ({"guess": {p: 1}}, "guess", '"p"'),
        ({"pace": x - 1}, "pace", "positive"),
        ({"pace": 1 + u**2}, "pace", "control"),
        ({"phase": u}, "phase", "one of the states"),
        ({"phase": x}, "phase", "increases"),
    ],
)
def test_a_mistake_names_its_argument(changes, key, words):
    with pytest.raises(InputError) as caught:
        cart(**changes)
    assert caught.value.key == key
    assert words in caught.value.cause


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"graph": ["@1 = print x"]}, "graph[0]"),
        ({"graph": ["@1 = add x @1"]}, "graph[0]"),
        ({"graph": ["@1 = sin x v"]}, "graph[0]"),
        ({"graph": ["@1 = sin x", "@1 = cos x"]}, "graph[1]"),
        ({"graph": ["x = sin v"]}, "graph[0]"),
        ({"graph": "@1 = sin x"}, "graph"),
        ({"rates": ["v", "abs(u)"]}, "rates[1]"),
        ({"rates": ["v", "1e999"]}, "rates[1]"),
        ({"end": ["x = 1"]}, "end[0]"),
        ({"controls": [3]}, "controls"),
        ({"epoch": "2030-01-01"}, "epoch"),
    ],
)
def test_damaged_data_is_refused(changes, key):
    with pytest.raises(InputError) as caught:
        mission_of({**cart(), **changes})
    assert caught.value.key == key
