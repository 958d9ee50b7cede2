"""Measures work without a clock."""

import contextlib
import gc
import sys


@contextlib.contextmanager
def counting(where=""):
    """Counts the lines that run in the files whose path contains `where`."""
    count = [0]

    def line(frame, event, argument):
        count[0] += 1
        return line

    gc.disable()  # a collection while this trace function is set can crash Python 3.11.2
    sys.settrace(lambda frame, *_: line if where in frame.f_code.co_filename else None)
    try:
        yield count
    finally:
        sys.settrace(None)
        gc.enable()
