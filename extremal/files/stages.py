"""The stages of each leg as named arrays, for the file stages.npz. Values are in the model's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np

from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array
from extremal.models.core.mayer import Form, Smoothing
from extremal.models.core.mission import Mission
from extremal.models.core.revision import REVISION
from extremal.models.core.trajectory import Tabulated
from extremal.results.candidate import Leg
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Averaged, Collocated


def pack(legs: Sequence[Leg]) -> dict[str, Array]:
    arrays: dict[str, object] = {"revision": legs[0].mission.revision}
    for number, leg in enumerate(legs):
        if direct := leg.direct:
            names = ("breaks", "span", "states", "costates", "controls", "smoothing", "rounding")
            values = (
                direct.mesh.breaks,
                direct.span,
                direct.states,
                direct.costates,
                direct.controls,
                astuple(direct.smoothing),
                direct.rounding,
            )
            arrays |= {f"leg{number}.direct.{name}": value for name, value in zip(names, values, strict=True)}
        if extremal := leg.extremal:
            arrays |= {
                f"leg{number}.indirect.{name}": getattr(extremal, name)
                for name in ("knots", "nodes", "scale", "centred")
            }
            arrays[f"leg{number}.indirect.smoothing"] = astuple(extremal.smoothing)
        if flight := leg.flight:
            arrays |= {
                f"leg{number}.flight.{name}": getattr(flight, name)
                for name in ("knots", "states", "controls")
            }
    return {name: np.asarray(value, dtype=float) for name, value in arrays.items()}


def revision_of(arrays: Mapping[str, Array]) -> int:
    """The revision of the equations that the stages obey."""
    revision = int(arrays.get("revision", 0))
    _require(0 <= revision <= REVISION)
    return revision


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("its arrays do not fit the problem")


def _leg(mission: Mission, arrays: Mapping[str, Array]) -> Leg:
    form, direct, extremal, flight = mission.form, None, None, None
    if "direct.states" in arrays:
        states, costates, controls = (arrays[f"direct.{name}"] for name in ("states", "costates", "controls"))
        mesh = Mesh(arrays["direct.breaks"], states.shape[1] - 1)
        _require(states.shape == costates.shape == (len(mesh), mesh.degree + 1, form.size))
        _require(controls.shape == (len(mesh), mesh.degree, controls.shape[2], form.u.numel()))
        kind = Averaged if controls.shape[2] > 1 else Collocated
        smoothing = Smoothing(*arrays["direct.smoothing"].tolist())
        direct = kind(
            form,
            mesh,
            float(arrays["direct.span"]),
            states,
            costates,
            controls,
            smoothing,
            rounding=float(arrays["direct.rounding"]),
        )
    if "indirect.nodes" in arrays:
        knots, nodes, scale = (arrays[f"indirect.{name}"] for name in ("knots", "nodes", "scale"))
        _require(nodes.shape == (len(knots) - 1, 2 * form.size) and scale.shape == (2 * form.size,))
        _require(np.all(np.diff(knots) > 0) and np.isfinite(knots).all())
        smoothing = Smoothing(*arrays["indirect.smoothing"].tolist())
        flow = Flow(Form(mission.statement, walled=True) if smoothing.wall else form)
        extremal = Extremal(flow, knots, nodes, scale, smoothing, bool(arrays.get("indirect.centred", 0)))
    if "flight.states" in arrays:
        flight = Tabulated(arrays["flight.knots"], arrays["flight.states"], arrays["flight.controls"], form)
        _require(flight.states.shape == (len(flight.knots), form.size))
    _require(direct or extremal or flight)
    return Leg(mission, direct, extremal, flight)


def unpack(first: Mission, arrays: Mapping[str, Array]) -> tuple[Leg, ...]:
    """The legs, without their checks. Raises `ValueError` or `LookupError` if the arrays do not fit."""
    legs: list[Leg] = []
    while True:
        prefix = f"leg{len(legs)}."
        own = {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}
        if not own:
            return tuple(legs)
        mission = first
        if legs:
            then = legs[-1].mission.then
            _require(then)
            assert then is not None
            mission = then(legs[-1].path)
        legs.append(_leg(mission, own))
