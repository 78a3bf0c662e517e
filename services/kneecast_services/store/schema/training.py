"""The models, which one each cohort uses, and the latest attempts to refit them."""

from sqlalchemy import JSON, Boolean, Column, Double, Integer, LargeBinary, Table, Text

from kneecast_services.store.schema.base import ID, metadata

models = Table(
    "models",  # never changed once written
    metadata,
    Column("version", Integer, primary_key=True),
    Column("cohort", ID, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("note", Text, nullable=False),  # where it came from, and why it was or was not activated
    Column("score", Double),
    Column("card", JSON, nullable=False),
    Column("data", LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)

activations = Table(
    "activations",  # a stack for each cohort: the latest is active, and a rollback removes it
    metadata,
    Column("id", Integer, primary_key=True),
    Column("cohort", ID, nullable=False),
    Column("version", Integer, nullable=False),
    Column("activated_at", Double, nullable=False),
    Column("held", Boolean, nullable=False, default=False),  # rolled back to: scheduled refits leave it active
)

trainings = Table(
    "trainings",  # each cohort's latest attempt
    metadata,
    Column("cohort", ID, primary_key=True),
    Column("attempted_at", Double, nullable=False),
    Column("fingerprint", Text, nullable=False),  # of the data and settings that it saw
    Column("outcome", Text, nullable=False),
    Column("note", Text, nullable=False),
    Column("requested", Boolean, nullable=False),
)
