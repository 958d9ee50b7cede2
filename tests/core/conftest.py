import pytest

from tests.support.virtual import VirtualRig


@pytest.fixture
def rig_class():
    """The tests of this directory run on the virtual clock."""
    return VirtualRig
