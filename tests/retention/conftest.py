import pytest

from kneecast.simulation import simulate_fleet, simulate_packs


@pytest.fixture(scope="session")
def van():
    """The first 110 days of a simulated van's cell."""
    return simulate_packs("vans", packs=1, cells_per_pack=2, years=0.3, stagger_years=0)[0].histories()[0]


@pytest.fixture(scope="session")
def lab_cell():
    """The first 100 days of a simulated cell that is cycled from full to empty."""
    return simulate_fleet(1, typical_life_days=150, sample_interval_s=300)[0].history().until(100 * 86_400)


@pytest.fixture(scope="session", params=["van", "lab_cell"])
def cell(request):
    return request.getfixturevalue(request.param)
