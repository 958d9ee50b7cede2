"""A pytest plugin that records which lines of the core each test runs, or runs chosen tests."""

import json
import os
import time
from pathlib import Path

import pytest

RECORD_IN, CHOSEN_IN = "VREGD_RECORD_LINES", "VREGD_CHOSEN_TESTS"


def pytest_collection_modifyitems(items):
    if path := os.environ.get(CHOSEN_IN):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in json.loads(Path(path).read_text())]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if not (path := os.environ.get(RECORD_IN)):
        return (yield)
    import coverage

    tracer = coverage.Coverage(None, include="*/vregd/core/*", concurrency="greenlet")
    began = time.process_time()
    tracer.start()
    result = yield
    tracer.stop()
    data = tracer.get_data()
    lines = {Path(file).name: data.lines(file) for file in data.measured_files()}
    with open(path, "a") as file:
        print(json.dumps([time.process_time() - began, item.nodeid, lines]), file=file)
    return result
