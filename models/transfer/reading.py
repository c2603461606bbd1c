"""The mission of a transfer's problem file, in the variables that suit its thrust."""

import numpy as np

from extremal.models.core.mission import Mission
from extremal.models.inputs.table import Table
from extremal.models.transfer.cartesian import cartesian_mission
from extremal.models.transfer.equinoctial import transfer_mission
from extremal.models.transfer.guess.cartesian import Starts, course_of
from extremal.models.transfer.guess.route import destination
from extremal.models.transfer.planets.itinerary import is_by_date, read_itinerary
from extremal.models.transfer.planets.mission import interplanetary_mission
from extremal.models.transfer.request import Request, read_request


def _outruns_gravity(request: Request) -> bool:
    """Whether the thrust exceeds gravity somewhere on the start's orbit or the target's."""
    highest = max(p / (1 - np.hypot(f, g)) for p, f, g, *_ in (request.start, destination(request)))
    return bool(request.craft.acceleration / request.units.acceleration > highest**-2)


def read_mission(problem: Table) -> Mission:
    """With such thrust the quickest way may stop or reverse the orbit, which no elements can follow."""
    if is_by_date(problem):
        return interplanetary_mission(read_itinerary(problem))
    request = read_request(problem)
    mission = transfer_mission(request)
    special = (
        request.departure
        or request.arrival
        or request.is_open
        or request.craft.scheduled
        or request.craft.thruster
    )
    plain = not (special or request.forces or request.eclipse or mission.obstacle)
    if plain and request.goal.minimize == "time" and _outruns_gravity(request):
        starts = Starts(course_of(request))
        return mission if starts.suit_elements else cartesian_mission(starts, advice=mission.advice)
    return mission
