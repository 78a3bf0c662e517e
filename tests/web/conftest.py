import pytest

from tests.web import depot
from tests.web.fleet import add_awkward_cells, fill, serving


def filled(location):
    fill(location)
    add_awkward_cells(location)
    return location


@pytest.fixture(scope="session")
def sqlite_fleet(tmp_path_factory):
    return filled(str(tmp_path_factory.mktemp("fleet") / "store.db"))


@pytest.fixture(scope="session")
def sqlite_site(sqlite_fleet, tmp_path_factory):
    with serving(sqlite_fleet, tmp_path_factory.mktemp("site")) as client:
        yield client


@pytest.fixture(scope="session")
def postgresql_site(postgres, tmp_path_factory):
    with serving(filled(postgres.new_database()), tmp_path_factory.mktemp("site")) as client:
        yield client


@pytest.fixture(params=["sqlite", "postgresql"])
def site(request):
    return request.getfixturevalue(f"{request.param}_site")


@pytest.fixture(scope="session")
def sqlite_depot(tmp_path_factory):
    return depot.fill(str(tmp_path_factory.mktemp("depot") / "store.db"))


@pytest.fixture(scope="session")
def postgresql_depot(postgres):
    return depot.fill(postgres.new_database())


@pytest.fixture(params=["sqlite", "postgresql"])
def pages(request):
    """The depot's pages. A test must leave the store as it found it."""
    with depot.visiting(request.getfixturevalue(f"{request.param}_depot")) as client:
        yield client


@pytest.fixture
def own_depot(sqlite_depot, tmp_path):
    """A copy that a test may change."""
    return depot.copy(sqlite_depot, tmp_path / "copy.db")
