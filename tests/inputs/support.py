"""Reading bytes as `post` would, in this process."""

import json
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner

from bb_mq.cli import main
from bb_mq.errors import InputError
from bb_mq.inputs.arguments import parse_arguments
from bb_mq.inputs.files import sources
from bb_mq.inputs.reader import Reader
from tests.inputs.exports import as_bytes


def read(data, *, notes=None, rules=None, block_bytes=sources.BLOCK_BYTES, **options):
    """The items of a file called `in`. Unless told otherwise, the key is in the field `id`."""
    if not options.keys() & {"key", "raw", "system"}:
        options.setdefault("key_field", "id")
    note = ([] if notes is None else notes).append
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(sources, "BLOCK_BYTES", block_bytes),
    ):
        path = Path(folder, "in")
        path.write_bytes(as_bytes(data))
        reader = Reader(*parse_arguments(**options), rules, note)
        return list(reader.items([sources.Source(path)]))


def keys(data, **options):
    return [item.key for item in read(data, **options)]


def refusal(data, **options):
    """The error's text, from the file's name on."""
    with pytest.raises(InputError) as caught:
        read(data, **options)
    return str(caught.value).split("/in", 1)[-1].lstrip(",: ")


def dry_run(*args, expect=0, **options):
    """The lines that `post --dry-run` prints, and its messages."""
    result = CliRunner().invoke(main, ["post", "--dry-run", *map(str, args)], **options)
    assert result.exit_code == expect, (result.stderr, result.exception)
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def dominion_sessions(path):
    """Each key, kind and body of a Dominion JSON export, by the standard library alone."""
    text = path.read_text()
    end = text.index('"Sessions":[') + len('"Sessions":')
    while text[end] != "]":
        cvr, end = json.JSONDecoder().raw_decode(text, start := end + 1)
        yield "{TabulatorId}/{BatchId}/{RecordId}".format(**cvr), "vote", text[start:end]


def folder_of(path, files):
    for name, data in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(as_bytes(data))
    return path
