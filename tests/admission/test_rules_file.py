import json
from base64 import urlsafe_b64encode

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from bb_mq import InputError, Manifest
from bb_mq.inputs.rules.reading import read_rules
from tests.admission.support import RULES, VOTERS, rules_in, write_rules
from tests.ceremony.organisations import STEPS, organisations, take_step
from tests.support import Dealer, bb_mq

ONE, TWO = (VOTERS[key].public_key for key in ("V-2", "V-4"))
IDENTITY = "ed25519:AQ" + "A" * 41


def mistake(folder, text=RULES, roll=None):
    path = write_rules(folder, text)
    if roll is not None:
        (folder / "voters.csv").write_text(roll)
    with pytest.raises(InputError) as caught:
        read_rules(path, folder)
    return str(caught.value).replace(f"{folder}/", "")


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("[admit.cancel]", "[admit.cansel]", "line 18: unknown kind 'cansel'"),
        ('after = "pod"', 'after = "pot"', "line 16: ballot comes after the unknown kind 'pot'"),
        ('after = "pod"', 'after = "ballot"', "line 16: `after` goes round in a cycle"),
        (
            "[admit.cancel]",
            '[admit.pod]\nafter = "ballot"\n[admit.cancel]',
            "line 19: `after` goes",
        ),
        ('pod = ["pod"]', 'pod = ["ballot"]', "line 16: ballot clashes with pod"),
        ('pod = ["pod"]', 'pod = [\n"pot",\n]', "line 3: kind 'pod' clashes with 'pot'"),
        ("vote = []", 'vote = ["vote"]', 'line 12: with counts = "latest", vote must not clash'),
        ('"latest"', '"first"', 'line 12: counts must be "latest"'),
        ("70_000", "-1", "line 10: max_bytes must be a number"),
        ("70_000", "108", "line 10: max_bytes admits nothing"),
        (
            'after = "pod"',
            'validator = { name = "helios" }',
            "line 16: the validator helios needs parameters",
        ),
        ("70_000", "true", "line 10: max_bytes must be a number"),
        ("max_bytes", "max_byte", "line 10: unknown rule 'max_byte'"),
        ('"commission.csv"', '"absent.csv"', "line 19: there is no file 'absent.csv'"),
        ('authors = "commission.csv"', "", "line 18: [admit.cancel] holds no rule"),
        ('after = "pod"', 'validator = { name = "none" }', "line 16: no validator named 'none'"),
        ('after = "pod"', 'validator = "helios"', "line 16: validator must be such as"),
    ],
)
def test_a_mistake_in_the_rules_is_reported_by_its_line(old, new, told, tmp_path):
    assert mistake(tmp_path, RULES.replace(old, new)).startswith(f"rules.toml, {told}")


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        (
            f"{ONE},a\n{TWO},b\n{ONE}=,c",
            "voters.csv, line 4: the public key .* repeated from line 2",
        ),
        (f"{ONE},a\n{IDENTITY},b", "voters.csv, line 3: the public key .* is weak"),
        (f"{ONE},a\n{TWO[:-2]},b", "voters.csv, line 3: the public key .* is malformed"),
        (f"{ONE},a\nrsa:AAAA,b", "voters.csv, line 3: the public key .* is malformed"),
        (f"{ONE},a\np256:{'A' * 44},b", "voters.csv, line 3: .* not a point of P-256"),
        (f"{ONE},a\n{TWO},", "voters.csv, line 3: either every author or none"),
        (f"{ONE},\n{TWO},", "voters.csv, line 2: either every author or none"),
        (f"{ONE},a\n{TWO},a", "line 12: .*one to one. voters.csv, line 3: the key 'a' is repeated"),
    ],
)
def test_a_mistake_in_a_roll_is_reported_by_its_line(rows, told, tmp_path):
    with pytest.raises(InputError, match=told):
        raise InputError(mistake(tmp_path, roll=f"public_key,key\n{rows}\n"))


def test_voting_again_needs_keys_and_every_roll_an_author(tmp_path):
    assert "has no column 'key'" in mistake(tmp_path, roll=f"public_key\n{ONE}\n")
    assert "voters.csv" in mistake(tmp_path, roll="public_key,key\n")


def test_the_form_of_a_roll_changes_nothing_and_no_other_column_is_published(tmp_path):
    rules = rules_in(tmp_path)
    assert b"Ann" not in (tmp_path / rules.rolls["vote"].sha256).read_bytes()

    def as_exported(number, author):
        if number % 2 == 0:
            return author.public_key
        point = ec.derive_private_key(int.from_bytes(bytes([number]) * 32), ec.SECP256R1())
        raw = point.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        return f"p256:{urlsafe_b64encode(raw).decode()}"

    rows = [f"{key};{as_exported(n, a)}\r\n" for n, (key, a) in enumerate(VOTERS.items(), 1)]
    (tmp_path / "voters.csv").write_text("Key;Public_Key\r\n" + "".join(rows[::-1]), "utf-16")
    assert read_rules(tmp_path / "rules.toml", tmp_path) == rules


def test_the_board_id_covers_every_rule(tmp_path):
    manifest = Dealer(rules=rules_in(tmp_path)).manifest
    text = manifest.encode().decode()
    assert json.loads(text)["version"] == 2 and Manifest.parse(text) == manifest
    roll = manifest.rules.rolls["cancel"]
    changes = [
        ("70000", "70001"),
        ('"after": "pod"', '"after": "file"'),
        ('"count": 1\n', '"count": 2\n'),
        (f'"size": {roll.size},', '"size": 9,'),
        (roll.sha256, "0" * 64),
        (',\n        "counts": "latest"', ""),
    ]
    ids = {Manifest.parse(text.replace(*change)).board_id for change in changes}
    assert len(ids | {manifest.board_id}) == len(changes) + 1
    with pytest.raises(InputError, match="unknown field `min_bytes`"):
        Manifest.parse(text.replace("max_bytes", "min_bytes"))
    assert json.loads(Dealer().manifest.encode())["version"] == 1


def test_init_warns_of_an_unsigned_kind_that_can_undo_a_signed_one(tmp_path):
    text = '[kinds]\nvote = ["audit"]\naudit = []\n[admit.vote]\nauthors = "voters.csv"\n'
    told = bb_mq("init", tmp_path / "e", "--peers", 1, "--rules", write_rules(tmp_path, text))
    assert "warning: vote is signed, but clashes with audit, which is not" in told.stderr


def test_in_a_ceremony_each_party_reads_the_rolls_for_itself(tmp_path):
    north, east, *_ = parties = organisations(tmp_path)
    for party in parties:
        write_rules(party.home)
    north.send(north.step("hello", "--rules", "rules.toml").stdout.strip(), parties)
    assert "give it with --rules" in east.step("hello", expect=2).stderr
    (east.home / "commission.csv").write_text(f"public_key\n{ONE}\n")
    told = east.step("hello", "--rules", "rules.toml", expect=1).stderr
    assert "differ in `authors` of cancel" in told
    write_rules(east.home)
    for party in parties[1:]:
        party.send(party.step("hello", "--rules", "rules.toml").stdout.strip(), parties)
    for step in STEPS[1:]:
        take_step(parties, step)
    rules = rules_in(tmp_path)
    for party in parties:
        assert Manifest.load(party.folder / "manifest.json").rules == rules
        published = party.folder / "peers" / party.name / "board" / "admission"
        assert {p.name: p.read_bytes() for p in published.iterdir()} == {
            name: (tmp_path / name).read_bytes() for name in rules.pins
        }
