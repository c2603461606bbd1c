"""The three-body part in inertial axes, where the bodies move and there is no Coriolis force."""

import casadi as ca

from extremal.models.astro.engine import Engine
from extremal.models.astro.physics import Setting, State
from extremal.models.core.ocp import CheckModel


def inertial_check_model(mass_ratio: float, engine: Engine, setting: Setting, motion: ca.SX) -> CheckModel:
    """`motion` is the phase's rotating state."""
    r, v, spent, time = (ca.SX.sym(name, size) for name, size in (("r", 3), ("v", 3), ("used", 1), ("t", 1)))
    small = setting.constants("smaller_mass", mass_ratio)

    def axes(angle: ca.SX) -> ca.SX:
        towards, pole = ca.vertcat(ca.cos(angle), ca.sin(angle), 0), ca.SX([0, 0, 1])
        return ca.horzcat(towards, ca.cross(pole, towards), pole)

    bodies = [(1 - small, -small * axes(time)[:, 0] - r), (small, (1 - small) * axes(time)[:, 0] - r)]
    strengths = [mass * ca.sumsqr(to) ** -1.5 for mass, to in bodies]
    thrust, flow = engine.reference(State(r, v, engine.mass_share(spent), time))
    pull = sum(strength * to for strength, (_, to) in zip(strengths, bodies, strict=True))
    frame = axes(engine.time.symbol)
    position = frame @ motion[:3]
    velocity = frame @ motion[3:] + ca.cross(frame[:, 2], position)
    miss = ca.vertcat(
        ca.norm_2(r - position),
        ca.norm_2(v - velocity) / ca.norm_2(ca.vertcat(1, v)),
        (spent - engine.spent.symbol) / engine.spent.scale,
        (time - engine.time.symbol) / engine.time.scale,
    )
    return CheckModel(
        states=ca.vertcat(r, v, spent, time),
        rates=ca.vertcat(v, pull + axes(time) @ thrust, flow, 1) / ca.sqrt(1 + sum(strengths)),
        state_map=ca.vertcat(position, velocity, engine.spent.symbol, engine.time.symbol),
        miss=ca.norm_inf(miss),
        unstable=True,
    )
