"""The index of a peer's board, in memory. The real one's tests hold it to the same answers."""


class Indexed:
    def __init__(self):
        self._all, self._firsts = set(), {}

    def add(self, log):
        for entry in log:
            if entry[0]:
                self._all.add(entry)
                self._firsts.setdefault(_key(entry), {}).setdefault(entry[:-32], entry)

    def find(self, entries):
        under = [self._firsts.get(_key(entry), {}).values() for entry in entries]
        return set().union(*under), self._all.intersection(entries)


def _key(entry):
    return entry.partition(b"\0")[0]
