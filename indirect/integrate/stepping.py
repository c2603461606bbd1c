"""The steps of the Picard integrator, written for the compiler. One copy serves all equations.

A step collocates at `BLOCK` Lobatto points. Picard's iteration solves that, with the rates at all the points
taken at once (Clenshaw and Norton, "The solution of nonlinear ordinary differential equations in Chebyshev
series"). The end of a step is then of order 30, and its series gives the states within it and the roots of
the events.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from extremal.models.core.arrays import Array
from extremal.models.core.machine import ir, jit
from extremal.models.core.machine.ir import POINTER, REAL, WHOLE, Code, Memory, Operand, Type, Value
from extremal.models.core.machine.kernel import BLOCK

# The function takes the addresses of these arrays, and then that of the kernel. The kernel's outputs are the
# rates, the events, and whatever else a step must resolve. Its shared arguments start with the flags.
ARRAYS = (
    *("reals", "wholes", "state", "carry", "slopes", "periods", "turns", "relative", "absolute", "shared"),
    *("first_steps", "grid", "samples", "crossed_at", "crossed", "jumping"),
    *("nodes", "values", "second", "work"),
)
# The items of `reals` and `wholes`. `lag` is what rounding has left out of `now`, as `carry` is for the
# state.
REALS = ("span", "stride", "goal", "now", "lag", "step")
WHOLES = ("size", "events", "outputs", "wanted", "taken", "crossings", "piece", "attempts", "outcome")
# So many steps are tried in one call.
ATTEMPTS = 1000

_MOST_ITERATIONS, _SLOW_ITERATIONS = 32, 22
# An iteration that has stopped gaining at this size is lost in round-off, and one beyond the other diverges.
_NOISE, _DIVERGED = 1e-12, 1e4
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR, _RETREAT = 0.85, 0.1, 3.0, 0.25
# Round-off is measured by moving the inner points this much, and is believed up to that share of a rate.
_JITTER, _GREATEST_NOISE = 1 + np.pad(np.resize([2.0**-51, -(2.0**-51)], BLOCK - 2), 1), 1e-5
_SHORTEST_STEP = 1e-17
# An event must be this far past zero to count, and one further past than the second has jumped there.
_SLACK, _JUMPED = 1e-14, 1e-7
_MARCH, _AT_ROOT, _LONGEST_POLISH = 200, 1e-12, 1e-5
# An event this share of the span before its end is at the end, and is not crossed.
_ROUND_OFF = 1e-12
_TINY = 1e-300


class Outcome(IntEnum):
    PAUSED = 0
    ARRIVED = 1
    JUMP = 2  # the caller must apply that of the last crossing
    STUCK = 3


def _means(places: Array) -> Array:
    """Of each Lagrange polynomial, from 0 to each place. Exactly, since every step repeats an error."""
    exact, zero, columns = [Fraction(place) for place in places.tolist()], Fraction(0), []
    for own in exact:
        series = [Fraction(1)]
        for other in (place for place in exact if place != own):
            series = [
                (a - b * other) / (own - other) for a, b in zip([zero, *series], [*series, zero], strict=True)
            ]
        columns.append([float(sum(c * end**k / (k + 1) for k, c in enumerate(series))) for end in exact])
    return np.array(columns).T


class _Tables:
    """On [0, 1]. Each matrix takes values at the `places` to the coefficients of a Chebyshev series.

    Those are of the values, their slope, and their mean from 0 on. `integrals` gives the integral up to each
    place, `whole` that up to 1, and `tails` the last two coefficients of the Legendre series.
    """

    def __init__(self) -> None:
        last = legendre.Legendre.basis(BLOCK - 1)
        inner = last.deriv().roots()
        x = np.concatenate([[-1.0], inner - last.deriv()(inner) / last.deriv(2)(inner), [1.0]])
        self.places = (x + 1) / 2
        self.values = np.linalg.inv(chebyshev.chebvander(x, BLOCK - 1))
        self.slopes = chebyshev.chebder(self.values, scl=2)
        means = _means(self.places)
        self.means, self.integrals = self.values @ means, self.places[:, None] * means
        self.whole = means[-1]
        self.tails = np.linalg.inv(legendre.legvander(x, BLOCK - 1))[-2:]
        self.curvatures = 4 / 3 * np.arange(BLOCK) ** 2 * (np.arange(BLOCK) ** 2 - 1.0)


def _at(series: Array, place: Value) -> Value:
    """The weights of the values in that series at `place`, by Clenshaw's recurrence."""
    x = place + place - 1.0
    later: Operand = series[-1]
    latest: Value = (x + x) * series[-1] + series[-2]
    for row in series[-3:0:-1]:
        later, latest = latest, (x + x) * latest + row - later
    first: Array = series[0]
    return x * latest + first - later


class _Stepper:
    def __init__(self) -> None:
        self.code = code = Code("advance", [POINTER])
        self.tables, table = _Tables(), Memory(code.arguments[0], Type(POINTER))
        self.arrays = {name: Memory(table(i)) for i, name in enumerate(ARRAYS)}
        self.kernel = table(len(ARRAYS))
        self.real = {name: Memory(self.arrays["reals"].at(i)) for i, name in enumerate(REALS)}
        self.whole = {name: Memory(self.arrays["wholes"].at(i), Type(WHOLE)) for i, name in enumerate(WHOLES)}
        self.size, self.state = self.whole["size"](), self.arrays["state"]
        self.nodes, self.values, self.second = (
            self.arrays[name]._replace(type=Type(REAL, BLOCK)) for name in ("nodes", "values", "second")
        )

    def _evaluate(self, outputs: Memory) -> None:
        shared, work = self.arrays["shared"].address, self.arrays["work"].address
        self.code.call(self.kernel, self.nodes.address, shared, outputs.address, work, 1)

    def _times_values(self, matrix: Array, output: Value) -> Value:
        row = Memory(self.values.at(output))
        terms = [row(j) * matrix[:, j] for j in range(BLOCK)]
        return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])

    @contextmanager
    def _changes(self, share: Value, length: Value) -> Iterator[tuple[Value, Value]]:
        """A loop over the states, with the change of each over that share of the step."""
        weights = (share >= 1.0).choose(self.tables.whole, _at(self.tables.means, share))
        with self.code.loop(self.size) as i:
            first = Memory(self.values.at(i))()
            yield i, share * length * (first + ((self.values(i) - first) * weights).sum())

    def _norm(self) -> Value:
        square = self.code.cell(1.0)
        with self.code.loop(self.size) as i:
            square.set(square() + self.state(i) * self.state(i))
        return square().apply("sqrt")

    def _iterate(self, length: Value, norm: Value) -> Value:
        """How many iterations solve the step; more than the most if they fail."""
        code, taken = self.code, self.code.cell(_MOST_ITERATIONS + 1, Type(WHOLE))
        with code.loop(self.size) as i:
            self.nodes[i] = self.state(i) + length * self.arrays["slopes"](i) * self.tables.places
        before, last_ratio = code.cell(0.0), code.cell(1.0)
        with code.block() as end, code.loop(_MOST_ITERATIONS) as iteration:
            self._evaluate(self.values)
            squares = code.cell(np.zeros(BLOCK))
            with code.loop(self.size) as i:
                moved = self.state(i) + length * self._times_values(self.tables.integrals, i)
                squares.set(squares() + (moved - self.nodes(i)) * (moved - self.nodes(i)))
                self.nodes[i] = moved
            change = (squares().sum() * (1 / BLOCK)).apply("sqrt") / norm
            code.go_to(end, ~(change < _DIVERGED))
            ratio = (change / (before() + _TINY)).at_most(1.0)
            left = change * ratio.at_least(last_ratio())
            stalled = (ratio.at_most(last_ratio()) > 0.5) & (change < _NOISE) & (iteration > 2)
            with code.when((left <= self.real["goal"]()) | stalled):
                taken.set(iteration + 1)
                code.go_to(end)
            before.set(change)
            last_ratio.set(ratio)
        return taken()

    def _worst_tail(self, length: Value, norm: Value, jittered: Memory | None = None) -> Value:
        """Of any output's series, as a share of what is allowed. `jittered` outputs show the noise."""
        worst, tails = self.code.cell(_TINY), self.tables.tails
        with self.code.loop(self.whole["outputs"]()) as i:
            row = self.values(i)
            size, tail = abs(row).sum() / BLOCK, abs((row * tails[0]).sum()) + abs((row * tails[1]).sum())
            if jittered is not None:
                tail -= (abs(jittered(i) - row).sum() * (2 / BLOCK)).at_most(_GREATEST_NOISE * size)
            allowed = self.arrays["relative"](i) * size
            allowed += self.arrays["absolute"](i) * (i < self.size).choose(norm / length, 1.0)
            share = tail / (allowed + _TINY)
            worst.set(worst().at_least((share < np.inf).choose(share, np.inf)))
        return worst()

    def _roughness(self, length: Value, norm: Value) -> Value:
        """Before that shortens the steps, the rates' round-off is measured, which no step would lessen."""
        found = self.code.cell(self._worst_tail(length, norm))
        with self.code.when((found() > _SAFETY**BLOCK) & (self.real["goal"]() < _NOISE)):
            with self.code.loop(self.size) as i:
                self.nodes[i] = self.nodes(i) * _JITTER
            self._evaluate(self.second)
            found.set(self._worst_tail(length, norm, self.second).at_least(_SAFETY**BLOCK / 100))
        return found()

    def _first_root(self) -> tuple[Memory, Memory, Value]:
        """The share of the step up to it, its event or else -1, and that event's slope.

        Each move along a series ends where a parabola below it does, so no pair of roots is passed.
        """
        code, tables = self.code, self.tables
        cut, found, steepness = code.cell(1.0), code.cell(-1, Type(WHOLE)), code.cell(0.0)
        with code.loop(self.whole["events"]()) as event:
            sign, place = 2.0 * self.arrays["shared"](event) - 1.0, code.cell(0.0)
            row = sign * self.values(self.size + event)
            bend = (abs(self._times_values(tables.values, self.size + event)) * tables.curvatures).sum()
            with code.block() as end:
                with code.loop(_MARCH):
                    value, slope = (
                        ((row - row.lane(0)) * _at(series, place())).sum()
                        for series in (tables.values, tables.slopes)
                    )
                    value += row.lane(0)
                    height = (value + _SLACK).at_least(0.0)
                    root = (slope * slope + 2.0 * bend * height).apply("sqrt") + _TINY
                    move = (slope >= 0.0).choose((slope + root) / bend, 2.0 * height / (root - slope))
                    jumped = value < -_JUMPED
                    place.set(place() + jumped.choose(0.0, move))
                    code.go_to(end, place() >= cut())
                    with code.when(jumped | ((move < _AT_ROOT) & (slope < 0.0))):
                        found.set(event)
                        steepness.set(jumped.choose(np.inf, sign * slope))
                        cut.set(place())
                        code.go_to(end)
                found.set(-1)
                cut.set(place())
        return cut, found, steepness()

    def _polish(self, cut: Memory, event: Value, slope: Value, length: Value) -> None:
        """By Newton's method on the event itself, since its series is less exact than the state's."""
        with self._changes(cut(), length) as (i, change):
            self.nodes[i] = self.state(i) + change
        self._evaluate(self.second)
        move = Memory(self.second.at(self.size + event))() / slope
        cut.set((abs(move) < _LONGEST_POLISH).choose(cut() - move, cut()).at_least(0.0).at_most(1.0))
        with self.code.loop(self.size) as i:
            self.arrays["slopes"][i] = Memory(self.second.at(i))()

    def _sample(self, share: Value, length: Value, arrived: Value) -> None:
        code, arrays, taken = self.code, self.arrays, self.whole["taken"]
        with code.block() as end, code.loop(self.whole["wanted"](), taken()) as k:
            place = (arrays["grid"](k) - self.real["now"]() - self.real["lag"]()) / length
            code.go_to(end, (place >= share) & ~arrived)
            with self._changes(place.at_least(0.0).at_most(1.0), length) as (i, change):
                turned = arrays["turns"](i) * arrays["periods"](i)
                arrays["samples"][k * self.size + i] = self.state(i) + change + turned
            taken.set(k + 1)

    def _move(self, share: Value, length: Value) -> None:
        """With Kahan's summation."""
        arrays, now, lag = self.arrays, self.real["now"], self.real["lag"]
        with self._changes(share, length) as (i, change):
            moved = self.state(i) + (change := change + arrays["carry"](i))
            arrays["carry"][i] = change - (moved - self.state(i))
            period = arrays["periods"](i)
            turns = (period > 0.0).choose((moved / period).apply("rint"), 0.0)
            self.state[i], arrays["turns"][i] = moved - turns * period, arrays["turns"](i) + turns
        later = now() + (change := share * length + lag())
        lag.set(change - (later - now()))
        now.set(later)

    def _remember(self, share: Value, length: Value) -> None:
        """The first step after each kind of crossing, for the next time: some pieces are always short."""
        piece, step = self.whole["piece"], self.real["step"]
        with self.code.when(piece() >= 0):
            within = (1.5 * share).at_least(_LEAST_FACTOR) * length
            self.arrays["first_steps"][piece()] = (share < 1.0).choose(within.at_most(step()), step())
            piece.set(-1)

    def _cross(self, event: Value) -> None:
        arrays, count, step = self.arrays, self.whole["crossings"], self.real["step"]
        arrays["shared"][event] = flag = 1.0 - arrays["shared"](event)
        arrays["crossed_at"][count()] = self.real["now"]()
        arrays["crossed"]._replace(type=Type(WHOLE))[count()] = event
        count.set(count() + 1)
        self.whole["piece"].set(piece := (flag > 0.0).choose(event + event + 1, event + event))
        known = arrays["first_steps"](piece)
        step.set((known > 0.0).choose(known, step()))

    def _end(self, outcome: Outcome, condition: Value, label: str) -> None:
        with self.code.when(condition):
            self.whole["outcome"].set(outcome)
            self.code.go_to(label)

    def write(self) -> Code:
        code, real, step = self.code, self.real, self.real["step"]
        self.whole["outcome"].set(Outcome.PAUSED)
        self.whole["crossings"].set(0)
        with code.block() as end, code.loop(ATTEMPTS), code.block() as again:
            self._end(Outcome.STUCK, ~(step() > _SHORTEST_STEP * real["span"]()), end)
            self.whole["attempts"].set(self.whole["attempts"]() + 1)
            left = (real["span"]() - real["now"]() - real["lag"]()).at_least(_TINY)
            length, norm = step().at_most(real["stride"]()).at_most(left), self._norm()
            iterations = self._iterate(length, norm)
            solved = iterations <= _MOST_ITERATIONS
            root = roughness = self._roughness(length, norm)
            for _ in range(BLOCK.bit_length() - 1):
                root = root.apply("sqrt")
            greatest = (iterations > _SLOW_ITERATIONS).choose(_SAFETY, _GREATEST_FACTOR)
            step.set(
                length * solved.choose((_SAFETY / root).at_least(_LEAST_FACTOR).at_most(greatest), _RETREAT)
            )
            accepted = solved & (roughness <= 1.0)
            with code.loop(self.size) as i:
                self.arrays["slopes"][i] = accepted.choose(
                    self.values(i).lane(BLOCK - 1), self.values(i).lane(0)
                )
            code.go_to(again, ~accepted)
            cut, event, slope = self._first_root()
            with code.when(event() >= 0):
                self._polish(cut, event(), slope, length)
            arrived = (length >= left) & ((1.0 - cut()) * length <= _ROUND_OFF * real["span"]())
            share = arrived.choose(1.0, cut())
            self._sample(share, length, arrived)
            self._move(share, length)
            self._end(Outcome.ARRIVED, arrived, end)
            self._remember(share, length)
            with code.when(event() >= 0):
                self._cross(event())
                self._end(Outcome.JUMP, self.arrays["jumping"](event()) > 0.0, end)
        return code


@cache
def stepper() -> jit.Compiled:
    return jit.load("advance", [__file__], "", lambda: ir.module([_Stepper().write()]))
