import pytest

from tests.vm import boardlink
from tests.vm.guest import booted


@pytest.fixture
def guest(tmp_path):
    """As after a fresh boot. When the test ends, the wires must show no broken promise."""
    guest = booted(tmp_path / "wires")
    try:
        yield guest
        print(log := guest.log)
        assert "Traceback" not in log
        assert not guest.wires.violations()
        assert (boardlink.PARAMETERS / "lost").read_text() == "0\n", "the far side fell behind"
    finally:
        guest.close()


def pytest_configure(config):
    config.addinivalue_line("markers", "long: left out of CI, and run by make test-rest")


def pytest_collection_modifyitems(items):
    """Once the GPIO chip has been unplugged, its lines have no names until the guest reboots."""
    items.sort(key=lambda item: item.path.name == "test_unplugged_gpiochip.py")


def pytest_runtest_logreport(report):
    """At once, for a guest that hangs or panics never reaches the summary."""
    if report.failed:
        print(f"\n{report.longreprtext}", flush=True)
