"""`--from`, on made-up exports of every system."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs import exports as made
from tests.inputs.exports import compact, dominion_json, session, tarred, tracker, zipped
from tests.inputs.support import dry_run, folder_of, keys, read, refusal

GUID = "00000000-0000-4000-8000-0000000000a1"
BALLOTS = [made.belenios_ballot(n) for n in range(3)]
ENTRIES = dict(made.belenios_entries(BALLOTS))
AUDITED = made.helios_vote(2, answer=[0], randomness=["5"])
# Each export's system, files, and keys. A key's kind follows it, unless it is `vote`.
EXPORTS = {
    "dominion json": (
        "dominion",
        {
            "CandidateManifest.json": made.MANIFEST,
            "CvrExport_11.json": dominion_json([session(2, 1, masked=True)]),
            "CvrExport_3.json": dominion_json([session(1, 1), session(1, 2)]).encode("utf-16"),
        },
        ["4/1/1", "4/1/2", "4/2/1"],
    ),
    "dominion csv": ("dominion", {"cvr.csv": made.DOMINION_CSV}, ["2/7/1", "9/1/1"]),
    "ess csv": (
        "ess",
        {"a.csv": made.ess_csv(1, 2), "b.csv": made.ess_csv(3, 4, 5), "sum.csv": "Name,Votes\nA,3"},
        list("12345"),
    ),
    "ess xlsx": (
        "ess",
        {"a.xlsx": made.workbook({"S": [["Cast Vote Record", "x", "y"], [1, "", "a"], [2, "b"]]})},
        ["1", "2"],
    ),
    "hart": (
        "hart",
        {"t1.zip": zipped({f"x/1_{GUID}.xml": made.hart_cvr(GUID)}), "z.xml": made.hart_cvr("g")},
        [GUID, "g"],
    ),
    "nist xml": (
        "nist",
        {"a.xml": made.nist_xml(made.nist_cvr(71), made.nist_cvr(8, "BallotPrePrintedId"))},
        ["71", "8"],
    ),
    "nist json": (
        "nist",
        {"a.json": '{"CVR":[{"UniqueId":"1"},{"UniqueId":null,"BallotPrePrintedId":"2"}]}'},
        ["1", "2"],
    ),
    "electionguard": (
        "electionguard",
        {
            "d/ballot_chain.json": '{"last_confirmation_code":"a+/="}',
            "d/eballot-1.json": '{"confirmation_code":"a+/=","state":"CHALLENGED"}',
            "submitted_ballot_2.json": '{"code_seed":"1","code":"0936","state":1}',
        },
        ["a+/= audit", "0936"],
    ),
    "helios": (
        "helios",
        {"a.json": made.helios_cast(1), "b.json": json.dumps(AUDITED), "c.json": compact(AUDITED)},
        [
            tracker(json.dumps(made.helios_vote(1))),
            f"{tracker(json.dumps(made.helios_vote(2)))} audit",
            f"{tracker(compact(made.helios_vote(2)))} audit",
        ],
    ),
    "belenios lines": (
        "belenios",
        {"ballots.jsons": "\r\n".join(BALLOTS), "public_creds.json": '["c"]'},
        list(map(tracker, BALLOTS)),
    ),
    "belenios events": ("belenios", ENTRIES, list(map(tracker, BALLOTS))),
    "vvote": (
        "vvote",
        {
            "a.json": '{"boothID":"B","type":"pod","serialNo":"D:1"}\n'
            '{"boothID":"B","type":"mixrandomcommit","submissionID":"s"}'
        },
        ["D:1 pod", "s file"],
    ),
}
EXTRAS = {"README.txt": "The Cast Vote Record export.", "scan.png": b"\x89PNG\r\n"}
EXTRAS["results.dvd"] = bytes(range(256)) * 2 + b"\n1,2"


def labels(lines):
    return [f"{line['key']} {line['kind']}".removesuffix(" vote") for line in lines]


@pytest.fixture(params=["folder", "zip", "tar.gz"])
def saved(request, tmp_path):
    def save(files):
        if request.param == "folder":
            return folder_of(tmp_path, files)
        inside = {f"export/{name}": data for name, data in files.items()}
        data = zipped(inside) if request.param == "zip" else tarred(inside, "gz")
        return folder_of(tmp_path, {"in": data}) / "in"

    return save


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_needs_no_other_option_and_is_hinted_at(export, saved):
    system, files, expected = EXPORTS[export]
    path = saved(files | EXTRAS)
    lines, messages = dry_run(path, "--from", system)
    assert labels(lines) == expected
    assert all(f"{name}: passed over" in messages for name in EXTRAS)
    assert re.findall(r"--from (\w+)", dry_run(path, expect=2)[1]) == [system]


@settings(max_examples=40)
@given(
    st.dictionaries(st.integers(0, 120), st.lists(st.booleans(), max_size=3), min_size=1),
    st.sampled_from([zipped, tarred]),
)
def test_every_session_is_read_once_and_in_the_order_of_its_file(masks_by_file, pack):
    files = {
        f"CvrExport_{n}.json": dominion_json([session(n, *each) for each in enumerate(masks)])
        for n, masks in masks_by_file.items()
    }
    expected = [f"4/{n}/{at}" for n in sorted(masks_by_file) for at in range(len(masks_by_file[n]))]
    assert keys(pack(files | {"Manifest.json": made.MANIFEST}), system="dominion") == expected


def test_a_hint_that_would_lead_to_another_error_is_not_given():
    assert "--from ess" in dry_run(input=made.ess_csv(1, 2), expect=2)[1]
    messages = dry_run(input=made.ess_csv(1, 2, total=3), expect=2)[1]
    assert "--from" not in messages
    assert "does not pass as one" in messages
    assert "--records" not in dry_run("--key-field", "x", input=made.MANIFEST, expect=2)[1]


def test_a_hint_is_tried_with_the_options_that_will_stay():
    wrong_total = made.ess_csv(1, 2, total=3)
    assert "give --from ess" in dry_run("--skip-row", "Total", input=wrong_total, expect=2)[1]
    assert "--from" not in dry_run("--lines", "6-6", input=made.ess_csv(1, 2), expect=2)[1]


def test_a_hint_is_found_behind_the_images_and_under_the_wrong_system():
    files = {f"A/{n}.png": b"\x89PNG" for n in range(300)} | {"z.xml": made.hart_cvr("g")}
    assert "give --from hart" in dry_run(input=zipped(files), expect=2)[1]
    messages = dry_run("--from", "belenios", input=made.helios_cast(1), expect=2)[1]
    assert "give --from helios" in messages
    assert "give --from hart" in dry_run("--from", "nist", input=made.hart_cvr("g"), expect=2)[1]


def test_keys_that_no_voter_would_look_for_are_pointed_out():
    cast = made.helios_cast(1)
    assert "--from helios" in dry_run("--key-field", "voter_uuid", input=cast)[1]
    assert "--from" not in dry_run("--key-field", "vote_hash", input=cast)[1]


def test_so_is_the_file_name_of_an_audited_ballot():
    assert "--from helios" in dry_run("--raw", "--key", "a", input=json.dumps(AUDITED))[1]


def test_a_key_field_that_is_sometimes_empty_gets_the_hint():
    messages = dry_run("--key-field", "ImprintedId", input=made.DOMINION_CSV, expect=2)[1]
    assert "give --from dominion" in messages


def test_a_list_of_ballots_is_not_published_in_place_of_their_votes(tmp_path):
    votes = "Cast Vote Record,Warden\n1,Alder\n2,Birch\n"
    folder_of(tmp_path, {"ballots.csv": made.ess_csv(1, 2), "cvr.csv": votes, "z.csv": votes})
    messages = dry_run(tmp_path, "--from", "ess", expect=2)[1]
    assert re.search("ballots.csv and .*z.csv: different records .* --include", messages)
    assert len(dry_run(tmp_path, "--from", "ess", "--include=[cz]*.csv")[0]) == 4


def test_only_a_file_that_gave_no_record_may_be_left_out():
    assert "--include" in refusal(zipped({"a.csv": "id\n1\n", "README": "Hello"}))
    assert "--include" not in refusal(zipped({"a.json": '{"id":1}\n{"x":2}'}))


@pytest.mark.parametrize(
    "mask", ["D:/1_2_3/00004_00001_000007.tif", "4_00004_00001_000007_2*.*", "4-1-7"]
)
def test_a_masked_record_has_the_number_of_its_image(mask):
    data = dominion_json([session(1, 1, masked=True) | {"ImageMask": mask}])
    assert keys(data, system="dominion") == ["4/1/7"]


@pytest.mark.parametrize("date", ["2/7/2001", "2001-02-07", "02-07-2001"])
def test_an_imprint_that_became_a_date_is_never_a_key_and_never_unseen(date):
    resaved = made.DOMINION_CSV.replace("2-7-1", date)
    assert keys(resaved, system="dominion", notes=(notes := [])) == ["2/7/1", "9/1/1"]
    assert f"holds {date!r}" in notes[0]
    assert "made a date" in refusal(resaved.replace("2,7,1,", "2,7,X,"), system="dominion")


def test_ids_that_pandas_saved_as_fractions_keep_their_keys():
    resaved = made.DOMINION_CSV.replace("1,2,7,1,", "1.0,2.0,7.0,1.0,")
    assert keys(resaved, system="dominion") == ["2/7/1", "9/1/1"]
    assert keys("Cast Vote Record,x\n10.0,a\n", system="ess") == ["10"]


@pytest.mark.parametrize("key", ["NaN", "n/a", "about 1"])
def test_a_placeholder_is_no_id(key):
    assert "no id" in refusal(made.ess_csv(1, key, 3), system="ess")


def test_a_comment_above_json_is_named_as_the_cause():
    assert "a comment" in refusal(f"// exported\n{BALLOTS[0]}", system="belenios")


def test_other_options_override_the_system():
    assert keys(made.DOMINION_CSV, system="dominion", key_field="CvrNumber") == ["1", "2"]
    [item] = read(made.helios_cast(1), system="helios", key_field="voter_uuid", kind="cancel")
    assert (item.key, item.kind) == ("v", "cancel")
    assert read('{"code":"c","state":2}', system="electionguard", kind_map="2=x")[0].kind == "x"
    files = zipped(EXPORTS["dominion json"][1])
    assert keys(files, system="Dominion", include=["*_11.json"]) == ["4/2/1"]


@pytest.mark.parametrize(
    ("export", "name", "data", "cause"),
    [
        ("dominion json", "CvrExport_4.json", "", "it is empty"),
        ("dominion json", "CvrExport_4.json", '{"Version":"9', "cut short"),
        ("dominion json", "more.json", compact(session(3, 1)), "'Sessions' is missing"),
        ("dominion json", "late.json", f'{{"a":"{"x" * 300_000}","Sessions":[{{}}]}}', "missing"),
        ("dominion json", "sheet.xml", made.hart_cvr("g"), "records of hart"),
        ("dominion json", "more.xml", '<Export><Session RecordId="2"/></Export>', "this is XML"),
        ("ess csv", "c.xls", "<table><tr><td>Cast Vote Record</td></tr></table>", "this is XML"),
        ("ess csv", "c.json", '[{"Cast Vote Record":6}]', "this is JSON"),
        ("ess csv", "c.csv", "{Draft}\n" + made.ess_csv(6), "this is JSON"),
        ("ess csv", "c.csv", "6,B1,Not Reviewed\n", "header has 'Cast Vote Record'"),
        ("ess csv", "c.csv", made.ess_csv(6, total=2), "disagrees"),
        ("ess csv", "c.xlsx", made.workbook({"S": [[6, "B1"]]}), "lacks the header"),
        ("ess csv", "c.xlsx", b"\xd0\xcf\x11\xe0", "encrypted"),
        ("hart", "y.xml", "<Cvr><Contests/></Cvr>", "'CvrGuid' is missing"),
        ("nist xml", "b.xml", made.nist_xml(f"<a>{made.nist_cvr(1)}</a>"), "looks like a record"),
        ("nist xml", "b.xml", made.nist_xml("<CVR/>"), "neither 'UniqueId' nor"),
        ("electionguard", "b.json", '{"state":"CAST"}', "neither 'confirmation_code' nor"),
        ("electionguard", "b.json", '{"code":"1","state":"UNKNOWN"}', "holds 'UNKNOWN'"),
        ("helios", "d.json", BALLOTS[0], "as those of Belenios"),
        ("belenios lines", "b.json", json.dumps(json.loads(BALLOTS[0]), indent=1), "no longer"),
        ("belenios events", f"{'0' * 64}.data.json", "{}", "not its hash"),
    ],
    ids=range(21),
)
def test_no_file_that_may_hold_a_record_is_passed_over(export, name, data, cause):
    system, files, _ = EXPORTS[export]
    message = refusal(zipped(files | {name: data}), system=system)
    assert name in message
    assert cause in message


@pytest.mark.parametrize(
    ("lost", "cause"), [(-1, "no event casts it"), (-2, "lacks its ballot"), (-3, "event before")]
)
def test_a_belenios_archive_must_be_whole(lost, cause):
    entries = {name: data for name, data in ENTRIES.items() if name != list(ENTRIES)[lost]}
    assert cause in refusal(tarred(entries), system="belenios")
