"""The loop of successive linearisation: fly, linearise, take the model's best step, and refine the mesh."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION, Trajectory, interpolate
from extremal.transcription.linearised.arrival import best_span, ending_at, thrust_needed
from extremal.transcription.linearised.curvature import curvature
from extremal.transcription.linearised.flight import States, flown
from extremal.transcription.linearised.gap import GAP_LIMIT, Gap
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.motion import motion_of
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.linearised.rounding import corrected, rounded
from extremal.transcription.linearised.schedule import Schedule, lengths
from extremal.transcription.linearised.step import INFEASIBLE, Model, Step, flat

_CELLS_A_REVOLUTION = 16
# The error of one step's end, relative to the state or to one.
_STEP_ERROR = 1e-12
_LEAST_PROXIMAL = 1e-5
# To another revolution, or another place on one.
_MOST_MOVES = 12
# The time of so many passes is kept in hand, to round a plan and to check it.
_TO_FINISH = 7


class OutOfReach(Failure):
    """No thrust near the plan meets the conditions. One `factor` times as strong would, if that is finite."""

    def __init__(self, factor: float) -> None:
        super().__init__(Cause.OUT_OF_REACH, "no thrust near the plan reaches the target")
        self.factor = factor


@dataclass(frozen=True, eq=False)
class Iterate:
    """A relaxed plan and the weights of the next step. `gap` includes the misses, as a share of the cost."""

    linear: Linearisation
    multipliers: Multipliers
    proximal: float = 0.3
    aim: float = 1.0
    gap: float = np.inf

    @property
    def miss(self) -> float:
        return self.linear.infeasibility(self.multipliers)

    @property
    def scale(self) -> float:
        """Of the cost."""
        return max(abs(self.linear.cost), self.miss, 1e-9 * float(self.linear.sizes.sum()))

    @property
    def is_close(self) -> bool:
        """To meeting the conditions."""
        return self.miss < 0.05 * self.scale

    def about(self, linear: Linearisation) -> "Iterate":
        return replace(self, linear=linear, multipliers=linear.fitted(self.multipliers), gap=np.inf)


@dataclass(eq=False)
class Linearised:
    """The method for one problem, with paths of about that `span`. `latest` is as far as it has come."""

    form: MayerPhase
    monitor: Monitor
    span: float
    latest: Iterate | None = None
    _spans_tried: list[float] = field(default_factory=list)
    _left: Iterate | None = None
    _feasible: Iterate | None = None

    @property
    def spacing(self) -> float:
        """The longest cell. It divides a revolution, and the shortest path has two revolutions' worth."""
        whole = self.span if self.form.fast_angle is None else REVOLUTION
        return float(whole / _CELLS_A_REVOLUTION / 2 ** np.ceil(np.log2(max(1.0, 2 * whole / self.span))))

    # Flying.

    def _linearise(self, schedule: Schedule, states: States, steered: bool = False) -> Linearisation:
        """By Newton's method on the defects, until what is left of them can be closed to first order.

        If it is `steered`, the thrust changes too, as little as keeps the end on its conditions.
        """
        for _ in range(8):
            self.monitor.check()
            linear = Linearisation(flown(motion_of(self.form), schedule, states, self.spacing))
            if linear.openness <= 3e-3:
                return linear
            states = linear.moved()
            if steered and linear.openness > 0.03:
                least = Model(linear, linear.fitted(), flat(linear), 10.0, GAP_LIMIT * self.form.cost_scale)
                schedule, states = self._after(least.convex())
        raise Failure(Cause.INTEGRATION, "the plan's steps could not be joined")

    def _accurately(self, schedule: Schedule, states: States, steered: bool = False) -> Linearisation:
        """With the cells split that one step cannot integrate."""
        for _ in range(12):
            flight = flown(motion_of(self.form), schedule, states, self.spacing)
            errors = (flight.errors() / np.maximum(1, 0.03 * np.abs(flight.states[1:]))).max(axis=1)
            errors = np.nan_to_num(errors / _STEP_ERROR, nan=100)
            worst = np.maximum.reduceat(errors, np.searchsorted(flight.cells, np.arange(len(schedule))))
            pieces = np.clip(np.ceil(worst**0.1), 1, 4).astype(int)
            if pieces.max() == 1 or len(schedule) > 8 * schedule.span / self.spacing + 1e4:
                break
            self.monitor.check()
            schedule = schedule.split(pieces)
        return self._linearise(schedule, states, steered)

    def start(self, guess: Trajectory) -> Iterate:
        even = np.append(self.spacing * np.arange(np.ceil(guess.span / self.spacing - 1e-6)), guess.span)
        marks = guess.breaks()
        apart = np.abs(marks - self.spacing * np.round(marks / self.spacing)) > 1e-3 * self.spacing
        breaks = np.union1d(even, marks[apart])
        s = np.concatenate(
            [[0.0], (breaks[:-1, None] + np.diff(breaks)[:, None] * [0.25, 0.75]).ravel(), [guess.span]]
        )
        samples = guess.sample(s)
        thrust = motion_of(self.form).thrust(samples.controls[1:-1]).reshape(-1, 2, 4)
        vector = np.sum(thrust[..., :3] * (thrust[..., 3:] + 1e-9), axis=1) + np.array([1e-100, 0, 0])
        schedule = Schedule(
            breaks, thrust[..., 3].mean(axis=1), vector / lengths(vector)[:, None], 0 * vector
        )
        states = partial(interpolate, knots=s, rows=samples.states)
        try:
            linear = self._accurately(schedule, states)
        except Failure:
            # The guess's own thrust does not fly, as when drag would bring the craft down.
            linear = self._accurately(schedule, states, steered=True)
        return Iterate(linear, linear.fitted())

    def _after(self, step: Step) -> tuple[Schedule, States]:
        linear, (changes, _, longer), response = step.model.linear, step.moves, step.solution.response
        if not (np.isfinite(changes).all() and np.isfinite(longer)):
            raise Failure(Cause.NOT_FINITE, "the step from the plan is not finite")
        throttle, direction = response.cone[linear.cells, 3], response.direction[linear.cells]
        schedule = replace(linear.schedule, throttle=throttle, direction=direction)
        if linear.striding:
            span = schedule.span + REVOLUTION * round(longer / REVOLUTION)
            return ending_at(schedule, linear.moved(changes), span, self.spacing)
        return schedule.until(schedule.span + longer, self.spacing), linear.moved(changes)

    def _taken(self, step: Step) -> Linearisation:
        return self._linearise(*self._after(step)).in_strides(step.model.linear.striding)

    # Descending.

    def _advanced(self, iterate: Iterate, step: Step, tolerance: float) -> Iterate:
        """After the step, if an augmented Lagrangian falls by a fair share of what the model promised."""
        linear, feasible = iterate.linear, step.strain < INFEASIBLE
        found = step.multipliers if feasible else step.multipliers.times(1 / step.strain)
        plain, scale = linear.fitted(found), max(iterate.scale, abs(linear.cost + step.value) * feasible)
        missed = linear.infeasibility(plain) ** 2 / scale
        before = linear.lagrangian(plain) * feasible + missed
        promised = (
            before
            - step.lagrangian * feasible
            - linear.miss_cost(step.conditions, step.overruns, plain) ** 2 / scale
        )
        if not feasible and promised < 1e-3 * missed:
            raise OutOfReach(thrust_needed(linear, plain))
        try:
            trial = Iterate(linear := self._taken(step), linear.fitted(found))
            gained = before - linear.lagrangian(trial.multipliers) * feasible - trial.miss**2 / scale
        except Failure:
            gained = -np.inf
        ratio = (
            1.0
            if min(gained, promised) > -1e-10 * scale and promised < 1e-9 * scale
            else gained / abs(promised)
        )
        if not ratio > 0.05:
            known = iterate.multipliers if iterate.multipliers.conditions.any() else plain
            aim = iterate.aim / (2 if missed > 0.1 * promised else 1)
            return replace(iterate, multipliers=known, proximal=iterate.proximal * 6, aim=aim)
        factor = 0.2 if ratio > 0.7 else 1.0 if ratio > 0.3 else 2.0
        if 4 * promised < tolerance * scale < trial.miss:
            # The step has wandered along a flat valley, and missed the target for nothing.
            factor = 10.0
        proximal = max(_LEAST_PROXIMAL, iterate.proximal * (factor if feasible else 1))
        trial = replace(trial, proximal=proximal, aim=min(1.0, 2 * iterate.aim))
        self._feasible = trial if feasible and trial.is_close else self._feasible
        return trial

    def _refined(self, iterate: Iterate, wanted: float) -> Iterate:
        """With the cells split that hold most of the mesh's part of the gap, if it is above `wanted`."""
        schedule, parts = Gap(iterate.linear, iterate.multipliers).turned()
        order = np.argsort(-parts)
        left = np.cumsum(np.maximum(parts, 0)[order][::-1])[::-1]
        pieces = np.ones(len(parts), int)
        pieces[order[left > max(wanted, left[0] / 20)]] = 4 if left[0] > 8 * wanted else 2
        with suppress(Failure):
            return iterate.about(self._linearise(schedule.split(pieces), iterate.linear.moved()))
        return iterate

    def _relocated(self, iterate: Iterate, least: float) -> Iterate:
        """On another revolution, or at another place, if that saves that share of the cost and is new."""
        linear, span, tried = iterate.linear, iterate.linear.schedule.span, self._spans_tried
        if self.form.fast_angle is None or len(tried) >= _MOST_MOVES:
            return iterate
        best, saving = best_span(
            linear, iterate.multipliers, min(iterate.proximal, 0.01), 0.1 * least * iterate.scale
        )
        if saving >= least * iterate.scale and min(abs(best - other) for other in [span, *tried]) >= 0.7:
            tried.append(best)
            if iterate.is_close:
                self._left = min(self._left or iterate, iterate, key=lambda one: one.linear.cost + one.miss)
            with suppress(Failure):
                return iterate.about(
                    self._accurately(*ending_at(linear.schedule, linear.moved(), best, self.spacing))
                )
        return iterate

    def _model(self, iterate: Iterate, tolerance: float) -> Model:
        linear, known, self.latest = iterate.linear, iterate.multipliers, iterate
        curved = curvature(linear, known, iterate.proximal) if known.conditions.any() else flat(linear)
        self.monitor.count("direct")
        return Model(linear, known, curved, iterate.proximal, 1e-2 * tolerance * iterate.scale, iterate.aim)

    def _may_stride(self, iterate: Iterate) -> bool:
        form, long = self.form, iterate.linear.schedule.span > 16 * REVOLUTION
        return (
            long
            and form.minimum_time
            and form.fast_angle is not None
            and not form.rendezvous
            and iterate.is_close
        )

    def _strode(self, iterate: Iterate, passes: int) -> Iterate:
        """Down a valley of a least time, in which half a radian a step would be too slow."""
        iterate = replace(iterate, linear=iterate.linear.in_strides())
        for _ in range(passes):
            step = (model := self._model(iterate, GAP_LIMIT)).downhill(model.convex())
            gain = iterate.linear.lagrangian(step.multipliers) - step.lagrangian
            settled = gain < GAP_LIMIT * iterate.scale and iterate.proximal < 0.03
            if settled or step.strain > INFEASIBLE or iterate.proximal > 10:
                break
            iterate = self._advanced(iterate, step, 0.0)
        return replace(iterate, linear=iterate.linear.in_strides(False))

    def converged(self, iterate: Iterate, tolerance: float, passes: int) -> Iterate:
        """Until the gap and the misses are within that share of the cost.

        If the passes or the time run out first, it is the last plan that could meet the conditions.
        """
        pressed = not iterate.multipliers.conditions.any() and iterate.miss > 0.1 * iterate.scale
        near, strode, began, self._feasible = 0, False, self.monitor.elapsed, None
        for count in range(passes):
            if (
                count
                and iterate.is_close
                and self.monitor.remaining < _TO_FINISH * (self.monitor.elapsed - began) / count
            ):
                break
            iterate = self._relocated(iterate, GAP_LIMIT * (2 if strode else 10)) if pressed else iterate
            if pressed and not strode and self._may_stride(iterate):
                # What a finer mesh gains moves the end too, so that comes before the end is chosen.
                iterate, strode = self._strode(iterate, passes // 4), True
                iterate = self._refined(iterate, GAP_LIMIT * iterate.scale)
                iterate = self._relocated(self._strode(iterate, passes // 4), GAP_LIMIT)
            linear, scale, model = iterate.linear, iterate.scale, self._model(iterate, tolerance)
            gap = Gap(linear, (step := model.convex()).multipliers)
            total = abs(gap.total) + linear.infeasibility(linear.fitted(step.multipliers))
            # Along a shallow valley the gap falls slowly, and a little more of it is then borne.
            near = near + 1 if total <= 3 * tolerance * scale else 0
            if step.strain < INFEASIBLE and (total <= tolerance * scale or near > 2):
                return replace(iterate, multipliers=step.multipliers, gap=total / scale)
            if iterate.proximal > 1e4:
                break
            iterate = self._advanced(iterate, step := model.downhill(step), tolerance)
            moved = iterate.linear is not linear
            pressed = step.strain > INFEASIBLE or (moved and abs(step.change[-1, 3]) > 0.499)
            if moved and not pressed and gap.of_mesh > max(0.3 * tolerance * scale, 0.15 * total):
                iterate = self._refined(iterate, 0.2 * tolerance * scale)
            elif step.strain > INFEASIBLE and gap.of_mesh / step.strain > 0.1 * iterate.miss:
                # The target may be out of reach only on this mesh.
                iterate, pressed = self._refined(iterate, 0.2 * tolerance * scale), False
        last = self._feasible
        return iterate if last is None else replace(last, linear=last.linear.in_strides(False))

    def optimum(self, iterate: Iterate, passes: int) -> Iterate:
        """The best of the local optima on the revolutions that the linearised problem points to.

        If it points astray, the best plan that was left for another revolution is finished where it is.
        """
        try:
            best = self.converged(iterate, GAP_LIMIT / 5, passes)
        except Failure:
            if self._left is None:
                raise
            best = self._left
        if self._left is not None and (best is self._left or not best.is_close):
            self._spans_tried += [0.0] * _MOST_MOVES
            best = self.converged(self._left, GAP_LIMIT / 5, passes)
        with suppress(Failure):
            while np.isfinite(best.gap) and (other := self._relocated(best, GAP_LIMIT / 5)) is not best:
                self._spans_tried.append(best.linear.schedule.span)
                other = self.converged(
                    replace(other, proximal=max(other.proximal, 0.01)), GAP_LIMIT / 5, passes // 2
                )
                if other.gap > best.gap + GAP_LIMIT or other.linear.cost + other.miss >= best.linear.cost:
                    break
                best = other
        self.latest = best
        return best

    def descent(self, plan: Plan) -> tuple[float, Plan | None]:
        """The share of the cost that is saved along directions of negative curvature.

        If the quadratic model promises more than the gap's limit, its step is flown and carried on. The
        relaxed plan that does save so much is returned too.
        """
        linear, known = plan.linearisation, plan.linearisation.fitted(plan.multipliers)
        scale, saved = Iterate(linear, known).scale, 0.0
        for proximal in (_LEAST_PROXIMAL, 1e-2, 1.0):
            curved = curvature(linear, known, proximal)
            model = Model(linear, known, curved, proximal, 1e-2 * GAP_LIMIT * scale)
            leans = np.eye(len(curved.concave))[: min(2, np.sum(curved.eigenvalues < -1))] * np.sqrt(
                20 * GAP_LIMIT * scale
            )
            steps = [model.downhill(model.convex(lean)) for lean in (*leans, *-leans)]
            step = min(
                (step for step in steps if step.strain < INFEASIBLE),
                key=lambda step: step.value,
                default=None,
            )
            if step is None or -step.value <= GAP_LIMIT * scale:
                return max(saved, -step.value / scale if step else 0.0), None
            with suppress(Failure):
                trial = self._taken(step)
                lower = self.converged(
                    Iterate(trial, trial.fitted(step.multipliers), max(proximal, 1e-3)), GAP_LIMIT / 5, 6
                )
                saved = max(
                    saved,
                    (linear.cost - lower.linear.lagrangian(lower.multipliers) - lower.miss**2 / scale)
                    / scale,
                )
                if saved > GAP_LIMIT:
                    return saved, Plan.of(lower.linear, lower.multipliers)
        return saved, None

    # Rounding.

    def plan(self, iterate: Iterate) -> Plan:
        """Burns and coasts that meet the conditions, with the multipliers that give the least gap."""
        linear = self._accurately(rounded(iterate.linear), iterate.linear.moved())
        for _ in range(12):
            misses = np.where(linear.ends.bounded, linear.misses, np.abs(linear.misses))
            overruns = linear.overruns(linear.states) / self.form.scale[self.form.allowed or 0]
            if np.append(misses, overruns).max(initial=0) < 3e-11 and linear.openness < 1e-7:
                break
            schedule, changes = corrected(linear, linear.fitted(iterate.multipliers), self.spacing)
            linear = self._linearise(schedule, linear.moved(changes))
        else:
            raise Failure(Cause.NEWTON, "the burns could not be made to meet the conditions exactly")
        linear = Linearisation(replace(linear.flight, states=linear.states))
        found, tolerance = [linear.fitted(iterate.multipliers)], 1e-3 * GAP_LIMIT * iterate.scale
        for weight in (1e-2, 1e-3, 1e-4, _LEAST_PROXIMAL):
            found.append(
                Model(linear, linear.fitted(found[-1]), flat(linear), weight, tolerance).convex().multipliers
            )
        return Plan.of(linear, min(found, key=lambda multipliers: Gap(linear, multipliers).total))
