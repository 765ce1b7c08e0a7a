"""expat, within bounds: no DTD, and no input that makes it hold more than a record."""

import re
from xml.parsers import expat

from bb_mq.inputs.bounds import MAX_DEPTH_LEVELS, MAX_XML_NAMES
from bb_mq.inputs.files.text import codec_named
from bb_mq.inputs.messages import Fault, quoted

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
_CUT_SHORT = {
    expat.errors.codes[expat.errors.XML_ERROR_NO_ELEMENTS],
    expat.errors.codes[expat.errors.XML_ERROR_UNCLOSED_TOKEN],
}


def new_parser(encoding: str | None) -> expat.XMLParserType:
    """Names come as they are written, with their prefixes."""
    parser = expat.ParserCreate(encoding)
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_dtd
    return parser


def feed(parser: expat.XMLParserType, data: bytes, *, last: bool = False) -> None:
    try:
        parser.Parse(data, last)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause == expat.errors.XML_ERROR_NO_MEMORY:
            raise MemoryError from None
        if error.code in _CUT_SHORT:
            cause = "the file ends inside an element: is it cut short?"
        raise Fault(f"not valid XML: {cause}") from None
    except (LookupError, ValueError) as error:  # an unknown encoding, or a handler met no number
        raise Fault(f"not valid XML: {error}") from None
    if len(parser.intern) > MAX_XML_NAMES:  # expat keeps every name that it has seen
        raise Fault(f"the XML has more than the limit of {MAX_XML_NAMES:,} different names")


def local_name(name: str) -> str:
    return name.rpartition(":")[2]


def too_deep() -> Fault:
    return Fault(f"the XML is nested deeper than the limit of {MAX_DEPTH_LEVELS} levels")


def declared_encoding(head: bytes) -> str | None:
    """None for UTF-8 and UTF-16, which the bytes give away and a resaved file may misname."""
    declared = _DECLARED.match(head)
    if not declared:
        return None
    name = declared[1].decode()
    if codec := codec_named(name):
        return None if codec.startswith("utf") else name
    raise Fault(f"the XML declares the unknown encoding {quoted(name)}; give --encoding", 1)


def _refuse_dtd(*_: object) -> None:
    raise Fault(
        "the XML has a DTD (<!DOCTYPE>), which could change what its records say; remove it"
    )
