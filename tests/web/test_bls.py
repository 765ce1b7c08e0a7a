"""The page's own BLS code, in a real browser, against published vectors and other libraries."""

import json
import random
import re
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from math import gcd
from pathlib import Path
from threading import Thread

import pytest
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.constants import G2_COFACTOR
from py_ecc.bls.hash_to_curve import map_to_curve_G1
from py_ecc.bls.point_compression import (
    compress_G2,
    decompress_G1,
    decompress_G2,
    modular_squareroot_in_FQ2,
)
from py_ecc.optimized_bls12_381.constants import ISO_11_A, ISO_11_B, ISO_11_Z

from bb_mq.crypto import bls
from bb_mq.web.page import read_static
from tests.crypto.test_bls import QUICKNET_KEY, ROUND_72750, beacon, g1_bytes
from tests.npm import NODE_MODULES, needs_npm
from tests.support import DATA, ROOT, needs_data

P = curve.field_modulus
G1_COFACTOR = 0x396C8C005555E1568C00AAAB0000AAAB
MESSAGE = b"message"
KEY, SIGNATURE = bls.public_key(7), bls.sign(7, MESSAGE)
COMPRESSED, INFINITY, UPPER = 0x80, 0x40, 0x20

_FOLDERS = {
    "static": ROOT / "bb_mq/web/static",
    "tests": Path(__file__).parent,
    "npm": NODE_MODULES,
}
_BLANK = """<link rel="icon" href="data:,">
<script type="importmap">{"imports": {"@noble/": "/npm/@noble/"}}</script>"""


class Modules(SimpleHTTPRequestHandler):
    def translate_path(self, path):
        _, folder, rest = path.split("/", 2)
        return str(_FOLDERS[folder] / rest)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Modules) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@contextmanager
def driven(browser, site):
    """A blank tab, with bls_driver.js as `driver`."""
    with browser.new_page() as page:
        page.route(f"{site}/", lambda route: route.fulfill(body=_BLANK, content_type="text/html"))
        page.goto(site)
        page.unroute_all()
        page.evaluate("async () => { window.driver = await import('/tests/bls_driver.js') }")
        yield page


@pytest.fixture(scope="module")
def page(browser, site):
    with driven(browser, site) as page:
        yield page


def ask(page, library, function, cases):
    """The answers to cases that all run at once, as a receipt's and a checkpoint's checks may."""
    return page.evaluate(
        f"""async cases => {{
            const library = await driver.{library};
            return Promise.all(cases.map(each => library.{function}(...each)));
        }}""",
        [[part.hex() for part in case] for case in cases],
    )


@pytest.fixture
def ours(page):
    return partial(ask, page, "ours")


@pytest.fixture
def noble(page):
    return partial(ask, page, "loadNoble()")


def g2_bytes(point):
    return b"".join(half.to_bytes(48) for half in compress_G2(point))


def point_of(data):
    """On the curve, but perhaps outside the subgroup. Raises ValueError if it is off the curve."""
    if len(data) == 48:
        return decompress_G1(int.from_bytes(data))
    return decompress_G2((int.from_bytes(data[:48]), int.from_bytes(data[48:])))


def is_on_curve(data):
    try:
        return bool(point_of(data))
    except ValueError:
        return False


def small_xs(size, on_curve):
    spellings = (bytes([COMPRESSED]) + x.to_bytes(size - 1) for x in count(1))
    return (data for data in spellings if is_on_curve(data) == on_curve)


def flipped(data, bit):
    return (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))


def bad_forms_of(good):
    size, encode = len(good), g1_bytes if len(good) == 48 else g2_bytes
    outside = next(small_xs(size, on_curve=True))
    torsion = curve.multiply(point_of(outside), bls.ORDER)
    assert not curve.is_inf(torsion)
    return {
        "off the curve": next(small_xs(size, on_curve=False)),
        "outside the subgroup": outside,
        "of an order prime to r": encode(torsion),
        "plus a point of such an order": encode(curve.add(point_of(good), torsion)),
        "not marked as compressed": bytes([good[0] ^ COMPRESSED]) + good[1:],
        "marked as infinity": bytes([good[0] | INFINITY]) + good[1:],
        "all ones": b"\xff" * size,
        **{
            f"x = 0, flags {flags:03b}": bytes([flags << 5]) + bytes(size - 1) for flags in range(8)
        },
    }


def test_a_known_drand_signature_verifies_for_its_round_and_key_only(ours):
    good = (QUICKNET_KEY, beacon(72750), ROUND_72750)
    cases = [good, (QUICKNET_KEY, beacon(72751), ROUND_72750), (KEY, *good[1:]), good]
    assert ours("verify", cases) == [True, False, False, True]


@needs_data
def test_every_drand_beacon(ours):
    chain = json.loads((DATA / "vectors" / "drand-quicknet.json").read_text())
    key = bytes.fromhex(chain["public_key"])
    cases = [(key, beacon(b["round"]), bytes.fromhex(b["signature"])) for b in chain["beacons"]]
    assert ours("verify", cases) == [True] * 50


@needs_data
def test_hashing_to_the_curve_gives_the_answers_of_rfc_9380(ours):
    suite = json.loads((DATA / "vectors" / "rfc9380-g1.json").read_text())
    assert len(suite["vectors"]) == 5
    for vector in suite["vectors"]:
        p, q0, q1 = ([hex(int(vector[at][axis], 16)) for axis in "xy"] for at in ("P", "Q0", "Q1"))
        assert ours("hash", [(vector["msg"].encode(), suite["dst"].encode())]) == [p]
        assert ours("map", [(int(u, 16).to_bytes(48),) for u in vector["u"]]) == [q0, q1]


def root_of(element):
    root = element ** ((P + 1) // 4)
    return root if root * root == element else None


def test_the_map_agrees_with_py_ecc_where_it_would_divide_by_zero(ours):
    """No known message hashes to these: the map's own exceptions, and those of its isogeny."""
    elements = [curve.FQ(0), root_of(-1 / ISO_11_Z)]
    kernel = re.search(r"ISOGENY_KERNEL = \[(.*?)\]", read_static("blshash.js"), re.DOTALL)[1]
    for x in re.findall(r"0x[0-9a-f]+", kernel):
        d = -ISO_11_B / (ISO_11_A * int(x, 16) + ISO_11_B)  # solved for u, as in section 6.6.2
        if root := root_of(1 + 4 * d):
            elements += filter(None, (root_of((s - 1) / 2 / ISO_11_Z) for s in (root, -root)))
    elements = [u for u in elements if u is not None]
    points = [map_to_curve_G1(u) for u in elements]
    expected = [None if curve.is_inf(p) else [hex(c.n) for c in curve.normalize(p)] for p in points]
    assert None in expected
    assert ours("map", [(u.n.to_bytes(48),) for u in elements]) == expected


def test_square_roots_in_fp2_with_a_zero_coefficient_too(ours):
    elements = [(a, b) for a in (0, 1, 2, 3, P - 1, P - 2) for b in (0, 1, 2, P - 1)]
    roots = ours("sqrt", [(a.to_bytes(48), b.to_bytes(48)) for a, b in elements])
    assert None in roots
    for element, root in zip(map(curve.FQ2, elements), roots, strict=True):
        if root is None:
            assert element != curve.FQ2.zero() and modular_squareroot_in_FQ2(element) is None
        else:
            assert curve.FQ2([int(part, 16) for part in root]) ** 2 == element


def test_signatures_that_the_peers_code_makes_verify(ours):
    polynomial = [random.Random(term).randrange(bls.ORDER) for term in range(3)]
    shares = {peer: bls.sign(bls.share_of(polynomial, peer), MESSAGE) for peer in (0, 2, 3)}
    key, too_few = bls.public_key(polynomial[0]), {0: shares[0], 2: shares[2]}
    signatures = [bls.combine(shares), bls.combine(too_few), shares[0]]
    assert ours("verify", [(key, MESSAGE, each) for each in signatures]) == [True, False, False]
    edges = [(1, b""), (2, bytes(64)), (bls.ORDER - 1, b"\xff" * 70_000)]
    cases = [(bls.public_key(secret), text, bls.sign(secret, text)) for secret, text in edges]
    assert ours("verify", cases) == [True] * 3


@pytest.mark.parametrize("good", [SIGNATURE, KEY], ids=["signature", "key"])
def test_points_off_the_curve_outside_the_subgroup_or_at_infinity_are_refused(ours, good):
    for name, bad in bad_forms_of(good).items():
        case = (bad, MESSAGE, SIGNATURE) if good is KEY else (KEY, MESSAGE, bad)
        assert (ours("decode", [(bad,)]), ours("verify", [case])) == ([None], [False]), name


@pytest.mark.parametrize(
    ("good", "cofactor", "primes"),
    [(SIGNATURE, G1_COFACTOR, (3, 11, 10177)), (KEY, G2_COFACTOR, (13, 23, 2713))],
    ids=["signature", "key"],
)
def test_points_of_small_order_are_refused_alone_or_added_to_a_good_one(
    ours, good, cofactor, primes
):
    encode = g2_bytes if good is KEY else g1_bytes
    for prime in primes:
        factor = bls.ORDER * cofactor // gcd(cofactor, prime**2)
        multiples = (curve.multiply(point_of(x), factor) for x in small_xs(len(good), True))
        small = next(point for point in multiples if not curve.is_inf(point))
        assert curve.is_inf(curve.multiply(small, prime))
        cases = [(encode(small),), (encode(curve.add(small, point_of(good))),)]
        assert ours("decode", cases) == [None, None], prime


def test_infinity_does_not_sign_for_infinity_nor_a_point_for_its_negative(ours):
    no_key, no_signature = (bytes([COMPRESSED | INFINITY]) + bytes(rest) for rest in (95, 47))
    minus_key, minus_signature = (bytes([each[0] ^ UPPER]) + each[1:] for each in (KEY, SIGNATURE))
    pairs = [(no_key, no_signature), (minus_key, SIGNATURE), (KEY, minus_signature)]
    cases = [(key, MESSAGE, signature) for key, signature in [*pairs, (minus_key, minus_signature)]]
    assert ours("verify", cases) == [False, False, False, True]


@pytest.mark.parametrize(("part", "start"), [(2, 0), (0, 0), (0, 48)])
def test_a_coordinate_with_p_added_is_refused(ours, part, start):
    for secret in count(1):  # until the sum leaves the three flags as they are
        good = [bls.public_key(secret), MESSAGE, bls.sign(secret, MESSAGE)]
        data, bad = good[part], good.copy()
        number = int.from_bytes(data[start : start + 48])
        if number % 2**381 + P < 2**381:
            break
    bad[part] = data[:start] + (number + P).to_bytes(48) + data[start + 48 :]
    assert ours("verify", [good, bad]) == [True, False]


def test_wrong_lengths_and_types_are_refused(ours, page):
    signatures = [b"", SIGNATURE[:-1], SIGNATURE + b"\0", SIGNATURE * 2, KEY]
    keys = [b"", KEY[:-1], KEY + b"\0", KEY * 2, SIGNATURE]
    cases = [(KEY, MESSAGE, s) for s in signatures] + [(k, MESSAGE, SIGNATURE) for k in keys]
    assert ours("verify", cases) == [False] * 10
    answers = page.evaluate(
        """async parts => {
            const { verifyBls } = await import("/static/bls.js");
            const good = parts.map(part => Uint8Array.from(part));
            const bad = [null, "text", 7].flatMap(v => good.map((_, i) => good.with(i, v)));
            return Promise.all([good, ...bad].map(each => verifyBls(...each)));
        }""",
        [list(KEY), list(MESSAGE), list(SIGNATURE)],
    )
    assert answers == [True] + [False] * 9


@needs_npm
def test_verdicts_equal_those_of_noble_on_valid_and_mutated_signatures(ours, noble):
    rng, cases = random.Random(1), []
    for _ in range(10):
        secret, message = rng.randrange(1, bls.ORDER), rng.randbytes(rng.randrange(1, 200))
        key, signature = bls.public_key(secret), bls.sign(secret, message)
        cases += [
            (key, message, signature),
            (key, flipped(message, rng.randrange(8 * len(message))), signature),
            (key, message, bls.sign(rng.randrange(1, bls.ORDER), message)),
            (key, message, flipped(signature, rng.randrange(8 * 48))),
            (flipped(key, rng.randrange(8 * 96)), message, signature),
        ]
    expected = [True, False, False, False, False] * 10
    assert ours("verify", cases) == noble("verify", cases) == expected
    assert [bls.verify(*case) for case in cases] == expected


@needs_npm
@pytest.mark.parametrize(
    "encode", [partial(bls.sign, message=b""), bls.public_key], ids=["G1", "G2"]
)
def test_points_equal_those_of_noble_on_valid_mutated_and_random_encodings(ours, noble, encode):
    rng, encodings = random.Random(2), []
    for _ in range(15):
        good = encode(rng.randrange(1, bls.ORDER))
        size, bits = len(good), 8 * len(good)
        any_x = b"".join(rng.randrange(P).to_bytes(48) for _ in range(size // 48))
        encodings += [good, flipped(good, rng.randrange(bits)), flipped(any_x, bits - 1)]
        encodings += [flipped(good, bits - rng.randint(1, 3)), rng.randbytes(size)]
    points = ours("decode", [(each,) for each in encodings])
    assert points == noble("decode", [(each,) for each in encodings])
    assert None not in points[::5] and None in points


@needs_npm
def test_hashes_equal_those_of_noble(ours, noble):
    rng = random.Random(3)
    cases = [(rng.randbytes(size), rng.randbytes(rng.randint(1, 255))) for size in range(0, 200, 5)]
    assert ours("hash", cases) == noble("hash", cases)


def test_a_check_lets_other_tasks_run_needs_no_timer_and_checks_a_key_once(browser, site):
    other = (QUICKNET_KEY, beacon(72750), ROUND_72750)
    with driven(browser, site) as page:
        page.evaluate("setTimeout = setInterval = requestAnimationFrame = undefined")
        _, first, second = (
            page.evaluate("parts => driver.watch(...parts)", [part.hex() for part in case])
            for case in (other, (KEY, MESSAGE, SIGNATURE), (KEY, MESSAGE, SIGNATURE))
        )
    assert first["valid"] and second["valid"]
    assert second["interruptions"] > second["steps"] / 10 > 50
    assert first["steps"] > second["steps"] + 100
