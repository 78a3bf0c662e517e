import pytest

from tests.support.servers import Mosquitto


@pytest.fixture
def mosquitto():
    with Mosquitto() as server:
        yield server
