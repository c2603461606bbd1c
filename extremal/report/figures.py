"""Which figures a result gets."""

import warnings

import numpy as np
from matplotlib.figure import Figure

from extremal.models.core.errors import Failure
from extremal.report.arcs import limits_plate, shade
from extremal.report.comparison import comparison_plates
from extremal.report.drawing import settle, styled
from extremal.report.histories import (
    elements_plate,
    power_plate,
    steering_plate,
    throttle_plate,
    variables_plate,
)
from extremal.report.landmarks import landmarks_near, system_plate
from extremal.report.manoeuvre.burns import burns_html, burns_plate
from extremal.report.manoeuvre.motion import geostationary_plate, relative_plate
from extremal.report.manoeuvre.reference import coast_of, small_request, target_of
from extremal.report.path import path_plate
from extremal.report.scene import Plate, Scene
from extremal.report.turnable import turnable_html
from extremal.results.record import Record


def _of_a_small_manoeuvre(scene: Scene) -> dict[str, Plate | None]:
    if (request := small_request(scene)) is None:
        return {}
    target = target_of(scene, request)
    coast = coast_of(scene, request)
    reference = target or coast
    return {
        "burns": burns_plate(scene),
        "geostationary": geostationary_plate(scene, request, coast),
        "relative": relative_plate(scene, reference, target is not None) if reference else None,
    }


def _drawn(scene: Scene) -> dict[str, Plate | None]:
    drawn = _of_a_small_manoeuvre(scene)
    if not scene.own:
        drawn["path"] = path_plate(scene, landmarks_near(scene))
        drawn["system"] = system_plate(scene) if scene.synodic else None
        if scene.mission.view.inertial:
            drawn["elements"] = elements_plate(scene)
        drawn["variables"] = variables_plate(scene)
        drawn["steering"] = steering_plate(scene)
        drawn["power"] = power_plate(scene)
    drawn["throttle"] = throttle_plate(scene)
    drawn |= {"limits": limits_plate(scene), **dict(comparison_plates(scene))}
    shade(scene, (plate.figure for plate in drawn.values() if plate))
    return drawn


def plates(result: Record) -> dict[str, Plate]:
    """The figures with their words, in order; none unless there is a path of some length."""
    if not (result._legs and result.duration):
        return {}
    # The path of a failed solve may hold anything, and what is not finite is left as a gap.
    with styled(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            drawn = {name: plate for name, plate in _drawn(Scene(result)).items() if plate}
        except Failure:
            return {}
        for plate in drawn.values():
            settle(plate.figure)
    return drawn


def burn_list(result: Record) -> str:
    """As HTML, for a small manoeuvre."""
    if result.status == "failed" or not (result._legs and result.duration):
        return ""
    scene = Scene(result)
    return burns_html(scene, request.epoch) if (request := small_request(scene)) else ""


def turnable(result: Record) -> str:
    """For a solution that passes other bodies."""
    if result.status == "failed" or not (result._legs and result.duration):
        return ""
    scene = Scene(result)
    return turnable_html(scene, landmarks) if (landmarks := landmarks_near(scene)) else ""


def figures(result: Record) -> dict[str, Figure]:
    return {name: plate.figure for name, plate in plates(result).items()}
