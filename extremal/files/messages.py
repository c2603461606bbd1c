"""TLE, OMM and OPM files as catalogues serve them and people save them, put into the problem itself."""

import csv
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from extremal.files.text import decode, read_bytes
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table

# Meant to hold a whole catalogue of active satellites.
MAX_MESSAGE_BYTES = 32 << 20
_NAMES = ("norad_cat_id", "object_id", "object_name")
_FRAME = (*_NAMES, "epoch", "center_name", "ref_frame", "ref_frame_epoch", "time_system")
_KEPT = {
    "omm": (
        *(*_FRAME, "mean_element_theory", "ephemeris_type", "mean_motion", "eccentricity", "inclination"),
        *("ra_of_asc_node", "arg_of_pericenter", "mean_anomaly", "bstar"),
    ),
    "opm": (*_FRAME, "x", "y", "z", "x_dot", "y_dot", "z_dot", "man_epoch_ignition"),
}
_UNITS = dict.fromkeys("xyz", "km") | dict.fromkeys(("x_dot", "y_dot", "z_dot"), "km/s")
_UNITS |= dict.fromkeys(("inclination", "ra_of_asc_node", "arg_of_pericenter", "mean_anomaly"), "deg")
_UNITS["mean_motion"] = "rev/day"

Record = dict[str, Any]


def _bare(name: str, value: str, unit: str | None) -> str:
    if unit and unit.strip().lower() != _UNITS.get(name, unit.strip().lower()):
        raise ValueError(f"gives {name.upper()} in {unit[:20]}, where the standard has {_UNITS[name]}")
    return value


def _from_xml(text: str) -> Iterator[Record]:
    if re.search("<!(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise ValueError("has a DOCTYPE or defines entities, which are not expanded; remove that part")
    for segment in ElementTree.fromstring(text).iterfind(".//{*}segment"):
        leaves = ((leaf.tag.rpartition("}")[2].lower(), leaf) for leaf in segment.iter() if not len(leaf))
        yield {name: _bare(name, leaf.text or "", leaf.get("units")) for name, leaf in leaves}


def _from_keywords(text: str) -> Iterator[Record]:
    for message in re.split(r"(?im)^(?=[ \t]*CCSDS_O[MP]M_VERS)", text):
        lines = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=([^\[\n]*)(?:\[([^\]\n]*)\])?", message)
        if lines:
            # A covariance or a manoeuvre comes later, and may use a key again.
            yield {name.lower(): _bare(name.lower(), value, unit) for name, value, unit in reversed(lines)}


def _from_tle(text: str) -> Iterator[Record]:
    lines = ["", *filter(None, map(str.strip, text.splitlines()))]
    for name, first, second in zip(lines, lines[1:], lines[2:], strict=False):
        if first.startswith("1 ") and second.startswith("2 "):
            named = "" if name.startswith("2 ") else name.removeprefix("0 ")
            yield {"tle": [first, second], "norad_cat_id": first[2:7], "object_name": named}


def _records(text: str) -> list[Any]:
    text = re.sub(r"(?i)^sep=.\n", "", text.replace("\u00a0", " ").strip())
    if text.startswith("<"):
        return list(_from_xml(text))
    if text.startswith(("{", "[")):
        return loaded if isinstance(loaded := json.loads(text), list) else [loaded]
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and not line.startswith("#")]
    if lines and "MEAN_MOTION" in lines[0].upper() and "=" not in lines[0]:
        return list(csv.DictReader(lines, delimiter=max(",;\t|", key=lines[0].count), skipinitialspace=True))
    return list(_from_tle(text)) or list(_from_keywords(text))


def _tidy(record: Any) -> Record:
    """With keys in lower case, and no blank field."""
    if not isinstance(record, dict):
        raise ValueError("is JSON, but not an OMM or a list of them")
    items = ((str(k).strip().lower(), v.strip() if isinstance(v, str) else v) for k, v in record.items())
    return {key: value for key, value in items if value not in ("", None)}


def _chosen(records: list[Record], end: Table) -> Record:
    def plain(name: object) -> str:
        return " ".join(str(name).upper().split()).lstrip("0")

    if not records:
        raise end.error("file", "holds no TLE, OMM or OPM, and is no SPK file")
    if end.has("id"):
        records = [r for r in records if plain(end.raw("id")) in (plain(r.get(key, "?")) for key in _NAMES)]
        if not records:
            raise end.error("id", "is not the catalogue number, designator or name of anything in the file")
    if len(records) > 1:
        advice = "keep one of them in the file" if end.has("id") else "give a catalogue number or a name"
        raise end.error("id", f"the file has {len(records):,} element sets to choose from; {advice}")
    return records[0]


def _is_spk(path: str) -> bool:
    with suppress(OSError, ValueError), open(path, "rb") as file:
        return file.read(8).startswith((b"DAF/SPK", b"NAIF/DAF"))
    return False


def _message(problem: Table, end: Table, folder: str) -> Record:
    """The key and the value that stand for the end's `file` and `id`."""
    path = os.path.join(folder, os.path.expanduser(name := end.text("file")))
    if _is_spk(path):
        from extremal.files.spk import read_spk

        return {
            "ephemeris": read_spk(problem, end, path),
            "name": end.text("name", str(end.raw("id") or end.path)),
        }
    try:
        raw = read_bytes(path, name, MAX_MESSAGE_BYTES)
        records = [*map(_tidy, _records(decode(raw, name)[0]))]
    except FileNotFoundError:
        raise end.error("file", f'there is no "{name[:200]}" in {folder or "the working folder"}') from None
    except InputError as error:
        raise end.error("file", f"{error.key} {error.cause}") from None
    except (ElementTree.ParseError, json.JSONDecodeError, csv.Error, RecursionError) as error:
        raise end.error("file", f"{name} is damaged or cut short: {error}") from None
    except ValueError as error:
        raise end.error("file", f"{name} {error}") from None
    record = _chosen(records, end)
    if "tle" in record:
        return {"tle": record["tle"]}
    kind = "opm" if "x_dot" in record else "omm"
    if kind == "omm" and "mean_motion" not in record:
        raise end.error("file", f"{name} has neither an OMM's MEAN_MOTION nor an OPM's X_DOT")
    return {kind: {key: record[key] for key in _KEPT[kind] if key in record}}


def embed_messages(data: dict[str, Any], folder: str) -> None:
    """Put what each end's `file` holds in its place. `epoch` is by default that of the start's message."""
    if str(data.get("model")).strip().lower() != "transfer":
        return
    vias = data["via"] if isinstance(data.get("via"), list) else [data.get("via")]
    ends = {"start": data.get("start"), "target": data.get("target")} | {
        f"via[{n}]": via for n, via in enumerate(vias)
    }
    for which, end in ends.items():
        if isinstance(end, dict) and "file" in end:
            message = _message(Table(data), table := Table(end, which), folder)
            for key in filter(table.has, ("tle", "ephemeris", *_KEPT)):
                raise table.error("file", f"conflicts with {key}; keep one")
            del end["file"]
            end.pop("id", None)
            end |= message
        if (
            which == "start"
            and isinstance(end, dict)
            and "epoch" not in data
            and end.keys() & {"tle", *_KEPT}
        ):
            from extremal.models.astro.ends.messages import own_epoch

            data["epoch"] = own_epoch(Table(end, which))
