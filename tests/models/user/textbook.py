"""Small problems beyond the classics. Each has the modes of its arcs, and its cost if that is known."""

import math

import casadi as ca
from scipy.optimize import minimize_scalar

from extremal import Box, Direction, Phase, Problem, Throttled, Unbounded
from extremal.studies.classics import bryson_denham

x, y, v, w, u, a, m, t = map(ca.SX.sym, "xyvwuamt")
CART = {"states": [x, v], "rates": [v, u]}
REST_TO_REST = {"start": [0, 0], "end": [1, 0]}
PROBLEMS = {}


def known(arcs, cost=None, close=1e-9, slow=False):
    """`arcs` has the initial of each mode, or a T for a free arc with a touch point."""

    def register(function):
        PROBLEMS[function.__name__] = function, arcs, cost, close, slow
        return function

    return register


# Path constraints. Bryson and Ho's "Applied Optimal Control" has the closed forms of the first two.


@known("T", 2 + 6 * (1 - 4 * 0.2) ** 2)
def touch_point():
    return bryson_denham(0.2)


@known("fbf", 4 / (9 * 0.16))
def short_boundary_arc():
    return bryson_denham(0.16)


@known("fbf", 5 - 25 / 6 * math.sqrt(0.096))
def boundary_arc_after_saturation():
    """The push stays at -5, and then falls linearly to 0 over d, where 0.1 + 5 d^2 / 24 = 0.12."""
    bounce = {"start": [0, 1], "end": [0, -1], "duration": 1, "integrand": u**2 / 2}
    return Problem(**CART, **bounce, controls=Box(u, -5, 5), limits=x <= 0.12)


@known("fbf", 4 * 1.2**2 / (3 * 0.25))
def first_order_limit(limit=1.2, sense=1):
    """The speed rises as a parabola to 1.2 in 3 (1.2 - 1) / (2 * 1.2) = 0.25, and falls likewise."""
    return Problem(
        **CART,
        **REST_TO_REST,
        controls=Unbounded(u),
        duration=1,
        integrand=u**2 / 2,
        limits=sense * (v - limit) <= 0,
    )


@known("fbf", 2.5)
def bang_boundary_bang():
    return Problem(**CART, **REST_TO_REST, controls=Box(u, -1, 1), minimize="time", limits=v <= 0.5)


@known("bfbf")
def mixed_limit():
    """Rayleigh's problem."""
    rates = [v, -x + v * (1.4 - 0.14 * v**2) + 4 * u]
    return Problem(
        states=[x, v],
        rates=rates,
        controls=Unbounded(u),
        start=[-5, -5],
        duration=4.5,
        integrand=x**2 + u**2,
        limits=u + x / 6 <= 0,
    )


@known("fb", 1 + (4 - 1) / 2)
def power_limit():
    """Full push to v = 1, and then at the greatest power, so that v^2 grows at a rate of 2."""
    return Problem(
        states=v, rates=u, controls=Box(u, 0, 1), start=[0], end=[2], minimize="time", limits=u * v <= 1
    )


@known("fbf", math.sqrt(3.01) + math.sqrt(3) + math.pi * 2 / 3 - math.atan(0.05) - math.acos(4.01**-0.5))
def obstacle():
    """Two tangents, and the stretch of the circle between them."""
    return Problem(
        states=[x, y],
        rates=[ca.cos(a), ca.sin(a)],
        controls=Unbounded(a),
        start=[-2, 0.1],
        end=[2, 0],
        minimize="time",
        limits=x**2 + y**2 >= 1,
    )


@known(
    "fbf",
    math.sqrt(2.4 * (math.atan(0.5) + 2)) - math.sqrt(0.4 * (math.atan(0.5) + 2 - math.pi / 2)),
    slow=True,
)
def brachistochrone_above_a_slope():
    """Bryson and Ho give its time."""
    rates = [v * ca.cos(a), v * ca.sin(a), ca.sin(a)]
    return Problem(
        states=[x, y, v],
        rates=rates,
        controls=Unbounded(a),
        start=[0, 0, 0],
        end=x == 1,
        minimize="time",
        limits=y <= x / 2 + 0.1,
    )


# Singular arcs.


@known("fs", 1 / 3)
def singular_to_the_end():
    return Problem(states=x, rates=u, controls=Box(u, -1, 1), start=[1], duration=2, integrand=x**2)


@known("fsf", 1 / 3 + 0.5**3 / 3)
def bang_singular_bang():
    return Problem(
        states=x, rates=u, controls=Box(u, -1, 1), start=[1], end=[0.5], duration=3, integrand=x**2
    )


@known("fsf")
def catalyst_mixing():
    rates = [u * (10 * y - x), u * (x - 10 * y) - (1 - u) * y]
    return Problem(
        states=[x, y], rates=rates, controls=Box(u, 0, 1), start=[1, 0], duration=1, minimize=x + y - 1
    )


# Control laws. The sail and the descents restate classics, in other controls.


@known("f", 7.01637176, 1e-8, slow=True)
def sail_by_its_normal():
    n = ca.SX.sym("n", 2)
    push = 0.16863167536918533 * n[0] ** 2 * n / x**2
    rates = [v, w**2 / x - 1 / x**2 + push[0], push[1] - v * w / x]
    return Problem(
        states=[x, v, w],
        rates=rates,
        controls=Direction(n),
        start=[1, 0, 1],
        end=[1.524, 0, 1.524**-0.5],
        minimize="time",
        limits=n[0] >= 0,
    )


@known("f", 2 / math.sqrt(math.sin(0.8)))
def angle_that_jumps_between_its_bounds():
    """Only the rise counts, so the best angle is beyond a bound throughout."""
    return Problem(
        states=[x, v], rates=[v, ca.sin(a)], controls=Box(a, -0.8, 0.8), **REST_TO_REST, minimize="time"
    )


def descent(thrust, size, controls, start=(-200, 100, 1500, 85, 50, -65, 1905), limits=lambda r: ()):
    r, speed, push = ca.SX.sym("r", 3), ca.SX.sym("v", 3), 16572.721349903644
    rates = [speed, push * thrust / m - ca.vertcat(0, 0, 3.7114), -push * size / 1966.0727211109481]
    return Problem(
        states=[r, speed, m],
        rates=rates,
        controls=controls,
        start=list(start),
        end=[0] * 6 + [None],
        minimize=1905 - m,
        limits=limits(r),
    )


@known("fff", 275.205413, 1e-8)
def direction_times_magnitude():
    d = ca.SX.sym("d", 3)
    return descent(u * d, u, [Direction(d), Box(u, 0.3, 0.8)])


@known("fff", 275.205413, 1e-8, slow=True)
def magnitude_and_two_angles():
    d = ca.vertcat(ca.sin(a), ca.cos(a) * ca.sin(w), ca.cos(a) * ca.cos(w))
    return descent(u * d, u, [Box(ca.vertcat(a, w), -1.5, 1.5), Box(u, 0.3, 0.8)])


@known("bbffb", slow=True)
def pointing_limit():
    d = ca.SX.sym("d", 3)
    return descent(u * d, u, [Direction(d), Box(u, 0.3, 0.8)], limits=lambda r: d[2] >= math.cos(0.7))


@known("Tff", slow=True)
def above_the_ground():
    d, size = ca.SX.sym("d", 3), 0.3 + 0.5 * u
    return descent(size * d, size, Throttled(d, u), (2000, 0, 1500, 100, 0, -75, 1905), lambda r: r[2] >= 0)


@known("f", -0.26)
def convex_in_the_control():
    """The best control is on a bound: 1 and then -1."""
    return Problem(
        states=x, rates=u, controls=Box(u, -1, 1), start=[0], end=[0], duration=1, integrand=-(u**2) / 100 - x
    )


@known("ff", math.sqrt(2))
def coupled_switches():
    return Problem(
        states=[x, v],
        rates=[v, u * w],
        controls=[Box(u, -1, 1), Box(w, 1, 2)],
        **REST_TO_REST,
        minimize="time",
    )


@known("f", 2 * math.cosh(1.5))
def no_closed_form():
    return Problem(states=x, rates=u, controls=Unbounded(u), start=0, end=3, duration=2, integrand=ca.cosh(u))


@known("f", 1 + math.sqrt(2))
def unstable():
    """Riccati's equation gives the cost."""
    return Problem(
        states=x, rates=x + u, controls=Unbounded(u), start=[1], duration=300, integrand=x**2 + u**2
    )


# Steps in the rates.


@known("fff", 0.5 + math.sqrt(3.5))
def step_in_the_state():
    rates = [v, u * ca.if_else(x < 0.5, 1, 2)]
    return Problem(
        states=[x, v], rates=rates, controls=Box(u, -1, 1), start=[0, 0], end=[2, 0], minimize="time"
    )


@known("ff", 1 / (2 * (0.3 + 4 * 0.7)))
def step_in_time(when=0.3):
    return Problem(
        states=x,
        rates=ca.if_else(t < when, u, 2 * u),
        controls=Unbounded(u),
        time=t,
        start=[0],
        end=[1],
        duration=1,
        integrand=u**2 / 2,
    )


@known("ff", minimize_scalar(lambda p: math.hypot(p, 1) + math.hypot(2 - p, 1) / 2).fun)
def refraction():
    d = ca.SX.sym("d", 2)
    return Problem(
        states=[x, y],
        rates=ca.if_else(y > 1, 2, 1) * d,
        controls=Direction(d),
        start=[0, 0],
        end=[2, 2],
        minimize="time",
    )


# Phases.


@known("f", math.pi / 4)
def periodic():
    """Tracking cos t gives x'' = x - cos t, whose periodic solution is half of cos t."""
    return Problem(
        states=x,
        rates=u,
        controls=Unbounded(u),
        time=t,
        periodic=x,
        duration=2 * math.pi,
        integrand=(u**2 + (x - ca.cos(t)) ** 2) / 2,
    )


@known("ff", (1 + 1.5) ** 2 / 4)
def free_junction(distance=3.5):
    phases = [Phase(rates=u, end=x == 1, jump={x: x / 2}), Phase(rates=2 * u)]
    return Problem(
        states=x,
        controls=Unbounded(u),
        phases=phases,
        start=[0],
        end=[distance],
        duration=2,
        integrand=u**2 / 2,
    )


@known("ff", math.sqrt(4 / 3) - 1 + math.sqrt(1 / 2) - math.sqrt(1 / 3))
def hohmann():
    first, second, speed = ca.SX.sym("first", 2), ca.SX.sym("second", 2), ca.vertcat(v, w)
    return Problem(
        states=[x, speed],
        rates=[v, w**2 / x - 1 / x**2, -v * w / x],
        parameters=[(ca.vertcat(first, second), (-1, 1))],
        phases=[Phase(duration=(0.5, 12), jump=[(speed, speed + second)]), Phase(duration=1)],
        start=[x == 1, speed == ca.vertcat(0, 1) + first],
        end=[2, 0, math.sqrt(1 / 2)],
        minimize=ca.norm_2(first) + ca.norm_2(second),
        guess=[(ca.vertcat(first, second), 0.1)],
    )


@known("fff", math.sqrt(13))
def coast_between_burns():
    """The top speed s covers s^2 / 2 + s + s^2 / 4 = 4, in a time of 1.5 s + 1."""
    phases = [Phase(rates=[v, u], name="push"), Phase(rates=[v, 0], duration=1), Phase(rates=[v, w])]
    return Problem(
        states=[x, v],
        controls=[Box(u, -1, 1), Box(w, -2, 2)],
        phases=phases,
        start=[0, 0],
        end=[4, 0],
        minimize="time",
    )


@known("ff", 1 / 4)
def two_point_condition():
    """x ends one above where it stood at t = 1, so only the last two units of time need a push."""
    phases = [Phase(duration=1, end=x == a), Phase(duration=2)]
    return Problem(
        states=x,
        rates=u,
        controls=Unbounded(u),
        parameters={a: (None, None)},
        phases=phases,
        start=[0],
        end=x == a + 1,
        integrand=u**2 / 2,
    )
