"""What a result holds, apart from the files and reports that can be made of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array
from extremal.results.candidate import Candidate
from extremal.results.sampling import Sample, sample_legs, trajectory_table
from extremal.results.text import summary_text


class CheckRow(NamedTuple):
    """One condition on a result. It passes when `value` is at most `limit`."""

    name: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """A solution, or the best stage of a failed one. Figures are SI unless the problem is canonical.

    `summary` is the contents of result.json, and `problem` is the problem as solved.
    """

    summary: Mapping[str, Any]
    problem: Mapping[str, Any]
    _legs: tuple[Candidate, ...] = field(default=())

    @property
    def status(self) -> str:
        """One of verified, direct-only, reached and failed."""
        return str(self.summary["status"])

    @property
    def message(self) -> str:
        return str(self.summary["message"])

    @property
    def optimality(self) -> str | None:
        """If it is verified: "global minimum", "local minimum", "near minimum" or "extremal"."""
        claim: str | None = self.summary.get("optimality", "extremal" if self.status == "verified" else None)
        return claim

    @property
    def warnings(self) -> list[str]:
        return list(self.summary.get("warnings", ()))

    def _figure(self, name: str) -> float | None:
        value: float | None = self.summary[name]
        return value

    @property
    def duration(self) -> float | None:
        return self._figure("duration")

    @property
    def delta_v(self) -> float | None:
        return self._figure("delta_v")

    @property
    def propellant(self) -> float | None:
        return self._figure("propellant")

    @property
    def final_mass(self) -> float | None:
        return self._figure("final_mass")

    @property
    def revolutions(self) -> float | None:
        return self._figure("revolutions")

    @property
    def details(self) -> Mapping[str, Any]:
        """What is particular to the model."""
        return dict(self.summary["details"])

    @property
    def checks(self) -> list[CheckRow]:
        """Each has a `name`, a `value`, a `limit` and `passed`."""
        rows = self.summary["checks"]
        return [
            CheckRow(r["name"], np.inf if r["value"] is None else r["value"], r["limit"] or 0.0) for r in rows
        ]

    def sample(self, times: ArrayLike, stage: str | None = None) -> Sample:
        """The solution at one time or several. `stage` is "direct" or "indirect"; by default the last."""
        return sample_legs(self._legs, times, stage)

    def table(self) -> dict[str, Array]:
        """The columns of trajectory.csv by name."""
        names, rows = trajectory_table(self._legs)
        return dict(zip(names, rows.T, strict=True))

    def __repr__(self) -> str:
        return summary_text(self.summary)
