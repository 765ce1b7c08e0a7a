"""The JSON of `POST /v1/items`. Bytes go in, and items that the board could take come out."""

import msgspec

from bb_mq.formats.item import Item, normalise_key, normalise_kind
from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_BATCH_BYTES, MAX_BATCH_ITEMS, MAX_BODY_BYTES
from bb_mq.web.problems import Problem

_SHAPE = 'expected {"kind": text, "key": text, "body": base64} or a list of them'
_STRINGS_PER_ITEM = 6  # three names and three values


class _Posted(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    kind: str
    key: str
    body: bytes


# The type also bounds nesting: decoding stops at the first bracket that it does not allow.
_decoder: msgspec.json.Decoder[_Posted | list[_Posted]] = msgspec.json.Decoder(
    _Posted | list[_Posted]
)


def parse_items(data: bytearray, rules: Rules, permitted: frozenset[str]) -> Item | list[Item]:
    """Raises the `Problem` of the first bad item, so that a list is posted whole or not at all."""
    strings = _count_strings(data)
    if strings > _STRINGS_PER_ITEM * MAX_BATCH_ITEMS:
        raise Problem(413, f"the request has more than the limit of {MAX_BATCH_ITEMS} items")
    try:
        posted = _decoder.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Problem(422, f"{_SHAPE}: {str(error)[:200]}") from None
    # The decoder would let the last of two keys win, where the sender may have meant the first.
    if strings != _STRINGS_PER_ITEM * (len(posted) if isinstance(posted, list) else 1):
        raise Problem(422, f"{_SHAPE}: a field is repeated")
    if not isinstance(posted, list):
        return _checked(posted, rules, permitted)
    items = []
    for index, each in enumerate(posted):
        try:
            items.append(_checked(each, rules, permitted))
        except Problem as problem:
            detail = f"item {index}: {problem}; nothing was posted"
            raise Problem(problem.status, detail, {"index": index}) from None
    if sum(len(item.body) for item in items) > MAX_BATCH_BYTES:
        raise Problem(413, f"the bodies are larger than the limit of {MAX_BATCH_BYTES} bytes")
    return items


def _count_strings(json: bytearray) -> int:
    if b"\\" in json:
        json = json.replace(b"\\\\", b"").replace(b'\\"', b"")
    return json.count(b'"') // 2


def _checked(posted: _Posted, rules: Rules, permitted: frozenset[str]) -> Item:
    kind, key = normalise_kind(posted.kind), normalise_key(posted.key)
    if fault := rules.fault(key, kind, len(posted.body)):
        raise Problem(413 if len(posted.body) > MAX_BODY_BYTES else 422, fault)
    if kind not in permitted:
        raise Problem(403, f"this token may post only {', '.join(sorted(permitted))}, not {kind}")
    return Item(kind=kind, key=key, body=posted.body)
