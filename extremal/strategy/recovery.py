"""The task of solving the shooting equations from an iterate on which Newton's method has failed."""

from dataclasses import dataclass

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import shoot_by_least_squares
from extremal.indirect.homotopy.proximal import descend
from extremal.strategy.context import Context
from extremal.strategy.steps import Task


@dataclass(eq=False)
class Recovery(Task):
    """A proximal penalty on `iterate` stays, unless it is `released`. The flags say what may be tried."""

    context: Context
    iterate: Iterate
    tolerance: float
    released: bool = False
    descent: bool = True
    least_squares: bool = True
    solved: bool = False

    @property
    def done(self) -> bool:
        return self.solved

    def result(self) -> Iterate:
        self.context.require(self)
        return self.iterate

    def may_descend(self) -> bool:
        return self.descent

    def may_fit(self) -> bool:
        return self.least_squares

    def descend(self, steps: int) -> None:
        held = self.iterate.regularised and not self.released
        self.iterate, self.solved = (
            descend(self.iterate, self.context.monitor, self.tolerance, steps, held),
            True,
        )

    def fit(self, jacobians: int) -> None:
        self.context.monitor.log("shooting by the Levenberg-Marquardt method")
        self.iterate = shoot_by_least_squares(self.iterate, self.context.monitor, self.tolerance, jacobians)
        self.solved = True
