"""Matching a name from the command line to the names in a file."""

import unicodedata
from collections.abc import Sequence

from bb_mq.inputs.files.text import BYTE_ORDER_MARK
from bb_mq.inputs.messages import Fault, listed, quoted


def folded(name: str) -> str:
    """A name without its case and spacing."""
    bare = "".join(name.replace(BYTE_ORDER_MARK, "").split())
    return unicodedata.normalize("NFC", bare.casefold())


class Name:
    """Finds one field among a record's, without regard to case or spacing.

    Among look-alikes such as `id` and `ID` the exact spelling wins. A file that has both then
    needs the exact one in every record, lest the other stand in where it is missing.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._folded = folded(text)
        self._met_look_alikes = False
        self._met_other_spelling = False

    def position(self, names: Sequence[str]) -> int | None:
        alike = [at for at, name in enumerate(names) if folded(name) == self._folded]
        if not alike:
            return None
        exact = [at for at in alike if names[at].strip() == self.text]
        found = exact or alike
        if len(found) > 1:
            spellings = sorted({names[at].strip() for at in found})
            if len(spellings) == 1:
                raise Fault(f"the field {quoted(self.text)} is repeated; expected it once")
            raise Fault(
                f"the field {quoted(self.text)} could be any of {listed(spellings)}; "
                "spell it exactly as the file does"
            )
        self._met_look_alikes |= len(alike) > 1
        self._met_other_spelling |= not exact
        if self._met_look_alikes and self._met_other_spelling:
            raise Fault(
                f"some records lack the field {quoted(self.text)}, and have only another whose "
                "name differs from it in case or spacing"
            )
        return found[0]
