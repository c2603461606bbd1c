"""Every shipped case, through the command, against the ranges of studies/expected.toml."""

import json
import subprocess
import sys
import tomllib
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

RUNS = tomllib.loads((Path(__file__).resolve().parents[2] / "studies" / "expected.toml").read_text())
# One of each kind, with shadows and with switches among them.
QUICK = {
    *(
        "gto-geo-eclipse",
        "leo-heo-propellant",
        "earth-mars",
        "guide-q-law",
        "relative-1",
        "fixed-axis-vertical",
    ),
    *(
        "reorientation-small",
        "eros-3mN",
        "operator-drag",
        "classic-goddard",
        "planets-mars-by-date",
        "tops-cr3bp-P12",
    ),
}


def test_the_quick_cases_exist():
    assert RUNS.keys() >= QUICK


def number(value):
    return float(value[:-2]) * {"d": 86400, "h": 3600}[value[-1]] if isinstance(value, str) else value


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in RUNS])
def test_case(name, tmp_path):
    run = dict(RUNS[name])
    verb, *options = run.pop("command", ["solve"])
    words = [verb, run.pop("case", name), *options, "--out", tmp_path, "--json"]
    result = json.loads(subprocess.check_output([sys.executable, "-m", "extremal", *words]))
    assert result["status"] == run.pop("status", "verified")
    if best := run.pop("best", None):
        assert (result["indirect"] or result["direct"])["cost"] <= best * (1 + 1e-6 + (result["gap"] or 0))
    for key, (low, high) in run.items():
        assert number(low) <= reduce(getitem, key.split("."), result) <= number(high), key
    subprocess.run([sys.executable, "-m", "extremal", "verify", tmp_path], check=True)
