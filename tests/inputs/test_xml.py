from xml.sax.saxutils import escape, quoteattr

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import InputError
from tests.inputs.support import keys, read, refusal

RECORDS = [
    '<b n="a>b"><id> Zoë </id>\r\n<x><id>inner</id></x></b >',
    '<p:b xmlns:p="urn:p" p:id="2"/>',
    "<b><!-- <b> --><ID><![CDATA[<3]]>&amp;</ID><b/></b>",
]
DOCUMENT = '<all xmlns="urn:x"><name>n</name>\n' + "\n".join(RECORDS) + "</all>\n"


@pytest.mark.parametrize("block_bytes", [4, 7, 4096])
@pytest.mark.parametrize(
    ("declared", "saved"),
    [
        ("UTF-8", "utf-8"),
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("UTF-16", "utf-8"),
        ("UTF-8", "utf-16-be"),
        ("ISO-8859-1", "latin-1"),
        ("windows-1250", "cp1250"),
    ],
)
def test_a_records_body_is_its_own_text(declared, saved, block_bytes):
    data = f'\n<?xml version="1.0" encoding="{declared}"?>{DOCUMENT}'.encode(saved)
    items = read(data, records="b", block_bytes=block_bytes)
    assert [item.key for item in items] == ["Zoë", "2", "<3&"]
    assert [item.body.decode() for item in items] == RECORDS


def test_a_document_that_is_one_record_is_posted_byte_for_byte():
    data = '<?xml version="1.0"?>\n<b><s n="1"><id>7</id></s><t>Audit</t></b>\n'.encode("utf-16")
    [item] = read(data, key_field="s.id,s/@n", kind_field="t")
    assert (item.key, item.kind, item.body) == ("7/1", "audit", data)


def test_a_path_tells_elements_of_one_name_apart():
    text = '<all><x><b id="1"/></x><y><b id="2"/></y></all>'
    assert (keys(text, records="b"), keys(text, records="y.b")) == (["1", "2"], ["2"])


def test_what_a_path_leaves_out_is_reported():
    read('<all><x><b id="1"/></x><y><b id="2"/></y></all>', records="y.b", notes=(notes := []))
    assert "1 element of the records' name outside 'y.b'" in notes[0]


def test_a_table_may_start_with_an_angle_bracket():
    assert keys("<Draft>\nid,x\n1,a\n") == ["1"]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY e "1">]><a><b id="&e;"/></a>', 1, "has a DTD"),
        ('<?xml version="1.0"?>\n<!DOCTYPE a SYSTEM "a.dtd"><a/>', 2, "has a DTD"),
        ('<?xml version="1.0" encoding="rot13"?><a/>', 1, "unknown encoding"),
        ('<a>\n<b id="1"/>\n<b>', 3, "cut short"),
        ('<a><b id="1"/></a>\n<a/>', 2, "junk after"),
        ('<a>\n<b id="1"><id>2</id></b></a>', 2, "'id' is repeated"),
        ("<a>\n<b><id><x/></id></b></a>", 2, "expected text"),
        ("<a>\n<b><id/></b></a>", 2, "is empty"),
        ("<a>\n\n<b><x><id>1</id></x></b></a>", 3, "--key-field x.id"),
        ("<a><c/></a>", 1, "no element is named 'b'; there are 'a', 'c'"),
        ("<a>" * 300, 1, "limit of 200 levels"),
        ("<a><b>" + "<x>" * 300, 1, "limit of 200 levels"),
        ("<a>" + "".join(f"<n{n}/>" for n in range(10_001)), 1, "10,000 different names"),
    ],
    ids=range(13),
)
def test_bad_xml_is_refused_with_its_line_and_cause(text, line, cause):
    message = refusal(text, records="b")
    assert message.startswith(f"line {line}: ")
    assert cause in message


def test_the_records_are_pointed_out():
    assert "give --records b" in refusal('<a><b id="1"/><b id="2"/></a>')


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.text("a<>&\"'/é ", max_size=6), st.booleans()), min_size=1, max_size=4),
    st.sampled_from(["", "p:"]),
    st.sampled_from(["", "\r\n", "<!-- <b> -->", "<other/>"]),
    st.integers(4, 40),
)
def test_any_text_survives_any_chunking(fields, prefix, between, block_bytes):
    records = [
        f"<{prefix}b id={quoteattr(f'k{text}.')}/>"
        if as_attribute
        else f"<{prefix}b><{prefix}id>{escape(f'k{text}.')}</{prefix}id></{prefix}b>"
        for text, as_attribute in fields
    ]
    document = f'<a xmlns:p="urn:p">{between.join(records)}</a>'
    items = read(document, records="b", block_bytes=block_bytes)
    assert [item.body.decode() for item in items] == records
    assert [item.key for item in items] == [f"k{text}." for text, _ in fields]


@given(st.integers(1, len(DOCUMENT) - 2))
def test_a_file_that_is_cut_short_is_never_taken_for_whole(length):
    with pytest.raises(InputError):
        read(DOCUMENT[:length], records="b")
