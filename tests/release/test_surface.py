"""All that the release offers a program is still there. The release itself says what that is."""

import inspect
import shutil
from dataclasses import replace

import pytest

import bb_mq
from benchmarks.release import site_packages
from tests.release.released import PRESENT
from tests.release.surface import breaks, declared, observed

# In this released file, a change from this text to that must be reported in these words.
DAMAGE = [
    ("cli/__init__.py", '"mirror": (', '# "mirror": (', "bb-mq mirror is gone"),
    (
        "cli/close.py",
        '"--then-all",',
        '"--all", "then_all",',
        "bb-mq close lacks: --then-all alone",
    ),
    ("cli/init.py", "default=4,", "default=5,", "bb-mq init lacks: --peers default 4"),
    ("cli/ceremony.py", '"--threshold",', '"--threshold", required=True,', "requires: --threshold"),
    ("__init__.py", '    "Unknown",\n', "", "bb_mq.Unknown is gone"),
    ("formats/manifest.py", "def load(cls, path", "def load(cls, *, path", "path at position 0"),
    ("client/asynchronous.py", "def manifest(", "def board(", "lacks: attribute manifest"),
    ("client/asynchronous.py", "key: StrPath | None = None", "key", "open requires: key"),
]
DAMAGE_IN_USE = [
    ("cli/status.py", '"spare":', '"extra":', "bb-mq status --json lacks: field $.spare"),
    ("cli/status.py", "health.lag(index)", "'none'", "lacks: field $.peers[].lag as number"),
    ("cli/post.py", "sys.exit(Refused.exit_status)", "pass", "refused lacks: exit status 1"),
    ("web/app.py", '"/check.html"', '"/saved.html"', "GET /check.html lacks: status 200"),
    ("web/monitoring.py", '"read_only":', '"frozen":', "GET /healthz lacks: field $.read_only"),
    ("node/monitor.py", '"bb_mq_items"', '"bb_mq_posts"', "lacks: bb_mq_items_total counter"),
]


@pytest.fixture(scope="module")
def release_declares(released):
    return declared(released)


@pytest.fixture(scope="module")
def release_does(released, tmp_path_factory):
    return observed(released, tmp_path_factory.mktemp("released") / "election")


def damaged(released, folder, damage):
    prefix = shutil.copytree(released.prefix, folder / "environment", symlinks=True)
    for name, old, new, _ in damage:
        path = site_packages(prefix) / "bb_mq" / name
        assert old in path.read_text(), (name, old)
        path.write_text(path.read_text().replace(old, new))
    return replace(released, name="damaged", prefix=prefix, code=prefix)


def unreported(damage, found):
    return [words for *_, words in damage if not any(each.endswith(words) for each in found)]


def test_every_command_flag_and_python_name_is_still_there(release_declares):
    assert breaks(release_declares, declared(PRESENT)) == []


def test_every_json_field_exit_status_and_route_is_still_there(release_does, tmp_path):
    assert breaks(release_does, observed(PRESENT, tmp_path / "election")) == []


def test_each_released_command_that_prints_json_is_observed(release_declares, release_does):
    commands = [name for name, has in release_declares.items() if "--json alone" in has["offers"]]
    assert commands
    for command in commands:
        (subject,) = (name for name in release_does if name.startswith(command))
        assert {"exit status 0", "field $ as dict"} <= release_does[subject]["offers"], subject


def test_a_lost_command_flag_or_name_is_reported(released, release_declares, tmp_path):
    found = breaks(release_declares, declared(damaged(released, tmp_path, DAMAGE)))
    assert unreported(DAMAGE, found) == []


def test_a_lost_field_exit_status_or_route_is_reported(released, release_does, tmp_path):
    install = damaged(released, tmp_path, DAMAGE_IN_USE)
    found = breaks(release_does, observed(install, tmp_path / "election"))
    assert unreported(DAMAGE_IN_USE, found) == []


def test_the_checkout_cannot_pass_for_the_release(released, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(PRESENT.code))
    monkeypatch.chdir(PRESENT.code)
    released.check_imports()
    with pytest.raises(AssertionError, match="released finds"):
        released.check_imports(cwd=PRESENT.code)  # which keeps that PYTHONPATH


@pytest.mark.parametrize("name", bb_mq.__all__)
def test_a_public_signature_can_be_inspected(name):
    """An annotation is evaluated only then, and fails if its name is imported only for mypy."""
    for member, function in inspect.getmembers(getattr(bb_mq, name), inspect.isfunction):
        if not member.startswith("_") or member == "__init__":
            assert isinstance(inspect.signature(function), inspect.Signature)
