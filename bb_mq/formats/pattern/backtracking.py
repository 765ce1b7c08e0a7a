"""How much work `re` would do on a key, found out beforehand, since `re` cannot be interrupted.

`most_steps` is an upper bound for all keys of one length, and is enough for most patterns. For a
longer key, `ends_within` simulates the search in `re`'s own order, and counts its steps. Neither
says whether the key matches.
"""

import re
from typing import NamedTuple

from bb_mq.formats.pattern import syntax as s

_COUNTLESS = 1 << 40
_CHARACTERS_PER_STEP = 64  # of those that are scanned in C


def most_steps(tree: s.Tree, length: int) -> int:
    return sum(_ceilings(tree, length))


def _ceilings(tree: s.Tree, length: int) -> tuple[int, int]:
    """The steps to try every way through, and how many ways reach the end."""
    all_steps, all_ways = 0, 1
    for node in tree:
        steps = ways = 1
        match node:
            case s.Run():
                steps = 1 + min(node.most, length)
                ways = max(1, steps - node.least)
            case s.Choice() | s.Conditional():
                ways = 0
                for option in node.options:
                    more_steps, more_ways = _ceilings(option, length)
                    steps, ways = steps + more_steps + 1, ways + more_ways
            case s.Repeat():
                # Each round past the least takes a character, but for the last.
                rounds = min(node.most, node.least + length + 1)
                round_steps, round_ways = _ceilings(node.body, length)
                if round_ways == 1:
                    tries, ways = rounds, rounds - node.least + 1
                else:
                    tries = ways = 2 * round_ways ** min(rounds, _COUNTLESS.bit_length())
                steps += tries * (round_steps + 1)
            case s.Atomic() | s.Look():
                steps += _ceilings(node.body, length)[0]
            case s.Backreference():
                steps += length
        all_steps = min(all_steps + all_ways * steps, _COUNTLESS)
        all_ways = min(all_ways * ways, _COUNTLESS)
    return all_steps, all_ways


def ends_within(tree: s.Tree, key: str, steps: int) -> bool:
    """Whether the search ends within that many steps, with a match or without."""
    try:
        _Simulation(key, steps).search(tree, 0, {}, to_the_end=True)
    except _OutOfSteps, RecursionError:
        return False
    return True


class _OutOfSteps(Exception):
    pass


class _Round(NamedTuple):
    """A repeat that has done so many rounds, of which the last optional one began `at`."""

    repeat: s.Repeat
    done: int
    at: int


class _Ends(NamedTuple):
    """The places at which a run may end that have not been tried."""

    places: range


# What is left to match: these nodes from this index on, and then the rest.
_Rest = tuple[tuple[s.Node | _Round | _Ends, ...], int, "_Rest"] | None
_Marks = dict[int, int]
_Way = tuple[_Rest, int, _Marks]


class _Simulation:
    def __init__(self, key: str, steps: int) -> None:
        self._key, self._steps_left = key, steps

    def search(
        self, tree: s.Tree, at: int, marks: _Marks, to_the_end: bool = False
    ) -> tuple[int, _Marks] | None:
        """Where the first way through the tree ends, and its groups."""
        untried: list[_Way] = [((tree, 0, None), at, marks)]
        while untried:
            rest, at, marks = untried.pop()
            while rest and rest[1] == len(rest[0]):
                rest = rest[2]
            self._steps_left -= 1
            if self._steps_left < 0:
                raise _OutOfSteps
            if rest:
                nodes, index, after = rest
                ways = self._ways(nodes[index], (nodes, index + 1, after), at, marks)
                untried += reversed(ways)
            elif not to_the_end or at == len(self._key):
                return at, marks
        return None

    def _ways(
        self, node: s.Node | _Round | _Ends, rest: _Rest, at: int, marks: _Marks
    ) -> list[_Way]:
        """The ways past one node, in the order in which `re` tries them."""
        match node:
            case s.Run():
                found = node.longest.match(self._key, at, min(at + node.most, len(self._key)))
                end = found.end() if found else at
                self._steps_left -= (end - at) // _CHARACTERS_PER_STEP
                places = range(at + node.least, end + 1)
                return _ending(places if node.lazy else places[::-1], rest, marks)
            case _Ends():
                return _ending(node.places, rest, marks)
            case s.Mark():
                return [(rest, at, marks | {node.slot: at})]
            case s.Repeat():
                return _going_round(node, 0, -1, (rest, at, marks))
            case _Round():
                return _going_round(*node, (rest, at, marks))
            case s.Choice():
                self._steps_left -= len(node.options) // 4
                return [((option, 0, rest), at, marks) for option in node.options]
            case s.Anchor():
                return [(rest, at, marks)] if node.test.match(self._key, at) else []
            case s.Atomic():
                first = self.search(node.body, at, marks)
                return [(rest, *first)] if first else []
            case s.Look():
                seen = self.search(node.body, at - node.back, marks) if at >= node.back else None
                return [(rest, at, seen[1] if seen else marks)] if bool(seen) == node.wanted else []
            case s.Conditional():
                option = node.options[self._group(node.group, marks) is None]
                return [((option, 0, rest), at, marks)]
            case s.Backreference():
                if (text := self._group(node.group, marks)) is None:
                    return []
                self._steps_left -= len(text) // _CHARACTERS_PER_STEP
                # With the two texts side by side, `re` can say if they are equal under its flags.
                pair = f"{text}\n{self._key[at : at + len(text)]}"
                is_same = re.fullmatch(r"(.*+)\n\1", pair, node.flags & ~re.DOTALL)
                return [(rest, at + len(text), marks)] if is_same else []

    def _group(self, number: int, marks: _Marks) -> str | None:
        start, end = marks.get(2 * number, 0), marks.get(2 * number + 1, -1)
        return self._key[start:end] if start <= end else None


def _ending(places: range, rest: _Rest, marks: _Marks) -> list[_Way]:
    ways: list[_Way] = [(rest, places[0], marks)] if places else []
    if len(places) > 1:
        ways.append((((_Ends(places[1:]),), 0, rest), 0, marks))
    return ways


def _going_round(repeat: s.Repeat, done: int, last_at: int, leave: _Way) -> list[_Way]:
    rest, at, marks = leave
    is_optional = done >= repeat.least
    if is_optional and (done >= repeat.most or at == last_at):
        return [leave]
    next_round = _Round(repeat, done + 1, at if is_optional else last_at)
    again: _Way = ((repeat.body, 0, ((next_round,), 0, rest)), at, marks)
    if not is_optional:
        return [again]
    return [leave, again] if repeat.lazy else [again, leave]
