import ast
import subprocess
import sys

import pytest

from tests.mutation.__main__ import PROTOCOL, mutate
from tests.mutation.mutants import Mutant, shuffled
from tests.mutation.trials import Project, Survey, TrialError
from tests.support import ROOT

CODE = """\
def has_quorum(votes):
    return votes >= 3

def unused(votes):
    return not votes
"""


@pytest.fixture
def project(tmp_path):
    root = tmp_path / "project"
    (root / "toy").mkdir(parents=True)
    (root / "toy" / "quorum.py").write_text(CODE)
    return Project(root, ["toy", "test_toy.py"], "toy", ["test_toy.py"])


def run(project, check):
    test = f"from toy.quorum import has_quorum\ndef test_it():\n    assert {check}\n"
    (project.root / "test_toy.py").write_text(test)
    mutate(project, project.root.parent / "saved", count=10)
    return (project.root.parent / "saved" / "results.jsonl").read_text().count("\n")


def test_survivors_are_listed_and_only_they_are_tried_again(project, capsys, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert run(project, "has_quorum(4)") == 2
    assert run(project, "has_quorum(4)") == 2
    said = capsys.readouterr().out
    assert "survived, at line 2 of toy/quorum.py has_quorum: `votes >= 3` to `votes > 3`" in said
    assert "no test runs line 5 of toy/quorum.py" in said and "0 of 2 mutants were caught" in said
    assert run(project, "has_quorum(3)") == 4
    assert run(project, "has_quorum(3) and has_quorum(4)") == 4
    assert capsys.readouterr().out.count("2 of 2 mutants were caught") == 2
    assert (project.root / "toy" / "quorum.py").read_text() == CODE


def test_a_test_that_fails_anyway_catches_nothing(project, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with pytest.raises(TrialError, match="with no fault planted"):
        run(project, "has_quorum(2)")


def test_mutants_of_the_protocol_are_python_and_differ_from_it():
    mutants = list(PROTOCOL.mutants())
    assert len({each.name for each in mutants}) == len(mutants)
    for mutant in shuffled(mutants, 0)[:50]:
        source = (ROOT / mutant.path).read_bytes()
        assert ast.dump(ast.parse(mutant.planted_in(source))) != ast.dump(ast.parse(source))


def test_a_mutant_meets_the_quickest_tests_of_each_suite_that_run_its_line():
    seconds = {f"tests/{suite}/test.py::{n}": n for suite in "ab" for n in (4, 3, 2, 1)}
    survey, mutant = Survey(seconds, {"toy.py:7": range(7)}), Mutant("", "toy.py", 7, (0, 0), "")
    assert list(survey.tests_for(mutant, seconds=3).values()) == [1, 2, 2, 3]
    assert len(survey.tests_for(mutant)) == 7


def test_the_copy_has_all_that_the_protocols_tests_load(tmp_path):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", *PROTOCOL.tests]
    done = subprocess.run(command, cwd=PROTOCOL.copy_to(tmp_path).root, capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:]
