"""Some machines can only read a board. There, each other command says why it does not run."""

import sys
from collections.abc import Callable

import click

from bb_mq.crypto import bls, processor
from bb_mq.errors import InputError

# `up` need not be listed: it fails by itself when it loads a peer's key.
_SIGNING_COMMANDS = ("bench", "ceremony", "demo", "init", "recover")


def load_here(name: str, only_reads: bool, load: Callable[[], click.Command]) -> click.Command:
    """The command that `load` imports, or a stand-in if this machine cannot run it."""
    if sys.platform == "win32" and not only_reads:
        why = "it needs Linux or macOS. On Windows, only the commands that check a board run"
    elif bls.CANNOT_SIGN and name in _SIGNING_COMMANDS:
        why = bls.CANNOT_SIGN
    elif bls.CANNOT_SIGN and not processor.can_run(load):
        why = "this processor is too old for numpy. Try: pip install 'numpy<2.4'"
    else:
        return load()
    message = f"`{name}` does not run here: {why}"

    def refuse(**_: object) -> None:
        raise InputError(message)

    return click.Command(
        name,
        context_settings={"ignore_unknown_options": True, "allow_extra_args": True},
        callback=refuse,
        help=f"{message}.",
    )
