"""Inside pytest, in the copy: either note which tests run each line, or run the chosen tests."""

import json
import os
import resource
import signal
import time
from collections import defaultdict
from pathlib import Path

import pytest

_MAX_MEMORY_BYTES = 6 << 30


def pytest_addoption(parser):
    parser.addoption("--survey", help="Measure this folder, and write what was found to `notes`.")
    parser.addoption("--notes", type=Path)


def pytest_configure(config):
    folder, notes = config.option.survey, config.option.notes
    config.pluginmanager.register(Survey(folder, notes) if folder else Trial(notes))


class Survey:
    def __init__(self, folder, notes):
        from coverage import Coverage  # which a trial need not wait for

        self._notes, self._seconds = notes, {}
        self._coverage = Coverage(data_file=None, include=f"{folder}/*", config_file=False)
        self._coverage.set_option("run:core", "ctrace")  # the newest core cannot tell tests apart
        self._coverage.start()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self._coverage.switch_context(item.nodeid)
        began = time.process_time()
        result = yield
        self._seconds[item.nodeid] = time.process_time() - began
        return result

    def pytest_sessionfinish(self):
        self._coverage.stop()
        data, tests = self._coverage.get_data(), list(self._seconds)
        numbers, lines = {test: number for number, test in enumerate(tests)}, defaultdict(list)
        for path in data.measured_files():
            for line, contexts in data.contexts_by_lineno(path).items():
                covering = [numbers[each] for each in contexts if each] or list(numbers.values())
                lines[f"{os.path.relpath(path)}:{line}"] = covering  # all, if it runs on import
        self._notes.write_text(json.dumps({"seconds": self._seconds, "lines": lines}))


class Trial:
    """`notes` has the tests in order, each with its usual time. It gets the one that failed."""

    def __init__(self, notes):
        self._notes, self._seconds = notes, json.loads(notes.read_text())
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
        signal.signal(signal.SIGPROF, lambda *_: pytest.fail("it does not end"))

    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self._seconds]

    def pytest_runtest_setup(self, item):
        """The limit is on CPU time, so that a loaded machine does not pass for a catch."""
        signal.setitimer(signal.ITIMER_PROF, 5 + 3 * self._seconds[item.nodeid])

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self._notes.write_text(json.dumps(report.nodeid))

    def pytest_collectreport(self, report):
        self.pytest_runtest_logreport(report)

    def pytest_sessionfinish(self):
        signal.setitimer(signal.ITIMER_PROF, 0)
