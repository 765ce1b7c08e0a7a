"""Reading bytes as `post` would, in this process."""

import tempfile
from pathlib import Path
from unittest import mock

import pytest

from bb_mq.errors import InputError
from bb_mq.inputs.arguments import parse_arguments
from bb_mq.inputs.files import sources
from bb_mq.inputs.reader import Reader


def read(data, *, notes=None, rules=None, block_bytes=sources.BLOCK_BYTES, **options):
    """The items of a file called `in`. Unless told otherwise, the key is in the field `id`."""
    if not options.keys() & {"key", "raw"}:
        options.setdefault("key_field", "id")
    note = ([] if notes is None else notes).append
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(sources, "BLOCK_BYTES", block_bytes),
    ):
        path = Path(folder, "in")
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        reader = Reader(*parse_arguments(**options), rules, note)
        return list(reader.items([sources.Source(path)]))


def keys(data, **options):
    return [item.key for item in read(data, **options)]


def refusal(data, **options):
    """The error's text, from the file's name on."""
    with pytest.raises(InputError) as caught:
        read(data, **options)
    return str(caught.value).split("/in", 1)[-1].lstrip(",: ")
