"""A summary as HTML tables, for a notebook and for the report. Every text is escaped here."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from extremal.files.problem import leaves
from extremal.results.text import check_table, figure_table

_COLOURS = {"verified": "#00794f", "reached": "#00794f", "direct-only": "#9a6700"}
_ALARM = "#c62828"
_LONGEST_LIST = 12


def text_html(text: object) -> str:
    """Any text as it reads, with control characters made spaces."""
    return escape("".join(c if c.isprintable() or c == "\n" else " " for c in str(text)))


def table_html(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""

    def line(tag: str, cells: Sequence[str]) -> str:
        alarm = f' style="color:{_ALARM};font-weight:bold"' if cells[-1] == "FAILED" else ""
        inner = "".join(f'<{tag} style="text-align:left">{text_html(cell)}</{tag}>' for cell in cells)
        return f"<tr{alarm}>{inner}</tr>"

    if len(rows) < 2:
        return ""
    body = "\n".join(line("td", cells) for cells in rows[1:])
    return f"<table><thead>{line('th', rows[0])}</thead><tbody>\n{body}\n</tbody></table>"


def status_html(summary: Mapping[str, Any]) -> str:
    colour = _COLOURS.get(str(summary["status"]), _ALARM)
    status = f'<strong style="color:{colour}">{text_html(summary["status"])}</strong>'
    style = f"border-left:4px solid {colour};padding-left:.7em"
    warnings = "".join(f"<br><strong>Warning:</strong> {text_html(w)}" for w in summary.get("warnings", ()))
    return f'<p style="{style}">{status}: {text_html(summary["message"])}{warnings}</p>'


def cell_text(value: Any) -> str:
    if isinstance(value, list):
        more = f", and {len(value) - _LONGEST_LIST} more" if len(value) > _LONGEST_LIST else ""
        return f"[{', '.join(map(cell_text, value[:_LONGEST_LIST]))}{more}]"
    if isinstance(value, Mapping):
        return f"({', '.join(f'{key} {cell_text(item)}' for key, item in value.items())})"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else f"{value:.9g}" if isinstance(value, float) else str(value)


def key_rows(table: Mapping[str, Any]) -> list[list[str]]:
    """A row for each value, under its dotted key."""
    return [[key, cell_text(value)] for key, value in leaves(table)]


def summary_html(summary: Mapping[str, Any]) -> str:
    """The name, the status, the figures and the checks."""
    name = f"<p><strong>{text_html(summary['name'])}</strong></p>" if summary["name"] else ""
    tables = table_html(figure_table(summary)) + table_html(check_table(summary))
    # These classes tell a notebook's MathJax to leave dollar signs in a user's text alone.
    return f'<div class="tex2jax_ignore mathjax_ignore">{name}{status_html(summary)}{tables}</div>'
