"""What a study gives back, and the studies by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from extremal.models.inputs.table import Table
from extremal.results.text import aligned

Log = Callable[[str], None]

STUDIES = {
    "lyapunov-transfer": "Samarov's feedback laws beside the optimal transfers",
    "relative-motion": "Chou, Ishkov and Filippov's least-time relative motion",
    "fixed-axis": "Intercept with thrust along one fixed axis",
    "reorientation": "Pankratov, Sapunkov and Chelnokov's least-time turn of an orbit",
    "asteroid": "Shornikov's least-time flight near Eros",
    "benchmarks": "Published optima from beyond the five papers",
    "campaign": "One hundred random transfers, and the share that is verified",
    "operators": "Random missions of satellite operators, and the share that is verified",
    "classics": "Textbook problems of optimal control, beside their published optima",
    "three-body": "Flights about the Earth and the Moon, and problems of ESA's TOPS set",
    "speed": "Whole processes timed beside two peers, which it installs with pip",
}
# Each is a function of (folder: Path, log: Log) that gives `Findings`. The rest are `run` in `papers`.
_FUNCTIONS = {
    "benchmarks": "benchmarks.run",
    "campaign": "campaign.running.run",
    "operators": "campaign.running.run_operators",
    "classics": "classics.run",
    "three-body": "three_body.run",
    "speed": "speed.running.run",
}


@dataclass(frozen=True)
class Comparison:
    """A table whose first row is its header. Each of `notes` explains one difference in a line."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        return "\n".join([self.title, aligned(self.rows), *(f"  - {note}" for note in self.notes)])


@dataclass(frozen=True)
class Findings:
    """`complete` is false if a solve that the study needs has failed."""

    tables: Sequence[Comparison]
    figures: Sequence[Path] = ()
    complete: bool = True

    def __str__(self) -> str:
        figures = "\n".join(["Figures", *(f"  {path}" for path in self.figures)])
        return "\n\n".join([*map(str, self.tables), *([figures] if self.figures else [])])


def run(name: str, folder: Path, log: Log) -> Findings:
    """Run a study, leaving its figures and its text in `folder`."""
    name = Table({"study": name}).choice("study", STUDIES)
    folder.mkdir(parents=True, exist_ok=True)
    module, function = _FUNCTIONS.get(name, f"papers.{name.replace('-', '_')}.run").rsplit(".", 1)
    findings: Findings = getattr(import_module(f"extremal.studies.{module}"), function)(folder, log)
    (folder / "study.txt").write_text(f"{findings}\n", encoding="utf-8")
    return findings
