import pytest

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
