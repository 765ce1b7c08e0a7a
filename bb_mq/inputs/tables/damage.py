"""Keys that a spreadsheet has changed. Posted, each would be a second key for the same ballot."""

import re
from typing import NamedTuple

from bb_mq.inputs.messages import Fault, Note, quoted

# What a spreadsheet leaves of a long number or a broken formula, and quotes that quoted nothing.
_DAMAGED = re.compile(
    r'\s*(-?\d([.,]\d+)?[Ee]\+\d\d+|#(N/A|[A-Z/0]+[!?]|##+)|=".*)\s*|\s+".*', re.DOTALL
)
_TIME = r"(?:[ T,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:[AP]M|Z|UTC|GMT|[-+]\d\d:?\d\d))?)?"
_TIME_OF_DAY = re.compile(r"(?<![-+\d])(?!(?:0?0|12):00)\d\d?:\d\d(?<!:\d\d:\d\d)")  # not midnight
_DAY_AND_MONTH = re.compile(r"[0-9]{1,2}[月월] ?[0-9]{1,2}[日일]|[0-3][0-9]\.[01][0-9]\.")
_NUMBERS = re.compile(
    rf"([0-9]{{1,4}})([-/.]|\. |年)([0-9]{{1,4}})(?:\2|月)([0-9]{{1,4}})[.日]?({_TIME})", re.I
)
_WORDED = re.compile(
    r"(?:[^\W\d]{3,10},? )?(?:(?P<before>[0-9]{1,4})(?:st|nd|rd|th)?(?:[-/. ]{0,2}| de ))?"
    r"(?P<month>[^\W\d_]{3,10})\.?"
    rf"(?:(?:[-/ ]| de |(?=[0-9]{{4}}))(?P<after>[0-9]{{1,4}}))?"
    rf"(?:(?:, |[-/ ])(?P<year>[0-9]{{2,4}}))?{_TIME}"
)
# In English, German, French, Spanish, Italian, Portuguese, Dutch, Swedish, Polish and Russian.
_MONTH = re.compile(
    "jan(uary?|v|vier)?|feb(ruary?)?|mar(ch|s|zo)?|apr(il)?|ma[iy]o?|jun[eio]*|jul[iyo]*"
    "|aug(ust)?|sept?(ember|embre)?|o[ck]t(ober|obre)?|nov(ember|embre)?|de[cz](ember)?"
    "|märz?|mrz|f[ée]vr?(ier)?|avr(il)?|juin|juil(let)?|août|déc(embre)?|ene(ro)?|febrero"
    "|abr(il)?|ago(sto)?|dic|gen|mag|giu|lug|set|ott|out|mrt|mei|maj"
    "|sty|lut|kwi|cze|lip|sie|wrz|paź|lis|gru|янв|фев|мар|апр|май|июн|июл|авг|сен|окт|ноя|дек"
)
_ALSO_WORDS = {"Gen", "Mag", "Set", "Out", "Lip", "Lis"}  # as months, these have no capital
# Dates that are ordinary ids too: days since 1900 (from 1927 on), 20010207, and 2/7.
_BARE_DATE = re.compile(
    r"[1-6][0-9]{4}(\.0+)?|(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
    r"|(0?[1-9]|1[0-2])/(0?[1-9]|[12][0-9]|3[01])|(1[3-9]|2[0-9]|3[01])/(0?[1-9]|1[0-2])"
)
_HYPHENATED = re.compile(r"[0-9]+-[0-9]+")
_NAME_OF_DATES = re.compile(
    r"(date(?<!candidate)|day|time|datum|fecha|when|week|month|period|[_ ](at|on)$)"
    r"(?!.*(id|no|number)$)"
)
_NAME_OF_IDS = re.compile(r"id$|^id|(^|[^a-z])n[or]\.?$|num|key|code|#")
_NAME_OF_BALLOTS = re.compile("imprint|serial|record|ballot|cvr")
# A spreadsheet takes a ballot's place in its batch, from 1 on, for a year from 2001 on.
_FIRST_LIKELY_YEAR = 2015


class _Date(NamedTuple):
    year: int | None
    rest: tuple[str, ...]  # its day and month


class KeyWatch:
    """Watches one key column.

    Whether `2/7/2001` is a date or what is left of `2-7-1` shows only in the other keys: ids that
    could be no date survive a spreadsheet, and stand out from those that it has changed.
    Such dates stop the post, unless there is a `note` to tell instead.
    """

    def __init__(self, name: str, dates_allowed: bool, note: Note | None = None) -> None:
        self._note = note
        self._name = name
        self._watching = not dates_allowed and not _NAME_OF_DATES.search(name.lower())
        self._dates: dict[str, tuple[int, str]] = {}  # the first of each shape, and its line
        self._bare_date: tuple[int, str] | None = None
        self._other_shapes: set[str] = set()
        self._last: _Date | None = None
        self._is_partial = self._is_old = self._steps_by_year = False

    def see(self, cell: str, line: int) -> None:
        if not self._note and _DAMAGED.fullmatch(cell):
            raise Fault(
                f"the key field {quoted(self._name)} holds {quoted(cell)}, which a "
                "spreadsheet or a stray quote has damaged; export the column again as text"
            )
        if not self._watching:
            return
        text = cell.strip()
        if _BARE_DATE.fullmatch(text):
            self._bare_date = self._bare_date or (line, text)
            return
        if text.isdecimal():
            self._other_shapes.add("")
            return
        shape, date = _read(text)
        if not date:
            if not text.isalpha():  # "unknown" is as likely among dates as among ids
                self._other_shapes.add(shape)
            return
        if _TIME_OF_DAY.search(text):  # a spreadsheet adds no time but midnight
            return
        self._dates.setdefault(shape, (line, text))
        if date.year is None:
            self._is_partial = True
        else:
            self._is_old |= date.year < _FIRST_LIKELY_YEAR
            self._steps_by_year |= self._last == (date.year - 1, date.rest)
        self._last = date

    def finish(self) -> None:
        suspects = [
            first for shape, first in self._dates.items() if shape not in self._other_shapes
        ]
        if not (self._other_shapes or self._bare_date or self._all_are_damaged()):
            return
        if self._bare_date and self._other_shapes and all("-" in s for s in self._other_shapes):
            suspects.append(self._bare_date)
        if suspects:
            line, text = min(suspects)
            if self._note:
                self._note(
                    f"line {line}: {quoted(self._name)} holds {quoted(text)}, which looks like a "
                    "date that a spreadsheet has made of an id. The keys are sound, but the "
                    "bodies differ from the original export's"
                )
                return
            raise Fault(
                f"the key field {quoted(self._name)} holds {quoted(text)}, which looks like a date "
                "that a spreadsheet has made of an id; export the column again as text, or give "
                "--date-keys if the keys are right as they are",
                line,
            )

    def _all_are_damaged(self) -> bool:
        """Where every key is a date, it takes two signs that they were not meant to be."""
        name = self._name.lower()
        signs = bool(_NAME_OF_IDS.search(name)) + self._is_old + self._steps_by_year
        return self._is_partial or bool(_NAME_OF_BALLOTS.search(name)) or signs >= 2


def is_date(text: str) -> bool:
    return bool(_read(text)[1])


def _read(text: str) -> tuple[str, _Date | None]:
    """A key's shape, if it is at all like a date's, and the date if it is one."""
    if numbers := _NUMBERS.fullmatch(text):
        first, sign, middle, last, time = numbers.groups()
        lengths = "".join("Y" if len(part) == 4 else "n" for part in (first, middle, last))
        padded = "0" in (first[0], middle[0], last[0])
        shape = f"{lengths}{sign}{padded}{bool(time)}"
        if len(first) == 4:
            fits = len(last) <= 2 and _is_day(last, middle)
            fits &= sign != "-" or len(middle + last) == 4
            year, rest = _year(first), (middle, last)
        else:
            fits = len(first + middle) <= 4 and (_is_day(first, middle) or _is_day(middle, first))
            fits &= len(last) == 4 or sign == "/" or padded  # 2-7-12 is an id as it stands
            year, rest = _year(last), (first, middle)
        return shape, _Date(year, rest) if fits and year else None
    if _HYPHENATED.fullmatch(text):
        return "n-n", None
    if _DAY_AND_MONTH.fullmatch(text):
        return "day and month", _Date(None, ())
    worded = _WORDED.fullmatch(text)
    if not worded or not (parts := list(filter(None, worded.group("before", "after", "year")))):
        return "", None
    month = worded["month"]
    shape = f"{bool(worded['before'])}{len(parts)}{month.isupper()}"
    if not _MONTH.fullmatch(month.lower()) or month in _ALSO_WORDS:
        return shape, None
    if len(parts) == 1 and (month.isupper() or text.isalnum() or len(worded["after"] or "") == 1):
        return shape, None
    if len(parts) == 1:  # 7-Feb and Feb-07 are a spreadsheet's; "May 2031" is anybody's
        if len(parts[0]) == 4:
            return shape, _Date(year, (month,)) if (year := _year(parts[0])) else None
        return shape, _Date(None, ()) if len(parts[0]) <= 2 else None
    day, written_year = parts[:2] if len(parts[0]) < 4 else parts[1::-1]
    year = _year(written_year)
    return shape, _Date(year, (day, month)) if year and _is_day(day, "1") else None


def _is_day(day: str, month: str) -> bool:
    return 1 <= int(day) <= 31 and 1 <= int(month) <= 12


def _year(text: str) -> int | None:
    if len(text) == 2:
        return int(text) + (2000 if int(text) < 50 else 1900)
    return int(text) if len(text) == 4 and 1900 <= int(text) < 2100 else None
