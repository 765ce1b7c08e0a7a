"""Matching a board's `key_pattern`, which means what Python's `re` says, in bounded time.

`re` backtracks, so an ordinary pattern such as `([A-Z0-9]+-?)+` can take years over a short key.
Most patterns are therefore translated for RE2, which takes linear time. The rest stay with `re`,
which is given only the keys that it is known to settle quickly. No clock has a say in that, so
every peer, client and auditor reaches the same verdict.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable
from functools import partial

from bb_mq.formats.pattern.backtracking import ends_within, most_steps
from bb_mq.formats.pattern.linear import Inexpressible, compile_lines
from bb_mq.formats.pattern.syntax import parse
from bb_mq.limits import MAX_KEY_BYTES, MAX_PATTERN_STEPS, MAX_UNCOUNTED_PATTERN_STEPS


class KeyPattern:
    """Only for keys that `key_fault` passes: none is empty, too long, or has a line break.

    `obstacle` names what keeps the pattern from RE2, if anything does. A key of up to
    `safe_length` characters is always decided.
    """

    def __init__(self, text: str) -> None:
        self._original, self._tree = re.compile(text, re.ASCII), parse(text)
        self.obstacle: str | None = None
        self.safe_length = MAX_KEY_BYTES
        try:
            self._match_lines = compile_lines(self._tree)
        except Inexpressible as error:
            self.obstacle = str(error)
            lengths, cost = range(1, MAX_KEY_BYTES + 1), partial(most_steps, self._tree)
            self.safe_length = bisect_right(lengths, MAX_UNCOUNTED_PATTERN_STEPS, key=cost)

    def __reduce__(self) -> tuple[type[KeyPattern], tuple[str]]:
        """So that a manifest can be pickled, as for a pool of processes."""
        return KeyPattern, (self._original.pattern,)

    def matches(self, key: str, steps: int = MAX_PATTERN_STEPS) -> bool | None:
        """None if finding out would take more than that many steps."""
        if not self.obstacle:
            return self._match_lines(f"{key}\n".encode())
        if len(key) > self.safe_length and not ends_within(self._tree, key, steps):
            return None
        try:
            return bool(self._original.fullmatch(key))
        except SystemError:  # `re` fails so on some groups inside a possessive repeat
            return False

    def matches_all(self, keys: Iterable[str]) -> bool:
        if not self.obstacle:
            return self._match_lines("\n".join([*keys, ""]).encode())
        return all(map(self.matches, keys))
