"""Text such as "22 mN" or "398600 km³/s²" to SI: one number and one unit, never arithmetic.

The usual units are tabulated here, because importing pint and building its registry costs more than
half a second. pint is asked only about a unit that the table lacks. Angle is a dimension of its own:
pint's radian has none, which would let 1 Hz pass for 1 rad/s.
"""

import math
import re
from functools import cache
from itertools import product
from typing import Any, NamedTuple

Dimension = tuple[int, ...]  # powers of length, time, mass and angle

STANDARD_GRAVITY = 9.80665  # m/s^2, exact (3rd CGPM, 1901)
ASTRONOMICAL_UNIT = 149_597_870_700.0  # m, exact (IAU 2012 Resolution B2)
DAY = 86_400.0  # s

MAX_TEXT_LENGTH = 200  # several times the longest honest value; keeps the patterns below quick
_MAX_FACTORS = 4  # "kg m^2/s^3" has three; each one multiplies the spellings tried for a suggestion


class Measure(NamedTuple):
    """What is known of one kind of quantity."""

    noun: str
    dimension: Dimension
    usual_unit: str
    largest: float  # SI; far beyond any mission, and far below what would overflow in the dynamics


KINDS: dict[str, Measure] = {
    "length": Measure("a length", (1, 0, 0, 0), "km", 1e18),
    "time": Measure("a time", (0, 1, 0, 0), "s", 1e13),
    "mass": Measure("a mass", (0, 0, 1, 0), "kg", 1e33),
    "speed": Measure("a speed", (1, -1, 0, 0), "km/s", 299_792_458.0),
    "acceleration": Measure("an acceleration", (1, -2, 0, 0), "m/s^2", 1e9),
    "force": Measure("a force", (1, -2, 1, 0), "N", 1e12),
    "power": Measure("a power", (2, -3, 1, 0), "W", 1e18),
    "angle": Measure("an angle", (0, 0, 0, 1), "deg", 1e7),
    "angular_rate": Measure("an angular rate", (0, -1, 0, 1), "rad/s", 1e6),
    "mu": Measure("a gravitational parameter", (3, -2, 0, 0), "km^3/s^2", 1e24),
    "area": Measure("an area", (2, 0, 0, 0), "m^2", 1e12),
    "density": Measure("a density", (-3, 0, 1, 0), "kg/m^3", 1e6),
    "specific_energy": Measure("a speed squared", (2, -2, 0, 0), "km^2/s^2", 1e17),
    "number": Measure("a plain number", (0, 0, 0, 0), "", 1e15),
}

_POUND = 0.45359237  # kg, exact (international yard and pound, 1959)
_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIX_WORDS = {"micro": 1e-6, "milli": 1e-3, "centi": 1e-2, "": 1.0, "kilo": 1e3}
# Symbols, words, SI value, kind. Symbols keep their case; words take any case and a plural.
_METRIC = (
    ("m", "meter metre", 1.0, "length"),
    ("s", "second sec", 1.0, "time"),
    ("g", "gram", 1e-3, "mass"),
    ("N", "newton", 1.0, "force"),
    ("W", "watt", 1.0, "power"),
    ("rad", "radian rad", 1.0, "angle"),
)
_OTHER = (
    ("au AU", "", ASTRONOMICAL_UNIT, "length"),
    ("ft", "foot feet", 0.3048, "length"),
    ("mi", "mile", 1609.344, "length"),
    ("nmi", "", 1852.0, "length"),
    ("", "minute min", 60.0, "time"),
    ("h", "hour hr", 3600.0, "time"),
    ("d", "day", DAY, "time"),
    ("", "week", 7 * DAY, "time"),
    ("y", "year yr", 365.25 * DAY, "time"),
    ("t", "tonne", 1e3, "mass"),
    ("lb lbs lbm", "pound", _POUND, "mass"),
    ("lbf", "", _POUND * STANDARD_GRAVITY, "force"),
    ("g0", "", STANDARD_GRAVITY, "acceleration"),
    ("°", "degree deg", math.pi / 180, "angle"),
    ("", "arcmin", math.pi / 10_800, "angle"),
    ("", "arcsec", math.pi / 648_000, "angle"),
    ("", "revolution rev turn", math.tau, "angle"),
    ("rpm RPM", "", math.tau / 60, "angular_rate"),
)
_AMBIGUOUS = {
    "nm": "nanometres or nautical miles; write m or nmi",
    "ton": "a metric, short or long ton; write t or kg",
    "tons": "metric, short or long tons; write t or kg",
    "month": "28 to 31 days; write d",
    "months": "28 to 31 days each; write d",
}

_Unit = tuple[float, Dimension]
_SYMBOLS: dict[str, _Unit] = {
    prefix + symbol: (scale * value, KINDS[kind].dimension)
    for symbol, _, value, kind in _METRIC
    for prefix, scale in _PREFIXES.items()
} | {
    symbol: (value, KINDS[kind].dimension) for symbols, _, value, kind in _OTHER for symbol in symbols.split()
}
_WORDS: dict[str, _Unit] = {
    prefix + word + plural: (scale * value, KINDS[kind].dimension)
    for rows, prefixes in ((_METRIC, _PREFIX_WORDS), (_OTHER, {"": 1.0}))
    for _, words, value, kind in rows
    for word, plural, (prefix, scale) in product(words.split(), ("", "s"), prefixes.items())
}

# Minus signs and dashes, Greek mu, look-alikes of the degree sign, product dots, invisible characters.
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\u2010\u2011\u03bc\u00ba\u02da\u00b7\u22c5\u2215", "----µ°°**/", "\u200b\u200e\u200f\ufeff"
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<digits>[0-9]{1,3}(?:[ '][0-9]{3})+(?![0-9])(?:[.,][0-9]*)?|[.,]?[0-9][0-9_.,]*)"
    r"(?P<exponent>[eE][+-]?[0-9]+)?"
)
_FACTOR = re.compile(r" ?(?P<join>[*/.]?) ?(?P<name>g0|°|[^\W\d]+)(?:(?: ?\^ ?)?(?P<power>[+-]?[1-9]))?")


def split_value(text: str) -> tuple[float, str]:
    """The number and the unit's text, which may be empty. Raises ValueError with the cause."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(f"a value may have at most {MAX_TEXT_LENGTH} characters")
    plain = " ".join(text.translate(_TYPOGRAPHY).split())
    match = _NUMBER.match(plain)
    if match is None:
        raise ValueError(f'"{plain}" does not start with a finite number')
    digits = _without_separators(match["digits"])
    try:
        number = float(match["sign"] + digits + (match["exponent"] or ""))
    except ValueError:
        raise ValueError(f'"{match[0]}" is not a number; use one decimal point and no separators') from None
    return number, plain[match.end() :].strip()


def _without_separators(digits: str) -> str:
    digits = digits.replace(" ", "").replace("'", "")
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        raise ValueError(
            f'"{digits}" is ambiguous: the comma may be a decimal mark or a thousands separator; '
            f"write {digits.replace(',', '.')} or {digits.replace(',', '')}"
        )
    if re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?", digits):
        return digits.replace(",", "")
    if re.fullmatch(r"([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+),[0-9]+", digits):
        return digits.replace(".", "").replace(",", ".")
    return digits


def unit_value(unit: str, kind: str) -> float:
    """The SI value of one `unit`, which must measure `kind`. Raises ValueError with the cause."""
    wanted = KINDS[kind]
    if kind == "angular_rate" and re.fullmatch(r"(?i)1? ?/ ?\w+|[a-z]+(\^?-1|⁻¹)|hz|hertz", unit):
        raise ValueError(f'"{unit}" does not say whether it counts radians or turns; write rad/s or rev/s')
    factors = _factors(unit)
    for name, _ in factors:
        if name in _AMBIGUOUS:
            raise ValueError(f'"{name}" is ambiguous: it may mean {_AMBIGUOUS[name]}')
    found = _combine(factors, [_tabulated(name) for name, _ in factors])
    if found is None:
        if spellings := _respellings(unit, factors, wanted.dimension):
            raise ValueError(f'unknown unit "{unit}"; units keep their case: did you mean {spellings}?')
        found = _combine(factors, [_tabulated(name) or _from_pint(name) for name, _ in factors])
    if found is None:
        raise ValueError(f'unknown unit "{unit}"; {wanted.noun} takes a unit such as {wanted.usual_unit}')
    if found[1] != wanted.dimension:
        other = next((m.noun for m in KINDS.values() if m.dimension == found[1]), None)
        measures = f"measures {other}, not" if other else "does not measure"
        advice = "lbf" if kind == "force" and unit.startswith(("lb", "pound")) else wanted.usual_unit
        raise ValueError(f'"{unit}" {measures} {wanted.noun}; use a unit such as {advice}')
    return found[0]


def _factors(unit: str) -> list[tuple[str, int]]:
    """Names and powers: "km3/s2" gives (km, 3) and (s, -2)."""
    text = re.sub(f"[{_RAISED}]+", lambda raised: "^" + raised[0].translate(_LOWERED), unit)
    text = re.sub(r"\^[({]([+-]?[0-9])[)}]", r"^\1", text.replace("**", "^").replace(" per ", "/"))
    factors: list[tuple[str, int]] = []
    position = 0
    while position < len(text):
        match = _FACTOR.match(text, position)
        if match is None or (match["join"] and not factors) or len(factors) == _MAX_FACTORS:
            raise ValueError(
                f'"{unit}" is not a unit; a value is one number and one unit, with no arithmetic'
            )
        factors.append((match["name"], int(match["power"] or 1) * (-1 if match["join"] == "/" else 1)))
        position = match.end()
    return factors


def _tabulated(name: str) -> _Unit | None:
    return _SYMBOLS.get(name) or _WORDS.get(name.lower())


def _combine(factors: list[tuple[str, int]], units: list[_Unit | None]) -> _Unit | None:
    value, dimension = 1.0, KINDS["number"].dimension
    for (_, power), unit in zip(factors, units, strict=True):
        if unit is None:
            return None
        value *= unit[0] ** power
        dimension = tuple(total + power * own for total, own in zip(dimension, unit[1], strict=True))
    return value, dimension


def _respellings(unit: str, factors: list[tuple[str, int]], dimension: Dimension) -> str:
    """The units of the right dimension that differ from `unit` only in letter case."""
    choices = [
        [name] if _tabulated(name) else [symbol for symbol in _SYMBOLS if symbol.lower() == name.lower()]
        for name, _ in factors
    ]
    spellings = []
    for names in product(*choices):
        found = _combine(factors, [_tabulated(name) for name in names])
        if found and found[1] == dimension:
            spelling = unit
            for (typed, _), name in zip(factors, names, strict=True):
                spelling = re.sub(rf"(?<![A-Za-z]){re.escape(typed)}(?![A-Za-z])", name, spelling)
            spellings.append(f'"{spelling}"')
    return " or ".join(spellings)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _from_pint(name: str) -> _Unit | None:
    import pint

    try:
        registry = _registry()
        value, root = registry.get_root_units(registry.get_name(name))
        powers = dict(registry.Quantity(1, root).unit_items())
    except (pint.PintError, ValueError):
        return None
    dimension = tuple(powers.pop(base, 0) for base in ("meter", "second", "gram", "radian"))
    # pint also knows constants (pi, percent); as factors they would be arithmetic.
    if powers or not any(dimension) or not 1e-30 < value < 1e34:
        return None
    return float(value) * 1e-3 ** dimension[2], dimension
