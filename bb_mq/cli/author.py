"""`bb-mq author`."""

from pathlib import Path

import click

from bb_mq.formats.author import Author
from bb_mq.formats.envelope import ED25519, P256


@click.group()
def author() -> None:
    """Make the key with which a voter or an official signs items.

    \b
    Example:
      bb-mq author new alice.key
    """


@author.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--scheme", type=click.Choice([ED25519, P256]), default=ED25519, show_default=True)
def new(file: Path, scheme: str) -> None:
    """Write a secret key to FILE, and print the public key, which goes on the roll.

    \b
    Example:
      bb-mq author new alice.key --scheme p256
    """
    made = Author.generate(scheme)
    made.save(file)
    click.echo(made.public_key)
