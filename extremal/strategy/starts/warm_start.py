"""Starting from an earlier result: carry its path over, and continue to the new problem if it is far."""

from dataclasses import dataclass, replace

import numpy as np

from extremal.indirect.homotopy.stepper import Homotopy, Move, follow
from extremal.models.core.arrays import Array
from extremal.models.core.controls import Box, ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase, MayerProblem
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import Multiphase, Path, Samples, Trajectory
from extremal.results.candidate import Candidate
from extremal.strategy.context import MANY_REVOLUTIONS, Context
from extremal.strategy.starts.averaged import collocate_averaged
from extremal.strategy.starts.multistart import collocate_fully
from extremal.transcription.averaged.solve import mean_path

_FIRST_STEP, _SHORTEST_STEP = 0.5, 1 / 32


def _recast(controls: Array, old: ControlSet, new: ControlSet) -> Array:
    """Controls of one kind of engine as those of another."""
    if type(old) is type(new):
        return controls * (
            new.scale / old.scale if isinstance(old, Unbounded) and isinstance(new, Unbounded) else 1
        )
    if isinstance(old, Throttled):
        vector, level = controls[..., :-1], controls[..., -1:]
    else:
        length = np.linalg.norm(controls, axis=-1, keepdims=True)
        vector, level = controls / np.maximum(length, 1e-300), length / max(length.max(), 1e-300)
    if isinstance(new, Unbounded):
        return np.asarray(vector * level * new.scale)
    return vector if isinstance(new, Direction) else np.concatenate([vector, level], axis=-1)


@dataclass(frozen=True, eq=False)
class Carried(Trajectory):
    """A phase of the mission `old` as a guess for `new`, with its time and transfer angle stretched."""

    path: Trajectory
    old: Mission
    new: Mission
    slower: float = 1.0
    phase: int = 0

    @property
    def _longer(self) -> float:
        return self.slower if self.new.form.fast_angle is not None else 1.0

    @property
    def span(self) -> float:
        return self.path.span * self._longer

    def __post_init__(self) -> None:
        self.__dict__["steady"] = self.path.steady

    def breaks(self) -> Array:
        """Only where a path is averaged in part: the rest of it needs them."""
        return self.path.breaks() * self._longer if self.steady != (0, 1) else np.zeros(0)

    def _states(self, states: Array, s: Array) -> Array:
        form, states = self.new.problem.phases[self.phase], states.copy()
        for i, (old, new) in enumerate(zip(self.old.states, self.new.states, strict=True)):
            states[:, i] *= old.factor / new.factor if old.unit == new.unit else 0.0
        states[:, form.time_index] *= self.old.units.time / self.new.units.time * self.slower
        if form.fast_angle is not None:
            states[:, form.fast_angle] += s * (1 - 1 / self._longer)
        return states

    def _controls(self, controls: Array) -> Array:
        olds, news = (mission.ocp.phases[self.phase].controls for mission in (self.old, self.new))
        return _recast(controls, olds[0], news[0]) if len(news) == 1 else controls

    def sample(self, s: Array) -> Samples:
        states, _, controls = self.path.sample(s / self._longer)
        return Samples(self._states(states, s), np.zeros_like(states), self._controls(controls))

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        states, controls = self.path.around(s / self._longer, fast_angle, angles)
        return self._states(states, s), self._controls(controls)


def _shape(form: MayerPhase) -> list[object]:
    """What two phases must share for a path of one to be a guess for the other."""
    controls = form.phase.controls
    sizes = [(isinstance(c, Box), c.symbols.numel() - isinstance(c, Throttled)) for c in controls]
    return [form.names, sizes, form.u.numel() if len(controls) > 1 else 0]


def carried(earlier: Candidate, new: Mission, slower: float = 1.0) -> Path:
    old, source = earlier.mission, earlier.direct or earlier.solution
    if earlier.span == 0 or [*map(_shape, old.problem.phases)] != [*map(_shape, new.problem.phases)]:
        raise Failure(
            Cause.NO_GUESS, "the earlier path is in other variables, or has no length, and is not used"
        )
    return Multiphase([Carried(path, old, new, slower, index) for index, path in enumerate(source.phases)])


def _stretched(earlier: Candidate, new: Mission) -> Path:
    """The earlier path, slowed to the duration that the new mission is expected to take."""
    old, path = earlier.mission, carried(earlier, new)
    if path.phases[0].steady != (0, 1):
        # The last revolution of an escape cannot be stretched, and its mean part adapts by itself.
        return path
    taken = old.form.phase.time.scale * old.units.time if earlier.direct else earlier.rows.figures.duration
    return carried(earlier, new, new.form.phase.time.scale * new.units.time / taken if taken else 1.0)


def _is_averaged(context: Context, guess: Path) -> bool:
    many = context.transcription == "averaged" or context.revolutions(guess) > MANY_REVOLUTIONS
    if not many or (own := context.mission.mean_guesses) is None:
        return False
    return (next(iter(own())).steady == (0, 1)) == (guess.phases[0].steady == (0, 1))


def _go_on(context: Context, guess: Path, averaged: bool, iterations: int) -> None:
    if averaged:
        collocate_averaged(context, guess.phases, rivals=False)
    else:
        collocate_fully(context, [guess], iterations, warm=True)


def start_from(context: Context, earlier: Candidate, iterations: int) -> None:
    """Take the earlier path as the only guess, and so follow its family of solutions."""
    guess = _stretched(earlier, context.mission)
    averaged = _is_averaged(context, guess)
    # Within a few revolutions, stretching the transfer angle would put every burn in the wrong place.
    _go_on(context, guess if averaged else carried(earlier, context.mission), averaged, iterations)


def continue_from(context: Context, earlier: Candidate, steps: int) -> None:
    """Collocate problems whose constants move from the earlier values to the new, and go on from the last."""
    ocp, old = context.mission.ocp, earlier.mission.ocp.constants
    averaged = _is_averaged(context, _stretched(earlier, context.mission))
    if not ocp.constants.is_like(old):
        raise Failure(Cause.NO_GUESS, "the earlier problem has other equations")

    def correct(path: Path, move: Move) -> Path:
        problem = MayerProblem(replace(ocp, constants=ocp.constants.towards(old, move.wanted)))
        direct = replace(context.direct, problem=problem)
        if averaged:
            return mean_path(direct, path.phases[0], context.smoothing, context.mesh_of)
        return direct.solve(path, context.meshes(path), context.smoothing, warm=True)

    homotopy = Homotopy("share of the earlier problem", 1.0, 0.0, _FIRST_STEP, _SHORTEST_STEP)
    last = follow(homotopy, carried(earlier, context.mission), correct, context.monitor, steps)
    _go_on(context, last, averaged, context.direct.iterations)
