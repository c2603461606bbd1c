"""The homotopy stepper on correctors of known reach, and proximal descent on a problem with no fast angle."""

import math
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.bvp.shooting import TOLERANCE, shoot
from extremal.indirect.homotopy.proximal import descend
from extremal.indirect.homotopy.stepper import Homotopy, follow
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.controls import Unbounded
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Conditions, Phase, Variable, one_phase


def followed(homotopy, works, steps=200):
    """The values reached, by a corrector that succeeds where `works(move)`; and every move tried."""
    moves = []

    def correct(values, move):
        assert move.value == values[-1]
        moves.append(move)
        if not works(move):
            raise Failure(Cause.NEWTON, "too far")
        return [*values, move.wanted]

    return follow(homotopy, [homotopy.start], correct, Monitor(), steps), moves


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.03, 2), st.booleans())
def test_the_goal_is_met_exactly_in_steps_that_the_corrector_can_take(reach, geometric):
    homotopy = Homotopy("x", 1.0, 0.1, 1.0, 0.01, geometric=geometric)
    values, moves = followed(homotopy, lambda move: homotopy.distance(move.value, move.wanted) <= reach)
    assert values[-1] == 0.1
    assert all(a > b for a, b in pairwise(values))
    assert len(moves) <= 8 + 3 * homotopy.distance(1.0, 0.1) / reach


def test_a_geometric_homotopy_jumps_to_zero_from_its_least_value():
    homotopy = Homotopy("x", 1.0, 0.0, 1.0, 0.1, 3.0, geometric=True, least=1e-4)
    values, _ = followed(homotopy, lambda move: move.wanted > 0 or move.value <= 1e-4)
    assert values[-2:] == [1e-4, 0.0]


def test_a_fold_is_a_typed_failure_unless_the_value_reached_is_enough():
    with pytest.raises(Failure, match=r"the width could not be brought below 0\.3") as caught:
        followed(Homotopy("width", 1.0, 0.0, 0.5, 0.001), lambda move: move.wanted > 0.3)
    assert caught.value.reason.cause == Cause.HOMOTOPY
    values, moves = followed(
        Homotopy("width", 1.0, 0.0, 0.5, 0.001, enough=0.4), lambda move: move.wanted > 0.3
    )
    assert values[-1] == pytest.approx(0.3, abs=0.003)
    assert moves[-1].last


def test_the_budget_of_steps_is_kept():
    with pytest.raises(Failure):
        followed(Homotopy("x", 1.0, 0.0, 0.1, 0.001, 0.1), lambda move: True, steps=9)


def test_descent_finds_the_minimum_where_newton_finds_the_maximum():
    """For x' = u over a unit time, the cost of ending at x is x^2 / 2 + 2 cos x: least where x = 2 sin x."""
    x, u, t = map(ca.SX.sym, "xut")
    phase = Phase(Variable(t), [Variable(x)], u, [Unbounded(u)], u**2 / 2)
    problem = MayerProblem(one_phase(phase, Conditions([x]), Conditions([t - 1]), 2 * ca.cos(x)))
    knots, speed = np.linspace(0, 1, 9), 0.2
    nodes = np.array([[speed * s, s, speed**2 / 2 * s, speed, -(speed**2) / 2, -1] for s in knots[:-1]])
    start = Iterate([ArcIterate(Arc(Flow(problem.only), knots, nodes, np.ones(6)))])
    assert shoot(start, Monitor()).only.arc.final_state[0] == pytest.approx(0, abs=1e-9)
    end = descend(start, Monitor(), TOLERANCE, 100).only.arc.final_state[0]
    assert end > 1 and end == pytest.approx(2 * math.sin(end), abs=1e-9)
