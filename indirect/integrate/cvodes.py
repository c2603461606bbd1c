"""The slow integrator: the Adams method of CVODES, which CasADi carries. It needs nothing compiled."""

import contextlib
import io
from collections.abc import Sequence

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Crossing, Integrator, Ode, Propagation, wrapped
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# Events are looked at this many times a stride; a pair of crossings closer than that can be missed.
_LOOKS = 128
_CROSSINGS_A_STRIDE = 100
# CVODES gives up when asked for more than this.
_FINEST = 2e-15
# An event this share of the span before its end is at the end, and is not crossed.
_ROUND_OFF = 1e-12


def stepper(state: ca.SX, parameters: ca.SX, rates: ca.SX, tolerance: float, looks: int = 1) -> ca.Function:
    """(state, (span, parameters)) -> the states at `looks` equal steps over the span."""
    span = ca.SX.sym("span")
    system = {"x": state, "p": column(span, parameters), "ode": ca.cse(ca.densify(span * rates))}
    options = {
        "abstol": max(tolerance, _FINEST),
        "reltol": max(tolerance, _FINEST),
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
        "max_num_steps": 200_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    solver = ca.integrator("cvodes", "cvodes", system, 0.0, list(np.arange(1, looks + 1) / looks), options)
    start, given = ca.MX.sym("start", state.numel()), ca.MX.sym("given", 1 + parameters.numel())
    return ca.Function("stepper", [start, given], [solver(x0=start, p=given)["xf"]])


def advance(function: ca.Function, state: Array, given: Array) -> Array:
    """Call a `stepper`, or a chain of them; the states come back in rows."""
    # CasADi raises one type for everything, so a mistake of the caller's must be caught beforehand.
    if (state.size, given.size) != (function.numel_in(0), function.numel_in(1)):
        raise ValueError("the state or the parameters do not fit the integrator")
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            states = np.asarray(function(state, given)).T
    except RuntimeError as error:
        raise Failure(Cause.INTEGRATION, "the integration by CVODES broke down") from error
    if not np.isfinite(states).all():
        raise Failure(Cause.INTEGRATION, "the integration blew up")
    return states


class Cvodes(Integrator):
    """Integration a stride at a time; events are bracketed on a grid and located by Brent's method.

    It has a `warning` if it stands in for the fast integrator.
    """

    def __init__(self, ode: Ode, tolerance: float, warning: str = "") -> None:
        super().__init__(ode)
        self._warning = warning
        parameters = column(ode.constants, ode.flags)
        self._step = stepper(ode.state, parameters, ode.rates, tolerance)
        watched = ode.events.numel() > 0
        self._scan = stepper(ode.state, parameters, ode.rates, tolerance, _LOOKS) if watched else self._step

    def run(
        self,
        starts: Array,
        spans: Array,
        constants: Array,
        monitor: Monitor,
        grids: Sequence[Array] | None = None,
    ) -> list[Propagation]:
        if self._warning:
            monitor.integrator = "cvodes"
            monitor.warn(self._warning)
        return [
            self._run_one(start, span, constants, monitor, np.zeros(0) if grids is None else grids[row])
            for row, (start, span) in enumerate(zip(starts, spans, strict=True))
        ]

    def _run_one(
        self, state: Array, span: float, constants: Array, monitor: Monitor, grid: Array
    ) -> Propagation:
        crossings = [Crossing(0.0, tuple(self.flags(state, constants)[0]))]
        samples = np.empty((len(grid), len(state)))
        now, taken, periods, turns = 0.0, 0, self.periods(constants), np.zeros(len(state))
        while now < span:
            monitor.check()
            if len(crossings) > _CROSSINGS_A_STRIDE * (1 + now / self.ode.stride):
                raise Failure(Cause.INTEGRATION, "the control chatters")
            state, more = wrapped(state, periods)
            turns, flags = turns + more, crossings[-1].flags
            given = np.concatenate([constants, flags])
            length = min(span - now, self.ode.stride)
            reach, end, event = self._until_event(state, length, constants, flags)
            then = span if reach == span - now else now + reach
            upto = len(grid) if then >= span else int(np.searchsorted(grid, then))
            if upto > taken:
                steps = np.maximum(np.diff(grid[taken:upto], prepend=now), 0)
                chain = np.vstack([steps, np.tile(given[:, None], len(steps))])
                samples[taken:upto] = advance(self._step.mapaccum(len(steps)), state, chain) + turns * periods
            state, now, taken = end, then, upto
            if event is not None and span - now < _ROUND_OFF * span:
                samples[taken:] = state + turns * periods
                break
            if event is not None:
                state = self.jump(event, state, constants, flags)
                crossings.append(Crossing(now, (*flags[:event], 1 - flags[event], *flags[event + 1 :])))
        return Propagation(state + turns * periods, samples, crossings)

    def _until_event(
        self, state: Array, length: float, constants: Array, flags: tuple[float, ...]
    ) -> tuple[float, Array, int | None]:
        """How far the state gets within `length`, the state there, and the event that stopped it."""
        given = np.concatenate([constants, flags])
        states = np.vstack([state, advance(self._scan, state, np.append(length, given))])
        wrong = self.flags(states[1:], constants) != flags
        if not wrong.any():
            return length, states[-1], None
        from scipy.optimize import brentq

        last_good, look = int(np.argmax(wrong.any(axis=1))), length / _LOOKS

        def moved(span: float) -> Array:
            return np.asarray(advance(self._step, states[last_good], np.append(span, given))[0])

        def margin(span: float, event: int) -> float:
            return float((2 * flags[event] - 1) * evaluate(self._events, moved(span), constants)[0][0, event])

        def root(event: int) -> float:
            # An event that was just crossed sits on its zero: look for a return only beyond that.
            low = next((s for s in look * np.array([0, 1e-6, 1e-3, 0.1]) if margin(s, event) > 0), None)
            if low is None:
                return 0.0
            if margin(look, event) >= 0:
                return look
            return float(brentq(margin, low, look, args=(event,), xtol=1e-14 * look))

        span, event = min((root(int(event)), int(event)) for event in np.flatnonzero(wrong[last_good]))
        return last_good * look + span, moved(span), event
