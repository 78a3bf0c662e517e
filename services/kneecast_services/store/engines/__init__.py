"""Opening, migrating and copying a store, alike on SQLite and PostgreSQL."""
