"""Slips: a receipt on paper, with a QR code that opens it in the voter's page."""

from collections.abc import Iterable, Iterator
from html import escape
from string import Template

import segno

from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.web.page import policy_hash, read_static

_TITLES = {"vote": "Vote receipt", "audit": "Audit receipt", "cancel": "Cancellation receipt"}
_REPEATED = "<!-- each slip -->\n"


def slips(manifest: Manifest, url: str, receipts: Iterable[Receipt]) -> Iterator[str]:
    """One HTML document in pieces, with a printed page for each receipt. `url` is the page's."""
    style = read_static("slip.css")
    head, slip, tail = read_static("slip.html").split(_REPEATED)
    policy = f"default-src 'none'; style-src {policy_hash(style)}"
    yield Template(head).substitute(policy=policy, style=style)
    for receipt in receipts:
        texts = {
            "title": _TITLES.get(receipt.kind, "Receipt"),
            "origin": manifest.origin,
            "key": receipt.key,
            "kind": receipt.kind,
            "period": str(receipt.period),
            "url": url,
            "receipt": str(receipt),
        }
        fields = {name: escape(text) for name, text in texts.items()}
        yield Template(slip).substitute(fields, qr=_qr_code(url, receipt))
    yield tail


def _qr_code(url: str, receipt: Receipt) -> str:
    # In the fragment, the receipt reaches no server and no proxy's log.
    page = url if url.endswith(".html") else url.rstrip("/") + "/"
    try:
        code = segno.make_qr(f"{page}#{receipt}", error="m")
    except segno.DataOverflowError:
        raise InputError("the address and the receipt are too long for a QR code") from None
    return code.svg_inline(omitsize=True, light="#fff", title="QR code of the receipt")
