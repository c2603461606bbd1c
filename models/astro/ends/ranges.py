"""The values of a target that are given as pairs."""

import math
from collections.abc import Mapping

from extremal.models.astro.bodies import Body
from extremal.models.astro.elements import true_anomaly_of
from extremal.models.astro.ends.orbit_input import ELEMENT_KINDS, ENERGY_KEYS, read_target
from extremal.models.inputs.table import Table

# The least and the greatest of a field of `Target`, or of `longitude`. Every kind of size is under c3.
Ranges = Mapping[str, tuple[float, float]]

PERIODIC = ("raan", "argp", "true_anomaly", "true_longitude", "longitude")
_RADII = {"p": "p", "periapsis_altitude": "periapsis", "apoapsis_altitude": "apoapsis"}


def _value(table: Table, key: str, body: Body) -> tuple[str, float]:
    """The name and value of one end of a range, which `table` holds alone."""
    if key in ("c3", "e") and (value := table.quantity(key, ELEMENT_KINDS[key])) >= 0:
        return key, value
    if key in (*PERIODIC, "mean_anomaly"):
        return key, table.quantity(key, "angle")
    target = read_target(table, body)
    if key in ENERGY_KEYS:
        return "c3", -body.mu / (target.a or math.nan)
    return (name := _RADII.get(key, key)), getattr(target, name)


def read_ranges(table: Table, body: Body) -> tuple[Table, Ranges]:
    """The table without its pairs, and those. An angle's range runs eastwards from its first value."""
    ranges: dict[str, tuple[float, float]] = {}
    keys = list(filter(table.is_list, (*ELEMENT_KINDS, "longitude")))
    rest = table.without(*keys)
    for key in keys:
        first, last = table.pair(key)
        (name, low), (_, high) = _value(first, key, body), _value(last, key, body)
        if name in (*PERIODIC, "mean_anomaly"):
            high += math.tau * (high < low)
            if high - low >= math.tau:
                raise table.error(key, "spans a whole turn; leave it out")
        low, high = (high, low) if key == "mean_motion" else (low, high)
        if low > high:
            raise table.error(key, "the first value of a range must not exceed the second")
        rivals = [other for other in ENERGY_KEYS if other != key and table.has(other) and name == "c3"]
        if rivals or table.has("position"):
            raise table.error(key, f"conflicts with {[*rivals, 'position'][0]}; keep one")
        if name == "mean_anomaly":
            if not rest.number("e", 1.0) < 1:
                raise table.error(key, "as a range needs one value of e, below 1; or give true_anomaly")
            name, low, high = "true_anomaly", *(true_anomaly_of(m, rest.number("e")) for m in (low, high))
        if low == high:
            rest = rest.adding(key, first.raw(key))
        else:
            ranges[name] = low, high
    if "altitude" in keys and not any(map(table.has, "efg")):
        rest = rest.adding("e", 0.0)
    return rest, ranges
