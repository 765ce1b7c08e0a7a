"""Suggests `--from`, but only after trying it: a hint must not lead to another error."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from bb_mq.errors import InputError
from bb_mq.formats.item import Item
from bb_mq.formats.rules import Rules
from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.files.sources import Source
from bb_mq.inputs.files.walk import File, Walk
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import FileError, Misfit, PassedOver
from bb_mq.inputs.reader import Reader
from bb_mq.inputs.systems import SYSTEMS, recognise
from bb_mq.inputs.systems.system import System
from bb_mq.inputs.tables.records import head_of

_SEARCHED_FILES = 10_000  # images of ballots may come before the records
_TRIED_RECORDS = 1000


def explained(
    error: InputError, sources: Sequence[Source], layout: Layout, rules: Rules | None
) -> str:
    """The error's text, with a hint if the options do not fit a known system's export."""
    if not isinstance(error, FileError) or not isinstance(error.fault, Misfit) or layout.raw:
        return str(error)
    system = _system_of(sources, layout)
    if not system or system.name == layout.system:
        return str(error)
    try:
        if not sum(1 for _ in _trial(system, sources, layout, rules)):
            return str(error)
    except InputError as other:
        return (
            f"{error}. It looks like an export of {system.name}, but does not pass as one: {other}"
        )
    return (
        f"{error.cause}. This is an export of {system.name}: give --from {system.name}, and no "
        "option for its keys, kinds or records"
    )


def better_keys(
    system: System, first: Item, sources: Sequence[Source], layout: Layout, rules: Rules | None
) -> str | None:
    """A remark on input that was read without fault, if `--from` would give it other keys."""
    if system.voters_code:
        why = f"A voter will look for the {system.voters_code}, and will not find these keys; "
    else:
        why = ""
    with suppress(InputError):
        items = list(islice(_trial(system, sources, layout, rules), _TRIED_RECORDS))
        if items and first.key not in {item.key for item in items}:
            return (
                f"This looks like an export of {system.name}. {why}--from {system.name} would "
                f"give keys such as {items[0].key!r}. Keep to one way on one board."
            )
    return None


def _trial(
    system: System, sources: Sequence[Source], layout: Layout, rules: Rules | None
) -> Iterator[Item]:
    """The command as it would be once the user had followed the hint."""
    plain = replace(layout, system=system.name, records=None, raw=False)
    return Reader(Labels(), plain, rules, lambda _: None).items(sources)


def _system_of(sources: Sequence[Source], layout: Layout) -> System | None:
    walk = Walk(layout.include, PassedOver(lambda _: None), lambda _: None)
    with suppress(InputError):
        files = (file for source in sources for file in walk.files(source))
        for file in islice(files, _SEARCHED_FILES):
            if system := _recognise(file):
                return system
    return None


def _recognise(file: File) -> System | None:
    if file.path.endswith(".event.json"):
        return SYSTEMS["belenios"]
    if file.form is not Form.WORKBOOK:
        return recognise(file.form, file.head)
    from bb_mq.inputs.workbooks.sheets import sheets

    assert file.whole
    for sheet in sheets(*file.whole, ()):
        if system := recognise(Form.TABLE, "\n".join(head_of(sheet.lines)).encode()):
            return system
    return None
