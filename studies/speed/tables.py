"""The tables of the speed benchmark, from its measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median
from typing import NamedTuple

from extremal.studies.speed.process import Measurement
from extremal.studies.study import Comparison

PEER_Q_LAW, PEER_BETTS = "pyqlaw", "asset-asrl"
FREE_ANGLES, Q_LAW = "leo-heo-free-angles", "guide --law q-law"
BETTS_DIRECT, BETTS, BETTS_UNAIDED = "Betts, direct", "Betts, verified", "Betts, no guess"
TIME, TENTH, PROPELLANT = "leo-heo-time", "leo-heo-tenth-thrust", "leo-heo-propellant"
HELP, FLOOR = "--help", "floor"
SHADOWED = ("field-leo-geo-shadow", "field-polar-raise", "gto-geo-eclipse")
COMPARED = (*SHADOWED[:2], "field-relocate", "gto-geo-60N", "earth-mars")
# What is added to a case's name when it has no shadows, and when another installation solves it.
UNSHADOWED, BASELINE = ", no shadows", ", baseline"

_MEGABYTE = 1e6
_BASELINE_LIMIT, _COLD_LIMIT, _FLOOR_LIMIT = 1 / 3, 2, 30
_STAGES = ("direct", "indirect", "checks", "flight")


@dataclass(frozen=True)
class Timing:
    """The runs of one job. `cold` began with an empty compile cache; it is None where that plays no part.

    A job with a `failure` has no time: a quick wrong answer meets no target.
    """

    runs: Sequence[Measurement] = ()
    cold: Measurement | None = None
    failure: str = ""

    @property
    def passed(self) -> bool:
        return bool(self.runs) and not self.failure

    def chosen(self, cold: bool) -> Sequence[Measurement]:
        return [self.cold] if cold and self.cold else self.runs

    def seconds(self, cold: bool = False) -> float:
        return median(run.seconds for run in self.chosen(cold))

    def memory(self, cold: bool = False) -> float:
        return max(run.memory for run in self.chosen(cold)) / _MEGABYTE

    def stage(self, name: str, cold: bool = False) -> float:
        return float(median(run.result.get("seconds", {}).get(name, 0.0) for run in self.chosen(cold)))


Timings = Mapping[str, Timing]


class Target(NamedTuple):
    """The time of `job` over that of `base` is at most `limit`. With no base, its own figure in `unit` is.

    The times are those of the whole processes, or of one `stage` in each.
    """

    title: str
    job: str
    base: str | None
    limit: float
    unit: str = ""
    stage: str = ""


TARGETS = (
    Target("Verified optimum / pyqlaw's flight", FREE_ANGLES, PEER_Q_LAW, 0.04),
    Target("Our Q-law / pyqlaw's flight", Q_LAW, PEER_Q_LAW, 1 / 20),
    Target("Betts: direct only / asset-asrl", BETTS_DIRECT, PEER_BETTS, 1),
    Target("Betts: verified / asset-asrl", BETTS, PEER_BETTS, 1.5),
    Target("Betts: its direct stage alone / asset-asrl's", BETTS, PEER_BETTS, 1, stage="direct"),
    Target("Betts: verified from no guess / asset-asrl", BETTS_UNAIDED, PEER_BETTS, 1.5),
    Target("Ten times the revolutions / leo-heo-time", TENTH, TIME, 8),
    Target("Ten times the revolutions: peak memory", TENTH, None, 1000, "MB"),
    Target("Least propellant / leo-heo-time", PROPELLANT, TIME, 5),
    *(Target(f"{case} / the same with no shadows", case, case + UNSHADOWED, 2) for case in SHADOWED),
    Target("extremal --help", HELP, None, 0.3, "s"),
)


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def _judged(target: Target, timings: Timings, cold: bool) -> list[str]:
    """The figure and the verdict."""
    ours = timings.get(target.job, Timing())
    if ours.failure:
        return ["failed", "missed"]
    base = None if target.base is None else timings.get(target.base, Timing())
    if not ours.passed or (base and not base.passed):
        return ["-", "not measured"]
    if cold and ours.cold is None:
        return ["-", "-"]

    def seconds(timing: Timing) -> float:
        return timing.stage(target.stage, cold) if target.stage else timing.seconds(cold)

    value = ours.memory(cold) if target.unit == "MB" else seconds(ours) / (seconds(base) if base else 1)
    return [f"{_figure(value)} {target.unit}".strip(), "met" if value <= target.limit else "missed"]


def targets(timings: Timings) -> Comparison:
    rows = [["figure", "at most", "warm", "verdict", "cold", "verdict"]]
    for target in TARGETS:
        cells = [*_judged(target, timings, cold=False), *_judged(target, timings, cold=True)]
        rows.append([target.title, f"{target.limit:g} {target.unit}".strip(), *cells])
    notes = [
        "Times are of whole processes, but for the direct stage alone. That stage need only start the "
        "shooting, whereas a direct-only run must make its collocated path accurate enough to fly.",
        "Warm runs find their compiled code in the cache. A cold run starts with that cache empty.",
        "The peers keep no compiled code between runs, so one time of theirs serves both columns.",
    ]
    return Comparison("Targets", rows, notes)


def _verdict(value: float, limit: float) -> str:
    return f"{_figure(value)}, {'met' if value <= limit else 'missed'}"


def baseline(timings: Timings) -> list[Comparison]:
    """No table unless every case passed on both sides."""
    pairs = {case: (timings.get(case, Timing()), timings.get(case + BASELINE, Timing())) for case in COMPARED}
    if not all(timing.passed for pair in pairs.values() for timing in pair):
        return []
    seconds = {case: (ours.seconds(), base.seconds()) for case, (ours, base) in pairs.items()}
    rows = [[case, *map(_figure, (ours, base, ours / base))] for case, (ours, base) in seconds.items()]
    mean = _verdict(geometric_mean(ours / base for ours, base in seconds.values()), _BASELINE_LIMIT)
    rows.append(["geometric mean, at most 1/3", "", "", mean])
    return [Comparison("Beside the baseline", [["case", "warm, s", "baseline, s", "ratio"], *rows])]


def _answer(run: Measurement) -> str:
    result = run.result
    if "status" not in result:
        return "-"
    if (weight := result.get("details", {}).get("cost")) is not None:
        return f"{result['status']}: {weight:.7f} lb"
    return f"{result['status']}: {result['duration'] / 86400:.3f} d, {result['propellant']:.3f} kg"


def processes(timings: Timings) -> Comparison:
    rows = [
        [
            "process",
            "cold, s",
            "warm, s",
            f"cold / warm, at most {_COLD_LIMIT}",
            "range, s",
            "runs",
            "CPU, s",
            "peak, MB",
            "answer",
        ]
    ]
    notes = [
        "Warm and CPU times are medians of the runs counted, and the peak is over all runs. "
        "Each cold case is run once, and so is pyqlaw."
    ]
    for name, timing in timings.items():
        if not timing.passed:
            rows.append([name, *["-"] * 7, "failed" if timing.failure else "not run"])
            notes += [f"{name}: {timing.failure}"] if timing.failure else []
        elif name != FLOOR:
            times = [run.seconds for run in timing.runs]
            rows.append(
                [
                    name,
                    _figure(timing.cold.seconds) if timing.cold else "-",
                    _figure(timing.seconds()),
                    _verdict(timing.seconds(cold=True) / timing.seconds(), _COLD_LIMIT)
                    if timing.cold
                    else "-",
                    f"{_figure(min(times))} to {_figure(max(times))}" if len(times) > 1 else "-",
                    str(len(times)),
                    _figure(median(run.processor for run in timing.runs)),
                    f"{max(timing.memory(), timing.memory(cold=True)):.0f}",
                    _answer(timing.runs[-1]),
                ]
            )
            if name in (PEER_Q_LAW, PEER_BETTS):
                notes.append(f"{name}: {timing.runs[-1].result['message']}.")
    return Comparison("Processes", rows, notes)


def stages(timings: Timings) -> Comparison:
    rows = [["process", *_STAGES, "rest of the call", "outside the call"]]
    for name, timing in timings.items():
        if name == FLOOR or not (timing.passed and "seconds" in timing.runs[-1].result):
            continue
        parts = [timing.stage(stage) for stage in _STAGES]
        call = timing.stage("total") or sum(parts) + timing.stage("set-up")
        parts += [call - sum(parts), timing.seconds() - call]
        rows.append([name, *(f"{part:.2f}" if part else "-" for part in parts)])
    note = (
        "The call is `solve`, `guide`, or a peer's set-up and solution; its rest is mostly stating the "
        "problem and making guesses. Outside it are starting Python, imports and writing the files."
    )
    return Comparison("Warm seconds by stage", rows, [note])


def floor(timings: Timings) -> list[Comparison]:
    """No table if the floor was not measured."""
    flights, solve = timings.get(FLOOR, Timing()), timings.get(TIME, Timing())
    if not (flights.passed and solve.passed):
        return []
    facts = flights.runs[-1].result
    ways = {
        "batched": f"{facts['arcs']} segments on all cores, as in shooting",
        "serial": "one serial pass from start to end",
    }
    rows = [
        [
            "propagation of state and costates",
            "seconds",
            f"warm process / it, at most {_FLOOR_LIMIT}",
            "cold process / it",
        ]
    ]
    for way, title in ways.items():
        seconds = flights.stage(way)
        multiples = (
            _verdict(solve.seconds() / seconds, _FLOOR_LIMIT),
            _figure(solve.seconds(cold=True) / seconds),
        )
        rows.append([title, _figure(seconds), *multiples])
    note = (
        f"Both are compiled beforehand and use the solver's tolerance, {facts['tolerance']:g}. "
        f"They end {facts['gap']:.0e} apart in scaled variables."
    )
    return [Comparison(f"The floor: one propagation along the {TIME} extremal", rows, [note])]


def tables(timings: Timings) -> list[Comparison]:
    return [targets(timings), *baseline(timings), processes(timings), stages(timings), *floor(timings)]


def markdown(comparisons: Sequence[Comparison]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    parts = []
    for table in comparisons:
        header, *rows = table.rows
        head = [line([cell[:1].upper() + cell[1:] for cell in header]), "|---" * len(header) + "|"]
        notes = "\n".join(f"- {note}" for note in table.notes)
        parts += [f"### {table.title}", "\n".join([*head, *map(line, rows)]), notes]
    return "\n\n".join(filter(None, parts)) + "\n"
