"""Solving an `Ocp` that no model states, by the usual strategy."""

import casadi as ca
import numpy as np

from extremal.models.core.mission import Mission, Quantity, Units, View
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Guess, Multiphase
from extremal.solving import solve_mission
from extremal.strategy.context import Context
from extremal.strategy.plan import STRATEGY
from extremal.transcription.nlp.backends import solver_named


def line(first, last, duration=1.0, controls=1):
    return Guess(
        np.array([0, duration]), np.array([first, last], float), lambda y: np.zeros((len(y), controls))
    )


def mission_for(ocp, *guesses):
    view = View(ca.SX.zeros(3), ca.SX.zeros(3), ca.SX(0), ca.SX.zeros(3))
    return Mission(
        ocp, lambda: [Multiphase(guesses)], [view] * len(guesses), Units(1, 1, True), [], Quantity("cost")
    )


def best_of(mission, nlp="casadi", **choices):
    ranked, ending = solve_mission(Context(mission, STRATEGY, solver_named(nlp, {}), Monitor(), **choices))
    assert ranked, ending
    return ranked[0]
