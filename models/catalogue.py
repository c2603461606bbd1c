"""The models that a problem file can name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from extremal.models.core.mission import Mission
from extremal.models.core.revision import REVISION
from extremal.models.inputs.table import Table

# Each module has a function read_mission(problem: Table) -> Mission, and is imported only when needed.
MODELS = {
    "transfer": "transfer.reading",
    "three-body": "three_body.model",
    "relative-motion": "relative.model",
    "fixed-axis": "relative.fixed_axis",
    "reorientation": "transfer.reorientation",
    "asteroid": "asteroid.model",
    "own": "user.model",
}


def problem_table(data: Mapping[str, Any], revision: int = REVISION) -> Table:
    """The top table of a problem, in the units that it asks for."""
    table = Table(data)
    table.text("name", "")
    return Table(
        data, canonical=table.choice("units", ("si", "canonical"), "si") == "canonical", revision=revision
    )


def mission_of(data: Mapping[str, Any], revision: int = REVISION) -> Mission:
    """The first leg of the problem in `data`. Raises `InputError` if the problem is not well stated."""
    problem = problem_table(data, revision)
    module = import_module(f"extremal.models.{MODELS[problem.choice('model', MODELS)]}")
    mission: Mission = module.read_mission(problem)
    return mission
