import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import boards
from tests.support.rig import Rig
from vregd.config import loader

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rig_class():
    return Rig


@pytest.fixture
async def rig(rig_class):
    """Whatever else a test checks, the wires must show no broken promise when it ends."""
    rig = rig_class()
    try:
        yield rig
        print(rig.log)  # pytest shows this if the test has failed
        assert not rig.complaints()
    finally:
        await rig.close()


@pytest.fixture
def load(tmp_path):
    """Gives the loader's verdict on a board, a text or the bytes of a file."""

    def load(board):
        content = boards.toml(board) if isinstance(board, dict) else board
        path = tmp_path / "vregd.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return loader.load(str(path))

    return load


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI, a test that is skipped has failed."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report
