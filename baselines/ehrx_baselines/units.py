"""Physical quantities as text. pint reads them, and is loaded only when there is one to read."""

import functools
import re
from decimal import ROUND_HALF_EVEN, Context, Decimal
from typing import Any

_KINDS = {  # SI unit: what it measures, and an example
    "s": ("a time", "100 ms"),
    "J": ("an energy", "20 uJ"),
    "W": ("a power", "10 uW"),
    "F": ("a capacitance", "470 uF"),
    "V": ("a voltage", "3.3 V"),
    "A/F": ("a current for each farad", "2 uA/F"),
}
_HINTS = {
    "harvester": ", without the unit of the readings",
    "leakage": ', or divide a datasheet\'s current by its capacitance, as in "5 uA / 1 F"',
}
_PREFIXES = dict(zip(range(-12, 7, 3), ["p", "n", "u", "m", "", "k", "M"], strict=True))
_TIMES = {"s": 1, "min": 60, "h": 3600, "days": 86_400}
_LONGEST = 200
_RANGE = (1e-18, 1e9)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"[A-Za-zµμΩΩ_]+"
_PREFIX = "[pnuµμmk]?"
_TWO_VALUES = "may list two values; give one, with a decimal point"
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_BARE = rf"(?:{_NUMBER}(?: ?(?:percent|ppm))?(?= ?(?:$|[-+*/×·()]))|\( ?\+?{_NUMBER} ?\))"  # without a unit
_MISREAD = {  # pint would drop these marks, or take them for arithmetic
    r",": "has a comma; write a decimal point, and no mark between thousands",
    r"%": 'has a per cent sign; leave a tolerance out, and write an efficiency as in "/ 0.85"',
    r"±|\+ ?/? ?-|- ?/? ?[-+]|\+ ?\+|\w [-+][\d.]|[\w)] ?\( ?[-+]|(?<!\d[eE])(?<=[^\W\d])-[\d.]": (
        "has a tolerance or a range; give the one value to use, or put a space on both sides of a + or -"
    ),
    rf"[^A-Za-z0-9µμΩΩ_{_RAISED} .+\-*/^()·×⁻]": (
        "has a sign that is no part of a quantity; use numbers, units and + - * / ^ ( )"
    ),
    r"(?<![A-Za-z])dB": "is in decibels, which are not read; convert it, as 0 dBm is 1 mW",
    r"\d\.? \.?\d|\.\d*\.|(?<![\d._eE+-])0\d|\d·(?!10[\^⁻])\d": (
        "has a number in pieces; write it as in 1000 or 4.7"
    ),
    rf"(?:[^\W\d] |[\w)] ?(?=\()|\) ?)(?<!per ){_BARE}|\(\d+\) ?\d|(?:\d(?<!\b10)|\.)[{_RAISED}⁻]": (
        "has a footnote's mark or a number that stands alone; leave it out, or write * or ^ before it"
    ),
    r"[A-Za-z] min\b": 'has "min" after a unit, which would be read as a minute; leave it out',
    rf"(?<![\d.^])(?!1/\d+(?![\d./])){_NUMBER}/{_NUMBER}\)? ?{_UNIT}": _TWO_VALUES,
    rf"\d ?{_PREFIX}({_UNIT}) ?/ ?{_NUMBER} ?{_PREFIX}\1\b": _TWO_VALUES,
    r"(?<![A-Za-z])M[FsVAWJ]\b": "has an M, which is mega; write m for milli, or u for micro",
}
# pint reads "20 uJ / 2 s" as (20 uJ / 2) s. A divisor keeps its unit, except in a fraction: "1/2 s".
_DIVISOR = re.compile(
    rf"((?:[A-Za-zΩΩ){_RAISED}]|\^-?\d) ?/ ?)({_NUMBER} ?(?![eE]\d){_UNIT}(?:\^-?\d+|[{_RAISED}⁻]+)?)"
)


def read(name: str, text: Any, unit: str) -> float:
    """The value in the SI `unit` of a quantity such as "4.6 mA * 3 V * 4.3 ms". It is at least 0."""
    kind, example = _KINDS[unit]
    wanted = f'give {kind} such as "{example}"{_HINTS.get(name.strip("-"), "")}'
    if isinstance(text, bool) or not isinstance(text, str | int | float) or len(str(text)) > _LONGEST:
        raise ValueError(f"{name} must be one quantity of at most {_LONGEST} characters; {wanted}")
    given, words = f"{name} = {text!r}", " ".join(str(text).split())
    for pattern, fault in _MISREAD.items():
        if re.search(pattern, words):
            raise ValueError(f"{given} {fault}")
    if not re.search(r"\d", words):
        raise ValueError(f"{given} has no number; {wanted}")
    registry = _registry()
    try:
        quantity = registry.Quantity(registry.parse_expression(_DIVISOR.sub(r"\1(\2)", words)))
        # To pint a bit, a cycle or a radian has no dimension, so only the root units show one that is left.
        same = quantity.to_root_units().units == registry.get_root_units(unit)[1]
        value = float(quantity.m_as(unit)) if same else None
    except ArithmeticError:
        raise ValueError(f"{given} has no finite value; {wanted}") from None
    except Exception as error:  # pint's parser raises many kinds, AssertionError among them
        unknown = getattr(error, "unit_names", None)
        fault = f"has the unknown unit {unknown[0]!r}" if unknown else "cannot be read as a quantity"
        raise ValueError(f"{given} {fault}; {wanted}") from None
    if value is None:
        if unit in ("W", "J") and (quantity * registry.volt).check(unit):
            raise ValueError(f'{given} lacks its voltage; write it as in "{words} * 3 V"')
        found = next((kind for of, (kind, _) in _KINDS.items() if of != unit and quantity.check(of)), None)
        fault = f"is {found}" if found else f"is in {quantity.units}"
        raise ValueError(f"{given} {'has no unit' if quantity.dimensionless else fault}; {wanted}")
    if value and not _RANGE[0] <= value <= _RANGE[1]:
        raise ValueError(f"{given} must be 0, or from {_RANGE[0]:g} to {_RANGE[1]:g} {unit}")
    return abs(value)


def written(value: float, unit: str, digits: int = 4, rounding: str = ROUND_HALF_EVEN) -> str:
    """As in "470 uF", which `read` takes back. `rounding` is a mode of the decimal module."""
    if unit == "s" and value >= 120:
        length, name = time_unit(value / 2)
        return f"{rounded(value / length, digits, rounding).normalize():f} {name}"
    number = rounded(value, digits, rounding)
    power = min(max(3 * (number.adjusted() // 3), -12), 6) if value else 0
    return f"{number.scaleb(-power).normalize():f} {_PREFIXES[power]}{unit}"


def time_unit(seconds: float) -> tuple[int, str]:
    """The length and the name of the longest unit, from the second up, that is no longer."""
    return max(((length, name) for name, length in _TIMES.items() if length <= seconds), default=(1, "s"))


def rounded(value: float, digits: int, rounding: str) -> Decimal:
    """To so many significant digits, whatever the last bits of `value` say."""
    return Context(digits, rounding).create_decimal(f"{value:.13g}")


@functools.cache
def _registry() -> Any:
    import pint

    # With Python's integers a tower of powers would run for ever. A Decimal overflows at once.
    return pint.UnitRegistry(non_int_type=Decimal)
