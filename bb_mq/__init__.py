"""The public bulletin board of a verifiable election.

The names in `__all__` are the whole public interface; every submodule is internal. They load on
first use, so that checking a receipt imports no networking and the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bb_mq.board.library import Board, Entry
    from bb_mq.client import AsyncClient, Client
    from bb_mq.errors import Error, InputError, Invalid, Refused, Unavailable, Unknown
    from bb_mq.formats.author import Author
    from bb_mq.formats.item import Item
    from bb_mq.formats.manifest import Manifest
    from bb_mq.formats.receipt import Receipt

__all__ = [
    "AsyncClient",
    "Author",
    "Board",
    "Client",
    "Entry",
    "Error",
    "InputError",
    "Invalid",
    "Item",
    "Manifest",
    "Receipt",
    "Refused",
    "Unavailable",
    "Unknown",
]

_HOMES = {
    "AsyncClient": "client",
    "Author": "formats.author",
    "Board": "board.library",
    "Client": "client",
    "Entry": "board.library",
    "Item": "formats.item",
    "Manifest": "formats.manifest",
    "Receipt": "formats.receipt",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'bb_mq' has no attribute {name!r}")
    return getattr(import_module(f"bb_mq.{_HOMES.get(name, 'errors')}"), name)
