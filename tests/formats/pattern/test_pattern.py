"""A `key_pattern` means what Python's `re` says, and no key makes it take long."""

import pickle
import random
import re
import subprocess
import sys
import warnings
from collections import Counter

import pytest

from bb_mq.errors import InputError
from bb_mq.formats.item import key_fault
from bb_mq.formats.pattern import KeyPattern, backtracking
from bb_mq.formats.pattern.syntax import parse
from bb_mq.formats.rules import TOO_COSTLY, Rules
from bb_mq.limits import MAX_BATCH_ITEMS, MAX_PATTERN_STEPS
from tests.support import ROOT, bb_mq

ORDINARY = r"([A-Z0-9]+-?)+"
LOOKING = r"(?!0)([A-Z0-9]+-?)+"
KELVIN, LONG_S, DESERET = "\u212a", "\u017f", "\U00010400"
LETTERS = ["a", "a", "a", "b", "b", "A", "k", "s", "1", "-", " ", "_", "é", "É", LONG_S, DESERET]
SETS = [
    *"aaabbAks1-é.",
    *(
        [
            r"\d",
            r"\D",
            r"\w",
            r"\W",
            r"\s",
            r"\S",
            r"[ab]",
            r"[^a]",
            r"[^\W1]",
            r"[a-zé]",
            r"[^\s\S]",
            r"[Z-a]",
            r"[à-\U00010400]",
            r"\n",
        ]
    ),
    *(KELVIN, LONG_S, DESERET, "{", r"\ "),
]
ANCHORS = ["^", "$", r"\A", r"\Z", r"\b", r"\B", ""]
COUNTS = ["*", "+", "?", "{2}", "{,2}", "{1,3}", "{2,}", "{0}", "{,1001}", "{1,5000}", "{1025}"]
GROUPS = ["(%s)", "(?:%s)", "(?i:%s)", "(?-i:%s)", "(?s:%s)", "(?m:%s)"]
HARD_GROUPS = ["(?=%s)", "(?!%s)", "(?<=%s)", "(?<!%s)", "(?>%s)", "(?u:%s)", "(?(1)%s|b)"]


def rules_with(pattern):
    return Rules.build({"vote": []}, pattern)


def labels(keys):
    return "\n".join(f"{key}\0vote" for key in keys).encode()


def random_pattern(rng, hard, depth=3):
    def part():
        roll = rng.random()
        if roll < 0.12:
            return rng.choice(ANCHORS + [r"\1"] * 4 * hard)
        text = rng.choice(SETS)
        if depth and roll > 0.6:
            text = rng.choice(GROUPS + HARD_GROUPS * hard) % random_pattern(rng, hard, depth - 1)
        if rng.random() < 0.5:
            text += rng.choice(COUNTS[:3] * 3 + COUNTS) + rng.choice(["", "", "?", "+" * hard])
        return text

    options = rng.choice([1, 1, 2])
    return "|".join("".join(part() for _ in range(rng.randint(1, 3))) for _ in range(options))


def random_cases(seed, count, hard):
    """Patterns with keys. The keys are short, and the patterns small, for the sake of `re`."""
    rng = random.Random(seed)
    while count:
        text = rng.choice(["", "", "(?i)", "(?x)"]) + random_pattern(rng, hard, 2)
        try:
            with warnings.catch_warnings(action="ignore"):
                rules = rules_with(text)
        except InputError:
            continue
        if text and not re.search(r"\)\{1025", text):
            keys = {"".join(rng.choices(LETTERS, k=rng.randint(1, 4))) for _ in range(60)}
            yield text, rules, sorted(key for key in keys if not key_fault(key))
            count -= 1


def released_verdict(pattern, key):
    try:
        return not key_fault(key) and bool(re.fullmatch(pattern, key, re.ASCII))
    except SystemError:
        return False


@pytest.mark.parametrize("hard", [False, True], ids=["regular", "with what RE2 lacks"])
def test_random_patterns_mean_what_re_says(hard):
    seen = Counter()
    for text, rules, keys in random_cases(1, 1000, hard):
        faults = {key: rules.fault(key, "vote", steps=2000) for key in keys}
        for key, fault in faults.items():
            if fault == TOO_COSTLY and rules.warning():
                continue
            assert (fault is None) == released_verdict(text, key), (text, key, fault)
            seen[fault is None, rules.warning() is None] += 1
        plain = [key for key in keys if key.isascii() and not rules.fault(key, "vote")]
        assert not plain or rules.all_plain(labels(plain)), text
        for key in [key for key in keys if faults[key]][:3]:
            assert not rules.all_plain(labels([*plain[:1], key, *plain[1:]])), (text, key)
    assert min(seen[True, not hard], seen[False, not hard]) > 1000


def test_the_simulation_goes_the_way_that_re_goes():
    """Its count says something of `re` only so long as it makes the same search."""
    compared = 0
    for text, _, keys in random_cases(2, 600, hard=True):
        tree = parse(text)
        for key in keys:
            simulation = backtracking._Simulation(key, 10**7)
            found = simulation.search(tree, 0, {}, to_the_end=True)
            assert bool(found) == released_verdict(text, key), (text, key)
            # Giving a character back is two steps of the simulation, and one of the ceiling.
            steps = 10**7 - simulation._steps_left
            assert steps <= 2 * backtracking.most_steps(tree, len(key)), (text, key)
            compared += bool(found)
    assert compared > 1000


@pytest.mark.parametrize(
    ("pattern", "good", "bad"),
    [
        (r"a\sb", ["a b"], ["a\vb", "a\xa0b"]),
        (r"a\Sb", ["a\xa0b", "aéb"], ["a b", "a\vb"]),
        ("a{,2}b", ["b", "aab"], ["aaab", "a{,2}b"]),
        ("(?i)[r-t]é", ["Sé", "sé"], [f"{LONG_S}é", "sÉ"]),
        (f"(?i){KELVIN}|x", ["X"], ["k", "K"]),
        (r"^a$", ["a"], ["a\n", "a\na", "aa"]),
        (r"\Aa\Z", ["a"], ["a\n", "az"]),
        (r"a$\n?b?", ["a"], ["ab", "a\nb"]),
        (r"\w\b.", ["aé"], ["ab", "éa"]),
        (r"\d", ["7"], ["\u0667"]),
        (".{2}", ["é" + DESERET], ["é", DESERET]),
        ("a{1001}", ["a" * 1001], ["a" * 1000, "a" * 1002]),
        ("a{999,1010}", ["a" * 999, "a" * 1010], ["a" * 998, "a" * 1011]),
        ("a{1,4000000000}", ["a" * 1024], ["a" * 1025]),
        ("a{4000000000}|b", ["b"], ["a" * 1024]),
        ("(ab){0,511}c?", ["ab" * 511], ["ab" * 512]),
        ("(a{30}b?){34}", ["a" * 1020], ["a" * 990, "a" * 1021]),
        ("(a?){1030}b", ["b", "a" * 1023 + "b"], ["a"]),
        ("(" * 300 + "a" + ")" * 300, ["a"], ["b"]),
        ("(" * 200 + "a" + ")?" * 200, ["a"], ["b"]),
    ],
    ids=lambda value: ascii(value[:20]) if isinstance(value, str) else "",
)
def test_where_re2_differs_the_meaning_is_pythons(pattern, good, bad):
    rules = rules_with(pattern)
    assert rules.warning() is None
    for key in good + bad:
        assert (rules.fault(key, "vote") is None) == (key in good) == released_verdict(pattern, key)
        assert not rules.all_plain(labels([key])) or key in good


@pytest.mark.parametrize(
    ("pattern", "key"),
    [
        (r"(?!000)\d{3}-\d+", "123-" + "4" * 1020),
        (r"(?!.*--)[a-z-]+", "a-" * 512),
        (r"(?:(?!--).)+", "a-" * 512),
        (r"(?=.*\d)(?=.*[a-z]).{8,}", "a1" + "-" * 1022),
        (r"(\w{2})-\1\d*+", "ab-ab" + "7" * 1000),
        (r"(?u:\w+)", "é" * 512),
        (LOOKING, "VIC-0042-7781-" + "A" * 1000),
        (r"(\w{1,64}/){1,64}\w+", "abc/" * 12 + "d"),
    ],
    ids=lambda value: value[:20],
)
def test_likely_patterns_that_re2_lacks_still_take_long_keys(pattern, key):
    rules = rules_with(pattern)
    assert "backtracking" in rules.warning()
    assert rules.fault(key, "vote") is None


@pytest.mark.parametrize(
    "pattern",
    [ORDINARY, LOOKING, r"(1+)+\1", r"(?=(1|11)*y).*", r"(?>(1*)*y)", r"(1{1,99}){1,99}"],
)
def test_no_key_and_no_batch_holds_a_process(pattern):
    """In a process of its own, since `re` cannot be interrupted. It would need aeons."""
    program = f"""
from bb_mq.formats.rules import Rules
rules = Rules.build({{"vote": []}}, {pattern!r})
keys = ["1" * (60 + n % 960) + "x" for n in range({MAX_BATCH_ITEMS})]
assert all(rules.fault(key, "vote") for key in keys[::16])
assert not rules.all_plain("\\n".join(key + "\\0vote" for key in keys).encode())
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, timeout=60)


def test_a_keys_verdict_does_not_depend_on_its_batch_and_its_steps_are_bounded(monkeypatch):
    steps, ways = Counter(), backtracking._Simulation._ways

    def counting(self, *arguments):
        steps[self._key] += 1
        return ways(self, *arguments)

    monkeypatch.setattr(backtracking._Simulation, "_ways", counting)
    pattern = KeyPattern(r"(?:(1+)+\1y|.*)")
    keys = [f"{'1' * ones}-{number:060}" for number in range(20) for ones in range(12)]
    verdicts = [pattern.matches(key) for key in keys]
    assert {*verdicts} == {True, None}
    assert MAX_PATTERN_STEPS / 2 < max(steps.values()) <= MAX_PATTERN_STEPS
    assert pattern.matches_all(k for k, verdict in zip(keys, verdicts, strict=True) if verdict)
    assert not pattern.matches_all(keys)


@pytest.mark.parametrize("pattern", [ORDINARY, LOOKING])
def test_rules_that_have_been_used_can_still_go_to_another_process(pattern):
    rules = rules_with(pattern)
    assert rules.fault("A-1", "vote") is None
    assert pickle.loads(pickle.dumps(rules)).fault("A-1", "vote") is None


def test_a_costly_key_is_refused_in_words_that_say_so():
    assert rules_with(LOOKING).fault("1" * 40 + "x", "vote") == TOO_COSTLY
    assert "does not match" in rules_with(ORDINARY).fault("1" * 40 + "x", "vote")


@pytest.mark.parametrize("pattern", [ORDINARY, LOOKING])
def test_init_and_the_ceremony_warn_of_a_pattern_that_backtracks(pattern, tmp_path):
    (tmp_path / "rules.toml").write_text(f"key_pattern = '{pattern}'\n[kinds]\nvote = []\n")
    start = ["ceremony", "start", "--dir", "north", "--origin", "board.example"]
    start += ["--peers", "north", "--name", "north", "--address", "127.0.0.1:7101"]
    for command in (["init", "trial"], start):
        said = bb_mq(*command, "--rules", "rules.toml", cwd=tmp_path).stderr
        assert ("warning: key_pattern has a lookahead" in said) == (pattern == LOOKING)
        assert ("key_pattern" in said) == (pattern == LOOKING)
