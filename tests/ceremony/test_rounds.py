"""The rounds among four parties, of whom `d` misbehaves in every way that its keys allow."""

import hashlib
import secrets
from functools import cache
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from nacl import bindings
from nacl.public import PublicKey, SealedBox

from bb_mq.ceremony import messages, run_locally
from bb_mq.ceremony.messages import BadDeal, Complaint, Equivocation, Terms, parse
from bb_mq.ceremony.roster import Cheated, possession_message
from bb_mq.ceremony.rounds import Party
from bb_mq.crypto import bls
from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.formats.directory import Address
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from tests.formats.mutations import mutations

ADDRESS = Address("tcp://peer.example:7101", "tcp://peer.example:7102")


class Table:
    """Every file of one honest ceremony."""

    def __init__(self):
        self.terms = Terms.propose("test.example", "abcd", 3, DEFAULT_RULES)
        self.a, self.b, self.c, self.d = parties = [
            Party.create(self.terms, name, ADDRESS) for name in "abcd"
        ]
        self.hellos = {party.name: party.hello for party in parties}
        self.roster = self.a.meet(self.hellos)
        self.deals = {party.name: party.deal(self.roster) for party in parties}
        self.results = {party.name: party.confirm(self.roster, self.deals) for party in parties}
        self.confirmations = {name: each.confirmation for name, each in self.results.items()}

    def altered(self, files, **changes):
        """`files`, with that of `d` changed and signed again."""
        return files | {"d": self.d.sign(replace(files["d"].body, **changes))}

    def finish(self, inbox):
        self.a.finish(self.results["a"], inbox)


@cache
def honest():
    return Table()


@pytest.fixture
def table():
    return honest()


@pytest.fixture(scope="module")
def earlier():
    return Table()


@pytest.mark.parametrize(("peers", "threshold"), [(1, 1), (2, 2), (4, 3), (4, 4), (7, 5), (16, 11)])
def test_t_shares_sign_for_the_group_and_fewer_do_not(peers, threshold):
    names = [f"peer{i}" for i in range(peers)]
    manifest, keys = run_locally("test.example", names, threshold, DEFAULT_RULES)
    assert Manifest.parse(manifest.encode().decode()) == manifest
    for peer, name, own in zip(manifest.peers, names, keys, strict=True):
        assert (peer.name, peer.sign_key, peer.link_key) == (name, own.sign_key, own.link_key)
        assert peer.share_key == bls.public_key(own.share_secret)
    shares = [(i, own.share(b"message")) for i, own in enumerate(keys)]
    assert manifest.signed_by_group(b"message", manifest.combine(dict(shares[-threshold:])))
    if threshold > 1:
        too_few = manifest.combine(dict(shares[: threshold - 1]))
        assert not manifest.signed_by_group(b"message", too_few)


def test_each_local_ceremony_makes_a_new_board_with_the_given_rules():
    rules = Rules.build({"pod": ["pod"]}, "[0-9]+")
    one, other = (run_locally("test.example", "abcd", None, rules)[0] for _ in range(2))
    assert (one.threshold, one.rules) == (3, rules)
    assert one.group_key != other.group_key


@pytest.mark.parametrize(
    ("origin", "names", "threshold", "cause"),
    [
        ("a b", "abcd", 3, "origin"),
        ("o", "abcd", 2, "two thirds"),
        ("o", "abcd", 0, "two thirds"),
        ("o", "abcd", 5, "more than the 4"),
        ("o", "", 1, "1 to 16"),
        ("o", "abca", 3, "two peers are named a"),
        ("o", ["../a"], 1, "lower-case"),
    ],
)
def test_impossible_terms_are_refused(origin, names, threshold, cause):
    with pytest.raises(InputError, match=cause):
        run_locally(origin, names, threshold, DEFAULT_RULES)


def test_the_group_key_holds_every_contribution_and_its_secret_is_never_used(monkeypatch):
    secrets_used = []
    for name in ("public_key", "sign"):
        real = getattr(bls, name)
        monkeypatch.setattr(
            bls, name, lambda secret, *rest, f=real: secrets_used.append(secret) or f(secret, *rest)
        )
    table = Table()
    monkeypatch.undo()
    (group_key,) = {result.manifest.group_key for result in table.results.values()}
    assert group_key == bls.add_keys(deal.body.commitments[0] for deal in table.deals.values())
    assert secrets_used
    assert group_key not in map(bls.public_key, secrets_used)


def rounds_of(table):
    return {
        "hello": (table.hellos, table.a.meet),
        "deal": (table.deals, lambda inbox: table.a.confirm(table.roster, inbox)),
        "confirmation": (table.confirmations, table.finish),
    }


@pytest.mark.parametrize("step", ["hello", "deal", "confirmation"])
class TestEveryRound:
    def test_names_all_who_are_missing(self, table, step):
        files, take = rounds_of(table)[step]
        with pytest.raises(Unavailable, match=f"the {step} of b, d is missing"):
            take({name: files[name] for name in "ac"})

    def test_names_a_stale_file(self, table, earlier, step):
        files, take = rounds_of(table)[step]
        with pytest.raises(Invalid, match=f"old.json: this {step} of d is stale"):
            take(files | {"old.json": rounds_of(earlier)[step][0]["d"]})

    def test_refuses_a_stale_file_that_was_relabelled(self, table, earlier, step):
        files, take = rounds_of(table)[step]
        old = replace(rounds_of(earlier)[step][0]["d"], ceremony=table.terms.id)
        with pytest.raises(Invalid, match="changed after it was made"):
            take(files | {"d": old})

    def test_refuses_a_file_in_the_name_of_another_party(self, table, step):
        files, take = rounds_of(table)[step]
        forged = messages.sign(table.d.keys, table.terms.id, "b", files["d"].body)
        with pytest.raises(Invalid, match="forged") as caught:
            take(files | {"forged.json": forged})
        assert not isinstance(caught.value, Cheated)

    def test_refuses_an_outsider(self, table, step):
        files, take = rounds_of(table)[step]
        outsider = messages.sign(table.d.keys, table.terms.id, "e", files["d"].body)
        with pytest.raises(Invalid, match="e is not a party"):
            take(files | {"e": outsider})

    def test_takes_duplicates_and_files_of_other_steps_in_any_order(self, table, step):
        files, take = rounds_of(table)[step]
        everything = [m for each, _ in rounds_of(table).values() for m in each.values()] * 2
        copies = {str(i): parse(m.encode().decode(), i) for i, m in enumerate(everything[::-1])}
        assert take(copies) == take(files)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"box_key": bytes(32)}, "weak key"),
        ({"link_key": b"\1" + bytes(31)}, "weak key"),
        ({"link_key": b"short"}, "weak key"),
        ({"address": Address("ipc:///tmp/x", "tcp://a:1")}, "not a host"),
        ({"address": Address('tcp://a"\n[store]:1', "tcp://a:1")}, "not a host"),
        ({"address": Address("tcp://a:1", "tcp://a:65536")}, "not a host"),
        ({"terms": Terms.propose("test.example", "abcd", 4, DEFAULT_RULES)}, "its terms"),
    ],
)
def test_a_wrong_hello_is_named(table, change, cause):
    with pytest.raises(Invalid, match=f"d signed a wrong hello: .*{cause}"):
        table.a.meet(table.altered(table.hellos, **change))


def test_a_copied_key_is_refused(table):
    with pytest.raises(Invalid, match="b and d claim the same key"):
        table.a.meet(table.altered(table.hellos, link_key=table.b.keys.link_key))


def dealt(table, polynomial):
    """The fields of a deal by `d` that is true to this polynomial."""
    commitments = tuple(map(bls.public_key, polynomial))
    claim = possession_message(table.terms.id, "d", commitments[0])
    return {
        "commitments": commitments,
        "possession": bls.sign(polynomial[0], claim),
        "shares": tuple(
            boxed(party, bls.share_of(polynomial, i).to_bytes(32))
            for i, party in enumerate((table.a, table.b, table.c, table.d))
        ),
    }


def boxed(party, data):
    return SealedBox(PublicKey(party.hello.body.box_key)).encrypt(data)


def with_share_for_a(table, box):
    fields = dealt(table, [5, 6, 7])
    return fields | {"shares": (box, *fields["shares"][1:])}


def copied_from_b(table):
    deal = table.deals["b"].body
    return {name: getattr(deal, name) for name in ("commitments", "possession", "shares")}


def possession_for(ceremony):
    return {"possession": bls.sign(5, possession_message(ceremony, "d", bls.public_key(5)))}


def false_hello_of_b(table):
    a, b, c, d = table.roster.stamps
    return {"hellos": (a, replace(b, digest=bytes(32)), c, d)}


WRONG_DEALS = {
    "one commitment more": (lambda t: dealt(t, [5, 6, 7, 8]), "4 commitments.* exactly 3"),
    "one commitment fewer": (lambda t: dealt(t, [5, 6]), "2 commitments.* exactly 3"),
    "no commitment": (lambda t: {"commitments": ()}, "0 commitments"),
    "padded with the identity": (lambda t: dealt(t, [5, 6, 0]), "not a BLS key"),
    "no secret": (lambda t: dealt(t, [0, 6, 7]), "not a BLS key"),
    "no possession": (lambda t: {"possession": b""}, "proof of possession"),
    "copied from another dealer": (copied_from_b, "proof of possession"),
    "possession from another ceremony": (
        lambda t: dealt(t, [5, 6, 7]) | possession_for(bytes(32)),
        "proof of possession",
    ),
    "a share left out": (lambda t: {"shares": t.deals["d"].body.shares[:3]}, "the 4 parties"),
    "a hello left out": (lambda t: {"hellos": t.roster.stamps[:3]}, "the 4 parties"),
    "a hello made up": (false_hello_of_b, "a hello that b did not sign"),
    "a wrong share": (
        lambda t: with_share_for_a(t, boxed(t.a, (19).to_bytes(32))),
        "share for a does not match",
    ),
    "an unreduced share": (
        lambda t: with_share_for_a(t, boxed(t.a, (18 + bls.ORDER).to_bytes(32))),
        "share for a does not match",
    ),
    "a box for another": (
        lambda t: with_share_for_a(t, boxed(t.b, (18).to_bytes(32))),
        "share for a cannot be decrypted",
    ),
    "an empty box": (lambda t: with_share_for_a(t, b""), "share for a cannot be decrypted"),
}


def test_the_wrong_deals_differ_from_a_good_one_only_in_their_fault(table):
    good = with_share_for_a(table, boxed(table.a, (18).to_bytes(32)))
    result = table.a.confirm(table.roster, table.altered(table.deals, **good))
    assert result.manifest.peers[0].share_key == bls.public_key(result.keys.share_secret)


def complaint_of(party, fault):
    return {"complaint.json": parse(party.sign(fault.complaint).encode().decode(), "complaint")}


@pytest.mark.parametrize("case", WRONG_DEALS)
def test_a_wrong_deal_is_named_and_proven_to_a_party_that_got_a_good_one(table, case):
    change, cause = WRONG_DEALS[case]
    verdict = f"^d signed a wrong deal: .*{cause}"
    with pytest.raises(Cheated, match=verdict) as caught:
        table.a.confirm(table.roster, table.altered(table.deals, **change(table)))
    assert bool(caught.value.complaint.proof.box_secret) == ("share for a" in cause)
    with pytest.raises(Invalid, match=verdict):
        table.c.finish(table.results["c"], complaint_of(table.a, caught.value))


def test_a_two_faced_dealer_is_caught_by_every_honest_party(table):
    other_face = table.deals | {"d": table.d.deal(table.roster)}
    results = table.results | {"b": table.b.confirm(table.roster, other_face)}
    confirmations = {name: results[name].confirmation for name in "abc"}
    for party in (table.a, table.b, table.c):
        with pytest.raises(Cheated, match=r"^d is two-faced: .* two different deals") as caught:
            party.finish(results[party.name], confirmations)
    with pytest.raises(Cheated, match=r"^d is two-faced.*the complaint of c"):
        table.finish(complaint_of(table.c, caught.value))


def test_two_faces_that_make_the_same_board_are_still_caught(table):
    one, other = (table.altered(table.deals, **dealt(table, [5, 6, 7])) for _ in range(2))
    seen_by_a, seen_by_b = table.a.confirm(table.roster, one), table.b.confirm(table.roster, other)
    assert seen_by_a.manifest == seen_by_b.manifest
    with pytest.raises(Cheated, match=r"^d is two-faced"):
        table.a.finish(seen_by_a, {"b": seen_by_b.confirmation})


def test_a_two_faced_hello_is_caught_in_the_next_round(table):
    moved = table.altered(table.hellos, address=Address("tcp://x:1", "tcp://x:2"))
    deals = table.deals | {"b": table.b.deal(table.b.meet(moved))}
    with pytest.raises(Cheated, match=r"^d is two-faced: .* two different hellos") as caught:
        table.a.confirm(table.roster, deals)
    with pytest.raises(Cheated, match=r"^d is two-faced"):
        table.c.confirm(table.roster, complaint_of(table.a, caught.value))


def test_a_second_key_for_a_name_stops_the_ceremony_but_proves_nothing(table):
    second = {"d": Party.create(table.terms, "d", ADDRESS).hello}
    with pytest.raises(Invalid, match="two different hellos of d: d and again"):
        table.a.meet(table.hellos | {"again": second["d"]})
    deals = table.deals | {"b": table.b.deal(table.b.meet(table.hellos | second))}
    with pytest.raises(Invalid, match=r"Either d sent out two hellos, or .* by b") as caught:
        table.a.confirm(table.roster, deals)
    assert not isinstance(caught.value, Cheated)


def made_up_stamps_of_b(table, earlier):
    real, body = table.deals["b"].stamp, table.deals["d"].body
    return [
        replace(real, digest=bytes(32)),
        replace(real, signature=bytes(64)),
        table.hellos["b"].stamp,
        table.confirmations["b"].stamp,
        table.deals["d"].stamp,
        messages.sign(table.b.keys, earlier.terms.id, "b", body).stamp,
        messages.sign(table.d.keys, table.terms.id, "b", body).stamp,
    ]


def test_a_lying_confirmation_cannot_frame_a_dealer(table, earlier):
    a, _, c, d = table.confirmations["d"].body.deals
    for stamp in made_up_stamps_of_b(table, earlier):
        with pytest.raises(Invalid, match=r"^d signed a false confirmation: .* b did not sign"):
            table.finish(table.altered(table.confirmations, deals=(a, stamp, c, d)))


@pytest.mark.parametrize("change", [{"board_id": bytes(32)}, {"deals": ()}])
def test_a_confirmation_of_something_else_is_named(table, change):
    with pytest.raises(Invalid, match=r"^d signed a false confirmation"):
        table.finish(table.altered(table.confirmations, **change))


def test_a_false_complaint_cannot_frame_a_dealer(table, earlier):
    deal = table.deals["b"]
    proofs = [Equivocation("deal", (deal.stamp, s)) for s in made_up_stamps_of_b(table, earlier)]
    proofs += [
        Equivocation("deal", (deal.stamp, deal.stamp)),
        Equivocation("\x1b[2J", (deal.stamp, table.hellos["b"].stamp)),
        BadDeal(deal.body, deal.stamp),
        BadDeal(deal.body, deal.stamp, table.d.box_secret),
        BadDeal(deal.body, deal.stamp, table.c.box_secret),
        BadDeal(deal.body, deal.stamp, bytes(32)),
        BadDeal(replace(deal.body, commitments=()), deal.stamp),
    ]
    for complaint in [*(Complaint("b", proof) for proof in proofs), Complaint("e", proofs[0])]:
        with pytest.raises(Invalid, match=r"^d signed a false complaint|^d has the key") as caught:
            table.finish({"complaint.json": table.d.sign(complaint)})
        assert not isinstance(caught.value, Cheated)


def test_a_second_signature_on_the_same_deal_is_not_a_second_face(table):
    # Ed25519 by hand, with a random nonce in place of the derived one.
    deal, reduce = table.deals["d"], bindings.crypto_core_ed25519_scalar_reduce
    statement = messages._statement("deal", deal.ceremony, "d", deal.stamp.digest)
    secret = bindings.crypto_sign_ed25519_sk_to_curve25519(table.d.keys.sign_seed + deal.key)
    nonce = reduce(secrets.token_bytes(64))
    point = bindings.crypto_scalarmult_ed25519_base_noclamp(nonce)
    challenge = reduce(hashlib.sha512(point + deal.key + statement).digest())
    product = bindings.crypto_core_ed25519_scalar_mul(challenge, reduce(secret + bytes(32)))
    again = replace(deal, signature=point + bindings.crypto_core_ed25519_scalar_add(nonce, product))
    seen_by_b = table.b.confirm(table.roster, table.deals | {"d": again})
    assert seen_by_b.confirmation != table.confirmations["b"]
    table.finish(table.confirmations | {"b": seen_by_b.confirmation})


def test_the_binary_encoding_keeps_neighbouring_fields_apart(table):
    variants = [
        replace(table.terms, **change)
        for change in (
            {"names": ("ab", "c")},
            {"names": ("a", "bc")},
            {"kinds": {"a": ["b"], "b": []}},
            {"kinds": {"a": [], "b": ["b"]}},
            {"key_pattern": "x", "nonce": b""},
            {"key_pattern": "", "nonce": b"x"},
        )
    ]
    assert all(one.id != other.id for one, other in combinations(variants, 2))


@settings(max_examples=150)
@given(st.data(), st.sampled_from(["hello", "deal", "confirmation"]))
def test_a_damaged_file_is_an_error_of_ours_and_blames_nobody(data, step):
    files, take = rounds_of(honest())[step]
    damaged = data.draw(mutations(files["d"].encode())).decode(errors="replace")
    try:
        message = parse(damaged, "d")
        take(files | {"d": message})
    except Error as error:
        assert " signed a " not in str(error) and str(error).isprintable()
    else:
        assert message == files["d"]


def test_deep_nesting_is_an_error_of_ours():
    for text in ("[" * 100_000, '{"version": 1, "body": ' + '{"deal":' * 100_000):
        with pytest.raises(InputError, match="not a ceremony file"):
            parse(text, "deep.json")
