"""The JSON of `POST /v1/items`. Bytes go in, and items that the board could take come out."""

from collections.abc import Collection

import msgspec

from bb_mq.errors import Invalid
from bb_mq.formats.item import Item, normalise_key, normalise_kind
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_BATCH_BYTES, MAX_BATCH_ITEMS, MAX_BODY_BYTES
from bb_mq.web.problems import Problem

_SHAPE = 'expected {"kind": text, "key": text, "body": base64}, perhaps with "after", or a list'
_STRINGS_PER_ITEM = 6  # three names and three values
_STRINGS_PER_AFTER = 2  # or only its name, if it is null


class _Posted(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    kind: str
    key: str
    body: bytes
    after: str | msgspec.UnsetType | None = msgspec.UNSET


# The type also bounds nesting: decoding stops at the first bracket that it does not allow.
_decoder: msgspec.json.Decoder[_Posted | list[_Posted]] = msgspec.json.Decoder(
    _Posted | list[_Posted]
)


def parse_items(
    data: bytearray, rules: Rules, permitted: Collection[str], max_items: int = MAX_BATCH_ITEMS
) -> Item | list[Item]:
    """Raises the `Problem` of the first bad item, so that a list is posted whole or not at all."""
    strings = _count_strings(data)
    too_many = f"the request has more than the limit of {max_items} items"
    if strings > (_STRINGS_PER_ITEM + _STRINGS_PER_AFTER) * max_items:
        raise Problem(413, too_many)
    try:
        posted = _decoder.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Problem(422, f"{_SHAPE}: {str(error)[:200]}") from None
    # The decoder would let the last of two keys win, where the sender may have meant the first.
    if strings != (
        sum(map(_strings_in, posted)) if isinstance(posted, list) else _strings_in(posted)
    ):
        raise Problem(422, f"{_SHAPE}: a field is repeated")
    if not isinstance(posted, list):
        return _checked(posted, rules, permitted)
    if len(posted) > max_items:
        raise Problem(413, too_many)
    items = []
    for index, each in enumerate(posted):
        try:
            items.append(_checked(each, rules, permitted))
        except Problem as problem:
            raise problem.in_list(index) from None
    if sum(len(item.body) for item in items) > MAX_BATCH_BYTES:
        raise Problem(413, f"the bodies are larger than the limit of {MAX_BATCH_BYTES} bytes")
    return items


def _strings_in(posted: _Posted) -> int:
    return _STRINGS_PER_ITEM + (posted.after is not msgspec.UNSET) + isinstance(posted.after, str)


def _count_strings(json: bytearray) -> int:
    if b"\\" in json:
        json = json.replace(b"\\\\", b"").replace(b'\\"', b"")
    return json.count(b'"') // 2


def _checked(posted: _Posted, rules: Rules, permitted: Collection[str]) -> Item:
    kind, key = normalise_kind(posted.kind), normalise_key(posted.key)
    if fault := rules.fault(key, kind, len(posted.body)):
        raise Problem(413 if len(posted.body) > MAX_BODY_BYTES else 422, fault)
    if kind not in permitted:
        raise Problem(403, f"this token may post only {', '.join(sorted(permitted))}, not {kind}")
    try:
        after = Receipt.parse(posted.after) if isinstance(posted.after, str) else None
    except Invalid as error:
        raise Problem(422, f"in `after`, {error}") from None
    return Item(kind=kind, key=key, body=posted.body, after=after)
