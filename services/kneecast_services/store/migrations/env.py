"""Alembic runs this. `migrate` hands it a connection whose transaction is already open."""

from alembic import context

from kneecast_services.store.migrate import VERSION_TABLE

connection = context.config.attributes["connection"]
context.configure(connection=connection, version_table=VERSION_TABLE, transactional_ddl=True)
with context.begin_transaction():
    context.run_migrations()
