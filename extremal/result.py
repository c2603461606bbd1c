"""What `solve`, `guide` and `load` return."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from extremal.files import folder as folders
from extremal.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
    """A solution, or the best stage of a failed one. Figures are SI unless the problem is canonical.

    `summary` is the contents of result.json, and `problem` is the problem as solved.
    """

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the result folder. An earlier result there is replaced only once the new one is whole."""
        return folders.save(self, folder)

    def figures(self) -> "dict[str, Figure]":
        """The report's figures by name, as matplotlib objects."""
        from extremal.report.figures import figures

        return figures(self)

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write the self-contained report.html in `folder`, and return its path."""
        from extremal.report.page import write_report

        return write_report(self, Path(folder))

    def _repr_html_(self) -> str:
        from extremal.report.tables import summary_html

        return summary_html(self.summary)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder. Raises `InputError` if it is not one, or is damaged."""
    record = folders.read(folder)
    return Result(record.summary, record.problem, record._legs)
