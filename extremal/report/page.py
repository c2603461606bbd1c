"""report.html: one file that needs no network and no other file. Only a path that turns needs a script."""

import re
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from extremal.files.atomic import write_whole
from extremal.files.folder import FIGURES, IMAGES, REPORT
from extremal.files.problem import problem_text
from extremal.report.drawing import png
from extremal.report.figures import burn_list, plates, turnable
from extremal.report.scene import Plate
from extremal.report.tables import cell_text, key_rows, status_html, table_html, text_html
from extremal.results.record import Record
from extremal.results.text import check_table, event_table, figure_table, opportunity_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# plotly compiles its drawing code as it runs.
_SCRIPTS = "; script-src 'unsafe-inline' 'unsafe-eval'"
_LONG_TEXT = re.compile(r'"[A-Za-z0-9+/=]{500,}"')
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: white; margin: 0; }
main { max-width: 1040px; margin: 0 auto; padding: 1.5em 1.2em 4em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; line-height: 1.25; margin: 0; }
h2 { font-size: 1.15em; margin: 1.6em 0 .4em; }
nav, .note, figcaption { color: #57606a; }
nav { margin-top: 1em; }
nav a { margin-right: 1em; color: #0072b2; text-decoration: none; display: inline-block; }
.beside { display: flex; flex-wrap: wrap; gap: 0 3em; }
section { max-width: 100%; overflow-x: auto; break-inside: avoid; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .18em 1.3em .18em 0; border-bottom: 1px solid #e6e8eb; vertical-align: top; }
summary { margin: .5em 0; color: #0072b2; cursor: pointer; }
figure { margin: 0; }
img { width: 100%; }
pre { background: #f5f6f8; padding: 1em; white-space: pre-wrap; }
"""


def _section(title: str, content: str, anchor: str = "") -> str:
    named = f' id="{anchor}"' if anchor else ""
    return f"<section{named}><h2>{text_html(title)}</h2>\n{content}</section>\n" if content else ""


def _note(text: str) -> str:
    return f'<p class="note">{text_html(text)}</p>'


def _image(name: str, plate: Plate, image: bytes) -> str:
    source = f"data:image/png;base64,{b64encode(image).decode()}"
    caption, picture = text_html(plate.caption), f'<img alt="{text_html(plate.title)}" src="{source}">'
    return _section(plate.title, f"<figure><figcaption>{caption}</figcaption>{picture}</figure>", name)


def _costates(summary: Mapping[str, Any]) -> list[list[str]]:
    stages = {name: summary[name]["costates"] for name in ("direct", "indirect") if summary.get(name)}
    return [
        ["of", *stages, "unit"],
        *(
            [each[0]["name"], *(cell_text(costate["value"]) for costate in each), each[0]["unit"]]
            for each in zip(*stages.values(), strict=True)
        ),
    ]


def _optima(summary: Mapping[str, Any]) -> list[list[str]]:
    optima = summary["other_optima"]
    keys = ("cost", "duration", "delta_v", "propellant", "revolutions", "verified", "failed_checks")
    shown = [key for key in keys if any(optimum.get(key) not in (None, []) for optimum in optima)]
    return [shown, *([cell_text(optimum.get(key)) for key in shown] for optimum in optima)]


def _arcs(summary: Mapping[str, Any]) -> list[list[str]]:
    """Nothing where the whole flight is one plain arc."""

    def notes(arc: Mapping[str, Any]) -> str:
        levels = [
            f"{name} {'between its bounds' if level == 'between' else f'at its {level} bound'}"
            for name, level in arc["controls"].items()
        ]
        touches = [
            f"{touch['limit']} limit met at {touch['count']} point{'s' * (touch['count'] > 1)}"
            for touch in arc["touches"]
        ]
        switches = [f"{arc['switches']} switches"] * bool(arc["switches"])
        return "; ".join([*(f"on the {name} limit" for name in arc["limits"]), *levels, *switches, *touches])

    rows = [
        [str(number), arc["mode"], cell_text(arc["start"]), cell_text(arc["end"]), notes(arc)]
        for number, phase in enumerate(summary.get("arcs", ()), start=1)
        for arc in phase
    ]
    return (
        [["phase", "mode", "start", "end", ""], *rows]
        if len(rows) > 1 or any(row[-1] for row in rows)
        else []
    )


def _remark(result: Record, drawn: bool) -> str:
    if not drawn:
        return _note("There is no path to draw.")
    if result.status == "failed":
        return _note("The figures show the best stage reached. It is not a solution.")
    if result.optimality == "near minimum" and (gap := result.summary.get("gap")) is not None:
        return _note(
            f"The optimum is flat: the problem linearised about this plan has none that is more than "
            f"{100 * max(gap, 0):.2g}% cheaper. That does not prove a global optimum."
        )
    if result.optimality in ("near minimum", "extremal", "local minimum"):
        return _note("The checks are local conditions: they do not prove a global optimum.")
    return ""


def _page(result: Record, drawn: Mapping[str, Plate], images: Mapping[str, bytes]) -> str:
    summary = result.summary
    title = text_html(summary["name"] or f"Result: {summary['model']}")
    facts = [f"model: {summary['model']}", f"{summary['units']} units"]
    if "guidance" in summary:
        facts.insert(1, "flown by a feedback law, not optimised")
    elif result.problem.get("minimize") in ("time", "propellant", "energy"):
        facts.insert(1, f"least {result.problem['minimize']}")
    links = [(name, plate.title) for name, plate in drawn.items() if "-" not in name]
    units = _note("In SI units and radians.") if summary["units"] == "SI" else ""
    details = table_html([["key", "value"], *key_rows(summary["details"])])
    problem = _LONG_TEXT.sub('"(see problem.toml)"', problem_text(result.problem))
    parts = [
        f"<h1>{title}</h1>{_note(', '.join(facts))}\n{status_html(summary)}\n",
        _section("Burns", burn_list(result)),
        '<div class="beside">',
        _section(
            "Best stage reached" if result.status == "failed" else "Answer", table_html(figure_table(summary))
        ),
        _section("Checks", table_html(check_table(summary))),
        "</div>",
        _section("Events", table_html(event_table(summary))),
        _section("Other opportunities", table_html(opportunity_table(summary))),
        f"{_remark(result, bool(drawn))}<nav>",
        *(f'<a href="#{name}">{text_html(text)}</a>' for name, text in [*links, ("problem", "Problem")]),
        "</nav>\n",
        _section("Path, to turn with the mouse", figure := turnable(result)),
        *(_image(name, plate, images[name]) for name, plate in drawn.items()),
        '<div class="beside">',
        _section("Details", details and details + units),
        _section("Costates at the start", table_html(_costates(summary))),
        _section("Guidance", table_html([["setting", "value"], *key_rows(summary.get("guidance", {}))])),
        "</div>",
        _section("Arcs", (arcs := table_html(_arcs(summary))) and arcs + units),
        _section(
            "Other local optima", table_html(_optima(summary)) + units if summary["other_optima"] else ""
        ),
        _section("Problem", f"<pre>{text_html(problem)}</pre>", "problem"),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}{_SCRIPTS * bool(figure)}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><main>{''.join(parts)}</main></body></html>\n"
    )


def write_report(result: Record, folder: Path) -> Path:
    """Write report.html in `folder`, and the images that it embeds in the folder "figures" there."""
    drawn = plates(result)
    images = {name: png(plate.figure) for name, plate in drawn.items()}
    page = _page(result, drawn, images)
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / REPORT, page.encode())
    for file in (folder / FIGURES).glob("*.png"):
        if IMAGES.fullmatch(file.name) and file.stem not in images:
            file.unlink()
    for name, image in images.items():
        (folder / FIGURES).mkdir(exist_ok=True)
        write_whole(folder / FIGURES / f"{name}.png", image)
    return folder / REPORT
