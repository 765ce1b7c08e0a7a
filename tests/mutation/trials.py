"""Trying mutants in a copy of the project, and remembering how each fared."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from hashlib import sha256
from importlib.util import cache_from_source
from math import inf
from pathlib import Path

from tests.mutation.mutants import mutants_of

_PYTEST = ["-m", "pytest", "-qx", "--tb=line", "-p", "tests.mutation.plugin"]


class TrialError(Exception):
    pass


class Project:
    """`parts` of `root` are copied. Faults go in `target`, and `tests` are to find them."""

    def __init__(self, root, parts, target, tests):
        self.root, self.parts, self.target, self.tests = root, parts, target, tests

    def copy_to(self, folder):
        for part in self.parts:
            if (self.root / part).is_dir():
                ignore = shutil.ignore_patterns("__pycache__")
                shutil.copytree(self.root / part, folder / part, ignore=ignore)
            else:
                shutil.copy(self.root / part, folder / part)
        return Project(folder, self.parts, self.target, self.tests)

    def digest(self, *paths):
        """Of these files, or of all the code and its tests."""
        files = [self.root / path for path in paths] or sorted(self.root.rglob("*.py"))
        return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]

    def mutants(self):
        for file in sorted((self.root / self.target).rglob("*.py")):
            yield from mutants_of(str(file.relative_to(self.root)), file.read_bytes())

    def survey(self, saved):
        """Which tests run each line. It is kept in the folder `saved` until the code changes."""
        notes = saved / f"survey-{self.digest()}.json"
        if not notes.exists():
            fresh = self.root / "survey.json"
            done = self._pytest(f"--survey={self.target}", f"--notes={fresh}", *self.tests)
            if done.returncode:
                raise TrialError(f"the tests fail with no fault planted:\n{done.stdout[-3000:]}")
            shutil.move(fresh, notes)
        return Survey(**json.loads(notes.read_text()))

    def killer_of(self, mutant, seconds):
        """The first of these tests that fails with the mutant in place, or None."""
        file, notes = self.root / mutant.path, self.root / "trial.json"
        original = file.read_bytes()
        notes.write_text(json.dumps(seconds))
        _write(file, mutant.planted_in(original))
        try:
            files = dict.fromkeys(test.partition("::")[0] for test in seconds)
            done = self._pytest(f"--notes={notes}", *files)
        finally:
            _write(file, original)
        if isinstance(killer := json.loads(notes.read_text()), str):
            return killer
        if done.returncode:
            raise TrialError(f"pytest broke down on {mutant.name}:\n{done.stdout[-3000:]}")
        return None

    def _pytest(self, *arguments):
        options = {"PYTHONHASHSEED": "0", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        return subprocess.run(
            [sys.executable, *_PYTEST, *arguments],
            cwd=self.root,
            env=os.environ | options | {"PYTHONDONTWRITEBYTECODE": ""},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )


class Survey:
    def __init__(self, seconds, lines):
        self._tests, self._lines = list(seconds.items()), lines

    def tests_for(self, mutant, seconds=inf):
        """Those that run its statement, with their times, quickest first.

        Each suite (a folder in `tests/`) stops at `seconds`, so the scripts leave time for seeds.
        """
        numbers = self._lines.get(f"{mutant.path}:{mutant.line}", ())
        chosen, spent = {}, Counter()
        for test, usual in sorted((self._tests[n] for n in numbers), key=lambda each: each[::-1]):
            if spent[suite := Path(test.partition("::")[0]).parts[:2]] < seconds:
                spent[suite] += usual
                chosen[test] = usual
        return chosen


class Results:
    """A catch holds while the mutant's file is unchanged and the test still runs its line.

    A survivor is tried again after any change, since that may be a new test, or with more time.
    """

    def __init__(self, file, project, seconds):
        self._file, self._whole = file, f"{project.digest()} {seconds}"
        self._digests = {path: project.digest(path) for path in {m.path for m in project.mutants()}}
        lines = file.read_text().splitlines() if file.exists() else ()
        self._known = {name: rest for name, *rest in map(json.loads, lines)}

    def is_known(self, mutant, tests):
        killer, digest = self._known.get(mutant.name, (None, None))
        return digest == self._digest(mutant, killer) and (killer is None or killer in tests)

    def killer_of(self, mutant):
        return self._known[mutant.name][0]

    def add(self, mutant, killer):
        self._known[mutant.name] = result = killer, self._digest(mutant, killer)
        with self._file.open("a") as file:
            file.write(json.dumps([mutant.name, *result]) + "\n")

    def _digest(self, mutant, killer):
        return self._digests[mutant.path] if killer else self._whole


def _write(file, source):
    """Python would take stale bytecode for a file of the same size, written in the same second."""
    file.write_bytes(source)
    Path(cache_from_source(file)).unlink(missing_ok=True)
