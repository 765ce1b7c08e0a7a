"""A cell's value as the text that a spreadsheet shows, and so saves in CSV."""

import datetime
import re
from collections.abc import Callable
from decimal import ROUND_HALF_UP, Decimal

from bb_mq.inputs.workbooks.dates import date_tokens, shown_date, unquoted

Show = Callable[[object], str]

# A workbook names these by number. 14 and 22 follow the computer's country; here that is the US.
BUILT_IN_FORMATS = {
    "1": "0",
    "2": "0.00",
    "3": "#,##0",
    "4": "#,##0.00",
    "9": "0%",
    "10": "0.00%",
    "14": "m/d/yyyy",
    "15": "d-mmm-yy",
    "16": "d-mmm",
    "17": "mmm-yy",
    "18": "h:mm AM/PM",
    "19": "h:mm:ss AM/PM",
    "20": "h:mm",
    "21": "h:mm:ss",
    "22": "m/d/yyyy h:mm",
    **dict.fromkeys(["37", "38"], "#,##0_)"),
    **dict.fromkeys(["39", "40"], "#,##0.00_)"),
    "45": "mm:ss",
    "46": "[h]:mm:ss",
}
_EXACT_BELOW = 1e15  # a spreadsheet keeps 15 digits
_LITERAL = r'(?:"[^"]*"|[\\_].|[-$/ ])'
_NUMBER_FORMAT = re.compile(
    rf"(?P<whole>(?:{_LITERAL}|[#,0])*0)(?:\.(?P<places>0{{1,10}}))?(?P<after>%?{_LITERAL}*)"
)
_TOKEN = re.compile(rf"{_LITERAL}|.")


def plain(value: object) -> str:
    """A value with no format, or one that is not known here. A date is then ISO 8601."""
    if isinstance(value, str):
        return value.replace("\r\n", "\n").replace("\r", "\n") if "\r" in value else value
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | int):
        return f"{value + 0:.15G}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)


def cell_format(code: str) -> Show | None:
    """How to show a value in a format such as `00000`, `"A"-000` or `m/d/yy`, if that is known."""
    code = code.partition(";")[0]
    return _number_format(code) or _date_format(code)


def _date_format(code: str) -> Show | None:
    tokens = date_tokens(code)
    if not tokens:
        return None

    def show(value: object) -> str:
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            return shown_date(value, tokens) or plain(value)
        return plain(value)

    return show


def _number_format(code: str) -> Show | None:
    found = _NUMBER_FORMAT.fullmatch(code)
    if not found:
        return None
    tokens = _TOKEN.findall(found["whole"])
    places = len(found["places"] or "")
    after = "".join(map(unquoted, _TOKEN.findall(found["after"])))
    scale = 100 if found["after"].startswith("%") else 1

    def show(value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, float | int):
            return plain(value)
        if not abs(value) < _EXACT_BELOW:
            return plain(value)
        number = (Decimal(plain(abs(value))) * scale).quantize(
            Decimal(1).scaleb(-places), ROUND_HALF_UP
        )
        whole, point, fraction = f"{number:f}".partition(".")
        return f"{'-' * (value < 0)}{_laid_out(whole, tokens)}{point}{fraction}{after}"

    return show


def _laid_out(digits: str, tokens: list[str]) -> str:
    """Digits fill a format's places from the right, and its first place takes all that are left."""
    places = [at for at, token in enumerate(tokens) if token in ("0", "#")]
    rest = list(digits.zfill(tokens.count("0")))
    if "," in tokens:
        return "".join(map(unquoted, tokens[: places[0]])) + f"{int(digits):,}"
    shown = list(map(unquoted, tokens))
    for at in reversed(places[1:]):
        shown[at] = rest.pop() if rest else ""
    shown[places[0]] = "".join(rest)
    return "".join(shown)
