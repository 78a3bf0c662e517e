"""Running today's commands on a store, and reading its rows in any format."""

from contextlib import closing

import pytest
from sqlalchemy import MetaData, select

from kneecast_services.cli.app import main
from kneecast_services.store.engines.database import Database
from kneecast_services.store.migrate import VERSION_TABLE, format_of


def kneecast(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    assert stopped.value.code == 0


def present_name(table, column):
    """Since format 0007, windows and spans belong to a log. A cell's own log has the cell's id."""
    return "log_id" if column == "cell_id" and column not in table.c else column


def all_rows(location, columns=None):
    """The format, the columns of each table and its rows, read without migrating. `columns` narrows them."""
    database = Database(str(location), create=False, transaction_timeout_s=60)
    with closing(database), database.reading() as connection:
        (found := MetaData()).reflect(connection)
        columns = columns or {name: table.c.keys() for name, table in found.tables.items() if name != VERSION_TABLE}
        rows = {}
        for name, wanted in columns.items():
            query = select(*(found.tables[name].c[present_name(found.tables[name], column)] for column in wanted))
            rows[name] = sorted(map(tuple, connection.execute(query)), key=repr)
        return format_of(connection), columns, rows
