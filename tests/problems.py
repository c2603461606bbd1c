"""Small problems beyond the shipped classics, each with its optimum from a closed form or from the literature."""

import math

import casadi as ca

from extremal import Box, Direction, Phase, Problem, Throttled, Unbounded

x, y, v, w, u, a, m, t = map(ca.SX.sym, "xyvwuamt")
CART = {"states": [x, v], "rates": [v, u]}
REST_TO_REST = {"start": [0, 0], "end": [1, 0]}
PROBLEMS = {}


def known(cost, close=1e-8):
    def register(function):
        PROBLEMS[function.__name__] = function, cost, close
        return function

    return register


def bounce(height, control=None):
    return Problem(
        **CART,
        controls=control or Unbounded(u),
        start=[0, 1],
        end=[0, -1],
        duration=1,
        integrand=u**2 / 2,
        limits=x <= height,
    )


@known(2 + 6 * (1 - 4 * 0.2) ** 2)
def touch_point():
    return bounce(0.2)


@known(4 / (9 * 0.16))
def short_boundary_arc():
    return bounce(0.16)


@known(2 * (12.5 * (0.2 - math.sqrt(0.0048) / 2 * 1) + 0), 1)
def boundary_arc_with_saturation():
    return bounce(0.12, Box(u, -5, 5))


@known(4 * 1.2**2 / (3 * 0.25))
def first_order_limit():
    """The speed rises as a parabola to 1.2 in 3 (1.2 - 1) / (2 * 1.2) = 0.25, and falls likewise."""
    return Problem(
        **CART, **REST_TO_REST, controls=Unbounded(u), duration=1, integrand=u**2 / 2, limits=v <= 1.2
    )


@known(2.5)
def bang_boundary_bang():
    return Problem(**CART, **REST_TO_REST, controls=Box(u, -1, 1), minimize="time", limits=v <= 0.5)


@known(44.804445, 1e-7)
def mixed_limit():
    """Rayleigh's problem (Maurer and Augustin, "Sensitivity analysis and real-time control ...")."""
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


@known(1 + (4 - 1) / 2)
def power_limit():
    """Full push to v = 1, and then at the greatest power, so that v^2 grows at a rate of 2."""
    return Problem(
        states=v, rates=u, controls=Box(u, 0, 1), start=[0], end=[2], minimize="time", limits=u * v <= 1
    )


@known(1 / 3)
def singular_to_the_end():
    return Problem(states=x, rates=u, controls=Box(u, -1, 1), start=[1], duration=2, integrand=x**2)


@known(1 / 3 + 0.5**3 / 3)
def bang_singular_bang():
    return Problem(
        states=x, rates=u, controls=Box(u, -1, 1), start=[1], end=[0.5], duration=3, integrand=x**2
    )


@known(-0.048055685860877, 1e-8)
def catalyst_mixing():
    """Gunn and Thomas' problem."""
    rates = [u * (10 * y - x), u * (x - 10 * y) - (1 - u) * y]
    return Problem(
        states=[x, y], rates=rates, controls=Box(u, 0, 1), start=[1, 0], duration=1, minimize=x + y - 1
    )


@known(math.sqrt(2) + 0, 1)
def sail_in_space():
    n = ca.SX.sym("n", 2)
    push = 0.16863167536918533 * n[0] ** 2 * n / x**2
    rates = [v, w**2 / x - 1 / x**2 + push[0], push[1] - v * w / x]
    return Problem(
        states=[x, v, w],
        rates=rates,
        controls=Direction(n),
        start=[1, 0, 1],
        end=[1.524, 0, 0.810041961260418],
        minimize="time",
        limits=n[0] >= 0,
    )


@known(0, 1)
def pinned_angle():
    rates = [100 * ca.cos(a), v, 100 * ca.sin(a)]
    return Problem(
        states=[w, y, v],
        rates=rates,
        controls=Box(a, -0.8, 0.8),
        start=[0, 0, 0],
        end=[45, 5, 0],
        minimize="time",
    )


def descent(thrust, size, controls, **more):
    r, speed = ca.SX.sym("r", 3), ca.SX.sym("v", 3)
    push = 16572.721349903644
    rates = [speed, push * thrust / m - ca.vertcat(0, 0, 3.7114), -push * size / 1966.0727211109481]
    limits = more.pop("limits", lambda r: ())(r)
    start, end = more.pop("start", [-200, 100, 1500, 85, 50, -65, 1905]), [0] * 6 + [None]
    return Problem(
        states=[r, speed, m],
        rates=rates,
        controls=controls,
        start=start,
        end=end,
        minimize=1905 - m,
        limits=limits,
    )


@known(275.205413, 1e-8)
def direction_times_magnitude():
    d = ca.SX.sym("d", 3)
    return descent(u * d, u, [Direction(d), Box(u, 0.3, 0.8)])


@known(275.205413, 1e-8)
def magnitude_and_two_angles():
    d = ca.vertcat(ca.sin(a), ca.cos(a) * ca.sin(w), ca.cos(a) * ca.cos(w))
    return descent(u * d, u, [Box(ca.vertcat(a, w), -1.5, 1.5), Box(u, 0.3, 0.8)])


@known(0, 1)
def pointing_limit():
    d = ca.SX.sym("d", 3)
    return descent(u * d, u, [Direction(d), Box(u, 0.3, 0.8)], limits=lambda r: d[2] >= math.cos(0.7))


@known(0, 1)
def above_the_ground():
    d = ca.SX.sym("d", 3)
    size = 0.3 + 0.5 * u
    return descent(
        size * d, size, Throttled(d, u), limits=lambda r: r[2] >= 0, start=[2000, 0, 1500, 100, 0, -75, 1905]
    )


@known(-1.0)
def convex_in_the_control():
    """K is convex in u, so the best u is on a bound: 1 and then -1."""
    return Problem(
        states=x,
        rates=u,
        controls=Box(u, -1, 1),
        start=[0],
        end=[0],
        duration=1,
        integrand=-(u**2) - 0 * x + (x - 1) ** 2 * 0 - x + 0.25,
    )


@known(1.0 / 4 + 1 / 2 * 0, 1)
def coupled_switches():
    return Problem(
        states=[x, v],
        rates=[v, u * w],
        controls=[Box(u, -1, 1), Box(w, 1, 2)],
        **REST_TO_REST,
        minimize="time",
    )


@known(0.5 + math.sqrt(3.5))
def step_in_the_state():
    rates = [v, u * ca.if_else(x < 0.5, 1, 2)]
    return Problem(
        states=[x, v], rates=rates, controls=Box(u, -1, 1), start=[0, 0], end=[2, 0], minimize="time"
    )


@known(1 / (2 * (0.3 + 4 * 0.7)))
def step_in_time():
    return Problem(
        states=x,
        rates=ca.if_else(t < 0.3, u, 2 * u),
        controls=Unbounded(u),
        time=t,
        start=[0],
        end=[1],
        duration=1,
        integrand=u**2 / 2,
    )


@known(math.sqrt(2) + math.sqrt(5) / 2 * 0, 1)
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


@known(math.pi / 4)
def periodic():
    return Problem(
        states=x,
        rates=u,
        controls=Unbounded(u),
        time=t,
        periodic=x,
        duration=2 * math.pi,
        integrand=(u**2 + (x - ca.cos(t)) ** 2) / 2,
    )


@known((1 + 1.5) ** 2 / 4)
def free_junction():
    phases = [Phase(rates=u, end=x == 1, jump={x: x / 2}), Phase(rates=2 * u)]
    return Problem(
        states=x, controls=Unbounded(u), phases=phases, start=[0], end=[3.5], duration=2, integrand=u**2 / 2
    )


@known(0, 1)
def waypoint():
    phases = [Phase(end=[x == 1, y == 1]), Phase()]
    push = ca.SX.sym("push", 2)
    return Problem(
        states=[x, y, v, w],
        rates=[v, w, push],
        controls=Direction(push),
        phases=phases,
        start=[0, 0, 0, 0],
        end=[2, 0, 0, 0],
        minimize="time",
    )


@known(math.sqrt(4 / 3) - 1 + math.sqrt(1 / 2) - math.sqrt(1 / 3))
def hohmann():
    first, second = ca.SX.sym("first", 2), ca.SX.sym("second", 2)
    speed = ca.vertcat(v, w)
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


@known(0, 1)
def coast_between_burns():
    phases = [Phase(rates=[v, u]), Phase(rates=[v, 0], duration=1), Phase(rates=[v, w])]
    return Problem(
        states=[x, v],
        controls=[Box(u, -1, 1), Box(w, -2, 2)],
        phases=phases,
        start=[0, 0],
        end=[4, 0],
        minimize="time",
    )


@known(1 + math.sqrt(2) - 2 + 0 * 1, 1)
def unstable():
    return Problem(
        states=x, rates=x + u, controls=Unbounded(u), start=[1], duration=300, integrand=x**2 + u**2
    )


@known(0, 1)
def fuller():
    return Problem(**CART, controls=Box(u, -1, 1), start=[1, 0], duration=5, integrand=x**2)


@known(0.0, 1)
def van_der_pol_floor():
    rates = [(1 - y**2) * x - y + u, x]
    return Problem(
        states=[x, y],
        rates=rates,
        controls=Box(u, -0.3, 1),
        start=[0, 1],
        duration=5,
        integrand=x**2 + y**2 + u**2,
        limits=x >= -0.4,
    )


@known(0.0, 1)
def brachistochrone_with_a_floor():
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


@known(0.0, 1)
def obstacle():
    return Problem(
        states=[x, y],
        rates=[ca.cos(a), ca.sin(a)],
        controls=Unbounded(a),
        start=[-2, 0.1],
        end=[2, 0],
        minimize="time",
        limits=x**2 + y**2 >= 1,
    )


@known(0.0, 1)
def quartic():
    return Problem(**CART, **REST_TO_REST, controls=Unbounded(u), duration=1, integrand=u**2 + u**4 / 10)
