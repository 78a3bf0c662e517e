import pytest

from kneecast.model import train
from kneecast.simulation import simulate_fleet
from tests.model.cells import capacity_fleet


class Fleet(list):
    def __repr__(self):
        return f"{len(self)} cells"  # Hypothesis would print every window


@pytest.fixture(scope="session")
def simulated():
    """Month-long lives with telemetry. `model` is trained on all but the last four."""
    return Fleet(cell.history() for cell in simulate_fleet(24, sample_interval_s=240))


@pytest.fixture(scope="session")
def model(simulated):
    return train(simulated[:-4])


@pytest.fixture(scope="session")
def capacity_model():
    return train(capacity_fleet())
