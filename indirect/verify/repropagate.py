"""Flying a solution's control through the statement's replica, in one piece from start to end."""

from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.midpoint import EIGHTH_ORDER, extrapolated, stages
from extremal.indirect.integrate.ode import Integrator, Ode
from extremal.indirect.integrate.select import integrator
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import TOLERANCE, Flow
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form
from extremal.models.core.monitor import Watch, in_background
from extremal.models.core.ocp import Replica
from extremal.models.core.trajectory import Trajectory

_STEPS_AT_A_TIME = 5000


@lru_cache(maxsize=8)
def _replica(form: Form) -> Replica:
    """The statement's replica, or else a scaled copy of its own equations."""
    if form.statement.replica is not None:
        return form.statement.replica
    copy = ca.SX.sym("copy", form.size)
    rates = ca.substitute(form.rates, form.y, copy * form.scale) / form.scale
    return Replica(copy, rates, form.y / form.scale, ca.norm_inf(copy - form.y / form.scale))


def _miss(form: Form, flown: Array, final_state: Array) -> float:
    replica = _replica(form)
    function = compiled("miss", [replica.states, form.y, form.constants], [replica.miss])
    apart = evaluate(function, flown, final_state, form.values())[0][0, 0]
    return float(np.max([apart, replica.arrival(flown)]))


@lru_cache(maxsize=8)
def _coupled(flow: Flow) -> Integrator:
    """The replica, steered by the extremal beside it. A mere copy gets another integrator."""
    ode, replica = flow.ode, _replica(flow.form)
    rates = column(ode.rates, flow.along(replica.rates))
    both = Ode(
        column(ode.state, replica.states),
        ode.constants,
        rates,
        ode.events,
        ode.sides,
        (),
        ode.kinks,
        ode.stride,
    )
    return integrator(both, TOLERANCE) if flow.form.statement.replica else Cvodes(both, TOLERANCE)


def prepare_flight(flow: Flow) -> None:
    """Begin to compile what `begin_flight` needs."""
    _coupled(flow)


def begin_flight(path: Extremal, watch: Watch) -> Callable[[], float]:
    """Fly the thrust of the control law, beside the caller's work if the integrator allows that.

    What is returned waits for the miss, which is infinite if the flight breaks down.

    A mere copy of the equations starts afresh on each arc, and its misses are summed: the system may be
    unstable, and would then turn rounding into a miss.
    """
    form, replica, coupled = path.form, _replica(path.form), _coupled(path.flow)
    images = form.measure(replica.image, (path.nodes * path.scale)[:, : form.size])
    constants, whole = path.constants, form.statement.replica is not None

    def fly() -> list[Array]:
        ends: list[Array] = []
        for node, span, image in zip(path.nodes, np.diff(path.knots), images, strict=True):
            start = np.append(node, ends[-1][len(node) :] if whole and ends else image)
            ends.append(coupled.run(start[None], np.array([span]), constants, watch)[0].end)
        return ends

    flown = fly if isinstance(coupled, Cvodes) else in_background(fly).result

    def miss() -> float:
        try:
            ends = flown()
        except Failure:
            return np.inf
        if whole:
            return _miss(form, ends[-1][2 * form.size :], path.final_state)
        return sum(_miss(form, end[2 * form.size :], end[: form.size] * form.scale) for end in ends)

    return miss


def fly_samples(form: Form, path: Trajectory, grid: Array, watch: Watch) -> float:
    """The miss when a sampled control is flown, by one eighth-order Runge-Kutta step between grid points."""
    replica, places = _replica(form), stages(EIGHTH_ORDER)
    inputs = column(form.u, form.open, *(parameter.symbol for parameter in form.statement.parameters))
    rates = compiled("rates", [replica.states, inputs, form.constants], [replica.rates])
    step, given = ca.SX.sym("step"), ca.SX.sym("given", inputs.numel(), len(places))
    after = extrapolated(
        lambda y, x: step * rates(y, given[:, places.index(x)], form.values()), replica.states, EIGHTH_ORDER
    )
    advance = compiled("advance", [replica.states, step, ca.vec(given)], [after])
    first, last = path.ends().states
    flown = form.measure(replica.image, first)[0]
    # The first stage stays just inside its step, since the control may jump between steps.
    inside = np.maximum(places, 1e-7)
    for begin in range(0, len(grid) - 1, _STEPS_AT_A_TIME):
        watch.check()
        part = grid[begin : begin + _STEPS_AT_A_TIME + 1]
        steps = np.diff(part)
        states, _, controls = path.sample((part[:-1, None] + steps[:, None] * inside).ravel())
        values = form.measure(inputs, states, controls, path.smoothed).reshape(len(steps), -1)
        flown = np.asarray(advance.fold(len(steps))(flown, steps[None], values.T)).ravel()
    return _miss(form, flown, last) if np.isfinite(flown).all() else np.inf
