"""JSON values as JSON Schema sees them: their types, their equality and exact arithmetic."""

from collections.abc import Callable
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Any

# A context of our own, since the thread's may have been set to round.
EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)
CHARACTERS_PER_STEP = 64

_TYPES = {
    type(None): "null",
    bool: "boolean",
    Decimal: "number",
    str: "string",
    list: "array",
    dict: "object",
}


def has_type(value: Any, names: list[str]) -> bool:
    name = _TYPES[type(value)]
    if name == "number" and "integer" in names and value == EXACT.to_integral_value(value):
        return True
    return name in names


def canonical(value: Any, spend: Callable[[int], None] = lambda _: None) -> str:
    """Text that two values share exactly if they are equal, so that a set can find repeats.

    Text is also the one thing whose hashes a poster cannot make collide.
    """
    match value:
        case dict():
            parts = [canonical(x, spend) for name in sorted(value) for x in (name, value[name])]
            text = "{" + ",".join(parts) + "}"
        case list():
            text = "[" + ",".join([canonical(each, spend) for each in value]) + "]"
        case str():
            text = f'"{len(value)}:{value}'
        case Decimal():
            text = EXACT.to_sci_string(EXACT.normalize(value)) if value else "0"
        case _:
            text = str(value)
    spend(1 + len(text) // CHARACTERS_PER_STEP)
    return text
