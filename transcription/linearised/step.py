"""One step of successive linearisation: the best change of a plan in its linear and quadratic model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from extremal.models.core.arrays import Array
from extremal.transcription.linearised.curvature import Curvature
from extremal.transcription.linearised.ends import Cut
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.schedule import lengths
from extremal.transcription.linearised.subproblem import Periods, Solution, Subproblem, regular

# Multipliers that make the primer this many times the price of thrust have found no thrust that will do.
INFEASIBLE = 300.0
_ROUNDS = 8


def strain(problem: Subproblem, solution: Solution, total_size: float) -> float:
    """The primer of the hard rows over the price of thrust, in the mean square."""
    hard = slice(len(problem.rows) - problem.soft)
    own = solution.multipliers[hard]
    return float(np.sqrt(abs(own @ problem.metric[hard, hard] @ own) / total_size))


@dataclass(frozen=True, eq=False)
class Step:
    """The `solution` of a `problem` that has, for the curvature's concave part, its tangent at `lean`."""

    model: "Model"
    problem: Subproblem
    solution: Solution
    multipliers: Multipliers
    lean: Array

    @cached_property
    def change(self) -> Array:
        return np.asarray(self.solution.response.cone - self.problem.reference)

    @cached_property
    def moves(self) -> tuple[Array, Array, float]:
        return self.model.linear.moves(self.change)

    @cached_property
    def strain(self) -> float:
        return strain(self.problem, self.solution, float(self.model.linear.sizes.sum()))

    @cached_property
    def value(self) -> float:
        """An upper bound on the model's change in cost, which is exact where `lean` is the step's own."""
        return self.problem.value(self.solution) + float(self.lean @ self.lean) / 2

    @property
    def overruns(self) -> Array:
        linear = self.model.linear
        overruns = linear.overruns(linear.states + self.moves[0])
        overruns[-1:] += linear.final_rates[linear.form.allowed or 0] * self.moves[2]
        return overruns

    @property
    def conditions(self) -> Array:
        """As the model has them after the step. One with cuts is on the one that is most broken."""
        linear, cuts = self.model.linear, self.multipliers.cuts
        values, gradients = linear.tangents(cuts)
        found, of_cuts = np.split(values + gradients @ self.moves[1], [len(linear.misses)])
        for index, cone in linear.ends.cones.items():
            if own := [
                cone.sign * value for cut, value in zip(cuts, of_cuts, strict=True) if cut.condition == index
            ]:
                found[index] = cone.sign * max(own)
        return np.asarray(found)

    def with_cuts(self, small: float) -> Multipliers:
        """With a new cut for each cone whose corner makes the step's error cost more than `small`."""
        linear, (values, periods, cuts), summed = self.model.linear, self.multipliers, self.multipliers.summed
        after, expected, values = (
            linear.values + linear.gradients @ self.moves[1],
            self.conditions,
            values.copy(),
        )
        for index, cone in linear.ends.cones.items():
            vector, before = after[cone.vector], linear.values[cone.vector]
            value, length = after[cone.first] + cone.sign * lengths(vector), lengths(before)
            slack = linear.ends.bounded[index] and not summed[index]
            if not (value > 1e-12 if slack else summed[index] * (value - expected[index]) > small):
                continue
            if all(cut.condition != index for cut in cuts):
                if vector @ before > 0.9 * lengths(vector) * length:
                    continue
                cuts, values = (
                    (*cuts, Cut(index, before / np.maximum(length, 1e-300))),
                    np.append(values, values[index]),
                )
                values[index] = 0
            cuts, values = (*cuts, Cut(index, vector / lengths(vector))), np.append(values, 0)
        return Multipliers(values, periods, cuts)

    def without_idle_cuts(self) -> Multipliers:
        """Cuts bound an equality on one side only. If none presses, its tangent must hold the other."""
        (values, periods, cuts), bounded = self.multipliers, self.model.linear.ends.bounded
        summed = self.multipliers.summed
        kept = [j for j, cut in enumerate(cuts) if bounded[cut.condition] or summed[cut.condition]]
        if len(kept) == len(cuts):
            return self.multipliers
        own = values[len(summed) :][kept]
        return Multipliers(np.append(values[: len(summed)], own), periods, tuple(cuts[j] for j in kept))

    @property
    def lagrangian(self) -> float:
        linear = self.model.linear
        first = linear.lagrangian(self.multipliers) + np.vdot(linear.gradient(self.multipliers), self.change)
        return float(first + self.model.curvature.of(self.change))


@dataclass(frozen=True, eq=False)
class Model:
    """The step removes the share `aim` of the misses, under that `proximal` penalty.

    `last` are the last multipliers. `tolerance` is a cost that need not be resolved.
    """

    linear: Linearisation
    last: Multipliers
    curvature: Curvature
    proximal: float
    tolerance: float
    aim: float = 1.0

    @cached_property
    def _last_period(self) -> Array:
        """Its row: the span changes its budget, so it is one of the dense ones."""
        count = len(self.last.periods)
        return self.linear.of_periods(1.0 * (np.arange(count) == count - 1))[None][:count]

    def _solved(self, known: Multipliers, lean: Array, before: Step | None) -> Step:
        """What the thrust does to other periods than its own is taken from the step `before`."""
        linear, convex, last = self.linear, self.curvature.convex, len(self._last_period)
        (values, gradients), signs = linear.tangents(known.cuts), linear.ends.signs(known.cuts)
        overruns, (of, usage, budget) = linear.overruns(linear.states), linear.periods
        flips = np.append(np.where(signs, signs, 1), np.ones(last + len(convex)))
        bounded = np.concatenate([signs != 0, np.ones(last, bool), np.zeros(len(convex), bool)])
        rows = np.concatenate([linear.of_ends(gradients), self._last_period, convex]) * flips[:, None, None]
        values = np.concatenate([values, overruns[-1:], np.zeros(len(convex))]) * flips
        price = linear.of_ends(linear.gradients[:1])[0] - np.tensordot(lean, self.curvature.concave, 1)
        if last:
            inner, budget = (
                np.append(known.periods[:-1], 0),
                budget + (1 - self.aim) * np.maximum(overruns, 0),
            )
            price += linear.of_periods(inner)
            price[:, 3] -= np.append(inner, 0)[of] * usage
            if before is not None:
                budget = budget - (
                    before.overruns - overruns - linear.periods.totals(usage * before.change[:, 3])
                )
        metric, hard = np.eye(len(rows)), slice(len(rows) - len(convex))
        metric[hard, hard] = linear.metric(rows[hard])
        problem = Subproblem(
            linear.reference,
            self.proximal * linear.sizes,
            price,
            rows,
            np.where(bounded & (values < 0), values, self.aim * values),
            bounded,
            metric,
            Periods(np.where(of < len(budget) - 1, of, -1), usage, np.maximum(budget[:-1], 0)),
            len(convex),
        )
        start = np.concatenate([known.conditions, known.periods[-1:], np.zeros(len(convex))]) * flips
        centre = start = np.where(bounded, np.maximum(start, 0), start)
        if before is not None:
            start = np.append(
                start[hard], before.solution.multipliers[len(before.problem.rows) - len(convex) :]
            )
            centre = centre * (before.strain < INFEASIBLE)
        solution = problem.solve(start, centre, self.tolerance / np.sqrt(linear.sizes.sum()))
        found, count = solution.multipliers * flips, len(signs)
        periods = np.append(solution.response.thresholds, found[count : count + last])
        return Step(self, problem, solution, Multipliers(found[:count], periods, known.cuts), lean)

    def convex(self, lean: Array | None = None, before: Step | None = None) -> Step:
        """With cuts where the step passes a condition's corner, and with the periods' coupling settled."""
        linear, known = self.linear, before.multipliers if before else self.last
        lean = np.zeros(len(self.curvature.concave)) if lean is None else lean
        allowed = (1 - self.aim) * np.maximum(linear.overruns(linear.states), 0)
        for _ in range(_ROUNDS):
            before = step = self._solved(known, lean, before)
            if step.strain > INFEASIBLE:
                break
            if (pressing := step.without_idle_cuts()) is not step.multipliers:
                return self._solved(pressing, lean, None)
            known = step.with_cuts(small := max(self.tolerance, 0.01 * abs(step.value)))
            lag = linear.miss_cost(0 * linear.misses, step.overruns - allowed, step.multipliers)
            settled = lag <= max(small, 1e-3 * linear.sizes @ np.abs(step.change[:, 3]))
            if settled and len(known.cuts) == len(step.multipliers.cuts):
                break
        return step

    def downhill(self, step: Step) -> Step:
        """Newton's method on the tangent of the concave part, whose least value is the model's own."""
        concave = self.curvature.concave
        for _ in range(_ROUNDS // 2 if len(concave) and step.strain < INFEASIBLE else 0):
            problem, solution = step.problem, step.solution
            free = ~problem.bounded | (solution.multipliers > 0)
            matrix, count = (
                problem.sensitivity(solution.response, np.concatenate([concave, problem.rows[free]])),
                len(concave),
            )
            held = matrix[count:, count:] + problem.compliance[np.ix_(free, free)]
            values, vectors = np.linalg.eigh(
                np.eye(count)
                - matrix[:count, :count]
                + matrix[:count, count:] @ np.linalg.solve(regular(held), matrix[count:, :count])
            )
            slope = step.lean - np.tensordot(concave, step.change, 2)
            move = -vectors @ (slope @ vectors / np.clip(np.abs(values), 0.05, 1))
            if -move @ slope < max(self.tolerance, 0.05 * abs(step.value - self._base(step))):
                break
            for trial in (move, move / 4, -slope):
                if (better := self.convex(step.lean + trial, step)).value < step.value:
                    break
            else:
                break
            step = better
        return step

    def _base(self, step: Step) -> float:
        """The value of standing still, with the misses at their prices."""
        return self.linear.lagrangian(step.multipliers) - self.linear.cost


def flat(linear: Linearisation) -> Curvature:
    return Curvature(np.zeros((0, *linear.reference.shape)), np.zeros(0))
