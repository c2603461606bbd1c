"""The units in which figures show SI values: each a name and its size."""

from extremal.models.inputs.units import ASTRONOMICAL_UNIT, DAY


def time_unit(seconds: float) -> tuple[str, float]:
    choices = (("d", DAY), ("h", 3600.0), ("min", 60.0))
    return next((unit for unit in choices if seconds >= 3 * unit[1]), ("s", 1.0))


def length_unit(metres: float) -> tuple[str, float]:
    if metres >= 0.1 * ASTRONOMICAL_UNIT:
        return "au", ASTRONOMICAL_UNIT
    return ("1000 km", 1e6) if metres >= 2e7 else ("km", 1e3) if metres >= 5e3 else ("m", 1.0)
