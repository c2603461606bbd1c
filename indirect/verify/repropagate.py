"""Flying a solution's control through each phase's check model, in one piece from its start to its end."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.midpoint import EIGHTH_ORDER, extrapolated, stages
from extremal.indirect.integrate.ode import Integrator
from extremal.indirect.integrate.select import integrator
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import TOLERANCE, Flow
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.machine.cores import usable_cores
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor, in_background
from extremal.models.core.ocp import CheckModel
from extremal.models.core.trajectory import Trajectory

_STEPS_AT_A_TIME = 5000


@lru_cache(maxsize=8)
def _check_model(form: MayerPhase) -> CheckModel:
    """The phase's check model, or else a scaled copy of its own equations."""
    if form.phase.check_model is not None:
        return form.phase.check_model
    copy = ca.SX.sym("copy", form.size)
    rates = ca.substitute(form.rates, form.y, copy * form.scale) / form.scale
    return CheckModel(
        copy, rates, form.y / form.scale, ca.norm_inf(copy - form.y / form.scale), unstable=True
    )


@lru_cache(maxsize=8)
def _distance(form: MayerPhase) -> ca.Function:
    check_model = _check_model(form)
    return compiled("miss", [check_model.states, form.y, form.constants], [check_model.miss])


def _miss(form: MayerPhase, flown: Array, final_state: Array) -> float:
    apart = evaluate(_distance(form), flown, final_state, form.values())[0][0, 0]
    return float(np.max([apart, _check_model(form).arrival(flown)]))


@lru_cache(maxsize=8)
def _coupled(flow: Flow) -> Integrator:
    """The check model, steered by the extremal beside it. A mere copy gets another integrator."""
    ode, check_model = flow.ode, _check_model(flow.form)
    rates = column(ode.rates, flow.along(check_model.rates))
    both = replace(ode, state=column(ode.state, check_model.states), rates=rates)
    return integrator(both, TOLERANCE) if flow.form.phase.check_model else Cvodes(both, TOLERANCE)


def prepare_flight(flow: Flow) -> None:
    """Begin to compile what `begin_flight` needs."""
    _coupled(flow)


def begin_flight(arcs: Sequence[Arc], monitor: Monitor) -> Callable[[], float]:
    """Fly the thrust of one phase's control law, beside the caller's work if the integrator allows that.

    What is returned waits for the miss, and raises `Failure` if the flight breaks down.

    Motion that may be unstable starts afresh on each segment, and its misses are summed.
    """
    form = arcs[0].form
    state_map, whole = _check_model(form).state_map, not _check_model(form).unstable
    count = state_map.numel()
    segments = [
        (_coupled(arc.flow), arc.constants, *segment)
        for arc in arcs
        for segment in zip(
            arc.starts,
            np.diff(arc.knots),
            form.measure(state_map, (arc.nodes * arc.scale)[:, : form.size]),
            strict=True,
        )
    ]

    def fly() -> list[Array]:
        ends: list[Array] = []
        for coupled, constants, node, span, mapped in segments:
            start = np.append(node, ends[-1][-count:] if whole and ends else mapped)
            ends.append(coupled.run(start[None], np.array([span]), constants, monitor)[0].end)
        return ends

    beside = usable_cores() > 1 and not any(isinstance(segment[0], Cvodes) for segment in segments)
    flown = in_background(fly).result if beside else fly

    def miss() -> float:
        ends = flown()
        if whole:
            return _miss(form, ends[-1][-count:], arcs[-1].final_state)
        return sum(_miss(form, end[-count:], end[: form.size] * form.scale) for end in ends)

    return miss


def fly_samples(form: MayerPhase, path: Trajectory, grid: Array, monitor: Monitor) -> float:
    """The miss when a sampled control is flown, by one eighth-order Runge-Kutta step between grid points."""
    check_model, places = _check_model(form), stages(EIGHTH_ORDER)
    inputs = column(form.u, form.authority, *(parameter.symbol for parameter in form.phase.parameters))
    inputs = column(inputs, form.sides)
    rates = compiled("rates", [check_model.states, inputs, form.constants], [check_model.rates])
    step, given = ca.SX.sym("step"), ca.SX.sym("given", inputs.numel(), len(places))
    after = extrapolated(
        lambda y, x: step * rates(y, given[:, places.index(x)], form.values()),
        check_model.states,
        EIGHTH_ORDER,
    )
    advance = compiled("advance", [check_model.states, step, ca.vec(given)], [after])
    first, last = path.ends().states
    flown = form.measure(check_model.state_map, first)[0]
    # The first stage stays just inside its step, since the control may jump between steps.
    inside = np.maximum(places, 1e-7)
    for begin in range(0, len(grid) - 1, _STEPS_AT_A_TIME):
        monitor.check()
        part = grid[begin : begin + _STEPS_AT_A_TIME + 1]
        steps = np.diff(part)
        states, _, controls = path.sample((part[:-1, None] + steps[:, None] * inside).ravel())
        values = form.measure(inputs, states, controls, path.smoothing).reshape(len(steps), -1)
        flown = np.asarray(advance.fold(len(steps))(flown, steps[None], values.T)).ravel()
    return _miss(form, flown, last) if np.isfinite(flown).all() else np.inf
