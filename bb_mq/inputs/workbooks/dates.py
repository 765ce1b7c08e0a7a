"""A date or a time as its cell's format shows it, in American English."""

import re
from datetime import date, datetime, time, timedelta

_TOKEN = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]|am/pm|y+|m+|d+|h+|s+|.', re.IGNORECASE)
_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_DAY_ZERO = datetime(1899, 12, 30)


def date_tokens(code: str) -> list[str] | None:
    """The parts of a format such as `m/d/yy h:mm`, with `n` for minutes. None for any other."""
    tokens = [
        token if token[0] in '"\\' else token.lower()
        for token in _TOKEN.findall(code)
        if not token.startswith("[$")  # a locale
    ]
    fields = [at for at, token in enumerate(tokens) if token.lstrip("[")[:1] in set("ymdhs")]
    if not fields or any(token in "0#?" for token in tokens):
        return None
    letters = "".join(tokens[at].lstrip("[")[0] for at in fields)
    for minutes in re.finditer("(?<=h)m|m(?=s)", letters):
        at = fields[minutes.start()]
        tokens[at] = tokens[at].replace("m", "n")
    return tokens


def shown_date(value: date | time | timedelta, tokens: list[str]) -> str | None:
    """None if the format has a part that is not known here."""
    if isinstance(value, timedelta):
        moment = _DAY_ZERO + value
    elif isinstance(value, time):
        moment = datetime.combine(_DAY_ZERO, value)
    else:
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    month, day = _MONTHS.split()[moment.month - 1], _DAYS.split()[moment.weekday()]
    hour = (moment.hour - 1) % 12 + 1 if "am/pm" in tokens else moment.hour
    parts = {
        "yy": f"{moment.year % 100:02}",
        "yyyy": str(moment.year),
        "mmm": month[:3],
        "mmmm": month,
        "ddd": day[:3],
        "dddd": day,
        "[h]": str((moment - _DAY_ZERO) // timedelta(hours=1)),
        "am/pm": "AM" if moment.hour < 12 else "PM",
    }
    numbers = (moment.month, moment.day, hour, moment.minute, moment.second)
    for letter, number in zip("mdhns", numbers, strict=True):
        parts |= {letter: str(number), 2 * letter: f"{number:02}"}
    texts = []
    for token in tokens:
        if token in parts:
            texts.append(parts[token])
        elif token[0] in '"\\' or not (token[0] in "[_*" or token.isalpha()):
            texts.append(unquoted(token))
        else:
            return None
    return "".join(texts)


def unquoted(token: str) -> str:
    """The text that a format's literal stands for. `_)` is a space as wide as a bracket."""
    if token.startswith('"'):
        return token[1:-1]
    return " " if token.startswith("_") else token[-1]
