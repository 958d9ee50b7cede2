import pytest

from tests.vm import boardlink
from tests.vm.guest import Guest


@pytest.fixture
def guest(tmp_path):
    """As after a fresh boot. When the test ends, the wires must show no broken promise."""
    guest = Guest(tmp_path / "wires")
    try:
        yield guest
        print(log := guest.log)
        assert "Traceback" not in log
        assert not guest.wires.violations()
        assert (boardlink.PARAMETERS / "lost").read_text() == "0\n", "the far side fell behind"
    finally:
        guest.close()


def pytest_collection_modifyitems(items):
    """Once the GPIO chip has been unplugged, its lines have no names until the guest reboots."""
    items.sort(key=lambda item: item.path.name == "test_unplugged_gpiochip.py")
