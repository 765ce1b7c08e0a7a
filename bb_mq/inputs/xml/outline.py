"""The shape of an XML record, to explain why a field is not in it."""

from collections import Counter

from bb_mq.inputs.bounds import MAX_XML_NAMES
from bb_mq.inputs.messages import for_shell, listed, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.xml.parser import feed, local_name, new_parser

_LEVELS = 6


class Outline:
    def __init__(self, record: bytes) -> None:
        self._counts: Counter[tuple[str, ...]] = Counter()
        opened: list[str] = []

        def start(name: str, attributes: dict[str, str]) -> None:
            opened.append(local_name(name))
            if len(opened) <= _LEVELS and len(self._counts) < MAX_XML_NAMES:
                path = tuple(opened[1:])
                names = [local_name(each) for each in attributes if not each.startswith("xmlns")]
                self._counts.update([path, *((*path, each) for each in names)])

        parser = new_parser("utf-8")
        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: opened.pop()
        feed(parser, record, last=True)

    @property
    def fields(self) -> list[str]:
        return self._under(())

    def advice(self, field: str) -> str:
        """Where `field` is, or if it is empty, where the records may be."""
        counts = self._counts
        if not field:
            for path, count in counts.items():
                if count > 1 and self._under(path):
                    return (
                        f"If the records are the {quoted(path[-1])} elements, name them with "
                        f"--records; their fields are {listed(self._under(path))}"
                    )
            return ""
        for path in sorted(counts, key=len):
            if len(path) > 1 and folded(path[-1]) == folded(field):
                if counts[path] == 1:
                    return f"--key-field {for_shell('.'.join(path))} reaches one of that name"
                if counts[path] == counts[path[:-1]]:
                    return f"If each {quoted(path[-2])} is a record, give --records {path[-2]}"
        return ""

    def _under(self, parent: tuple[str, ...]) -> list[str]:
        return [path[-1] for path in self._counts if path and path[:-1] == parent]
