"""A transfer's motion in Cartesian coordinates, which shares no equation with the elements'."""

import casadi as ca

from extremal.models.astro.engine import Engine
from extremal.models.astro.physics import Setting, State, total
from extremal.models.core.arrays import Array
from extremal.models.core.ocp import CheckModel
from extremal.models.transfer.ends import Ends
from extremal.models.transfer.request import Request


def cartesian_check_model(
    request: Request,
    engine: Engine,
    setting: Setting,
    state_map: ca.SX,
    ends: Ends | None,
    departure: ca.SX | float = 0.0,
) -> CheckModel:
    """Newton's law, with the thrust steered in the craft's own local axes by the angle that it has swept.

    `state_map` is the phase's inertial position and velocity. Steering by the clock instead would turn
    round-off along the orbit into a miss that grows exponentially with the revolutions. The
    forces count their time from `departure` before the phase's. With no `ends`, the arrival is checked apart.
    """
    r, v, spent, time = (ca.SX.sym(name, size) for name, size in (("r", 3), ("v", 3), ("used", 1), ("t", 1)))
    momentum = ca.cross(r, v)
    per_radius, per_momentum = ca.sumsqr(r) ** -0.5, ca.sumsqr(momentum) ** -0.5
    radial, normal = r * per_radius, momentum * per_momentum
    at = State(r, v, engine.mass_share(spent), departure + time)
    thrust, flow = engine.reference(at)
    acceleration = -radial * per_radius**2 + total(force.reference(at, setting) for force in request.forces)
    acceleration += ca.horzcat(radial, ca.cross(normal, radial), normal) @ thrust
    # The integrator's tolerance is relative to the largest state, so the clock is kept of order one.
    clock, duration = ca.SX.sym("clock"), setting.constants("clock", engine.time.scale)
    rates = ca.sumsqr(r) * per_momentum * ca.vertcat(v, acceleration, flow, 1 / duration)
    miss = ca.vertcat(
        ca.norm_2(r - state_map[:3]) * per_radius,
        ca.norm_2(v - state_map[3:]) / ca.norm_2(v),
        (spent - engine.spent.symbol) / engine.spent.scale,
        clock - engine.time.symbol / duration,
    )

    def arrival(state: Array) -> float:
        if ends is None:
            return 0.0
        units = request.units
        return ends.miss(
            state[:3] * units.length, state[3:6] * units.speed, state[7] * engine.time.scale * units.time
        )

    return CheckModel(
        states=ca.vertcat(r, v, spent, clock),
        rates=ca.substitute(rates, time, clock * duration),
        state_map=ca.vertcat(state_map, engine.spent.symbol, engine.time.symbol / duration),
        miss=ca.norm_inf(miss),
        arrival=arrival,
    )
