"""Slips: a receipt on paper, with a QR code that opens it in the voter's page."""

from collections.abc import Iterable, Iterator
from html import escape
from string import Template

import segno

from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.web.page import policy_hash, read_static
from bb_mq.web.wording import Wording, as_html

_REPEATED = "<!-- each slip -->\n"


def slips(
    manifest: Manifest, url: str, receipts: Iterable[Receipt], wording: Wording, language: str
) -> Iterator[str]:
    """One HTML document in pieces, with a printed page for each receipt. `url` is the page's."""
    words, style = wording.catalogues[language], read_static("slip.css")
    head, slip, tail = read_static("slip.html").split(_REPEATED)
    yield Template(head).substitute(
        policy=f"default-src 'none'; style-src {policy_hash(style)}",
        style=style,
        language=language,
        direction=words["language.direction"],
        title=as_html(words["slip.title"]),
    )
    shared = {
        "election": as_html(words["election"], title=wording.title or manifest.origin),
        "key_label": as_html(words["key"]),
        "kind_label": as_html(words["slip.kind"]),
        "scan": as_html(words["slip.scan"], url=url),
        "keep": as_html(words["slip.keep"]),
        "contact": as_html(words["contact"], contact=wording.contact) if wording.contact else "",
    }
    for receipt in receipts:
        yield Template(slip).substitute(
            shared,
            title=as_html(words.get(f"slip.title.{receipt.kind}", words["slip.title"])),
            key=escape(receipt.key),
            kind=escape(words.get(f"kind.{receipt.kind}", receipt.kind)),
            qr=_qr_code(url, receipt, words["slip.code"]),
            receipt=receipt,
        )
    yield tail


def _qr_code(url: str, receipt: Receipt, title: str) -> str:
    # In the fragment, the receipt reaches no server and no proxy's log.
    page = url if url.endswith(".html") else url.rstrip("/") + "/"
    try:
        code = segno.make_qr(f"{page}#{receipt}", error="m")
    except segno.DataOverflowError:
        raise InputError("the address and the receipt are too long for a QR code") from None
    return code.svg_inline(omitsize=True, light="#fff", title=title)
