"""Options that several commands share. Pass them to `load_settings`, which fills in those not given."""

from pathlib import Path
from typing import Annotated

import typer

from kneecast.errors import BadInput, NotEnoughData
from kneecast_services.settings import suggestion

Config = Annotated[Path | None, typer.Option("--config", help="A settings file; by default kneecast.toml.")]
Store = Annotated[
    str | None, typer.Option("--store", help="A SQLite file or a postgresql:// URL; by default kneecast.db.")
]
Kafka = Annotated[str | None, typer.Option("--kafka", help="Kafka's HOST:PORT; separate several with commas.")]
Redis = Annotated[str | None, typer.Option("--redis", help="A redis:// or rediss:// URL for checkpoints.")]
Cohort = Annotated[str | None, typer.Option("--cohort", help="Only this cohort.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


def chosen_cohorts(cohorts: list[str], cohort: str | None) -> list[str]:
    """The cohort that --cohort names, or all. Raises if there is none."""
    if not cohorts:
        raise NotEnoughData("the store has no cells: load some with `kneecast import`")
    if cohort is not None and cohort not in cohorts:
        raise BadInput(f"the store has no cohort {cohort}{suggestion(cohort, cohorts)}")
    return cohorts if cohort is None else [cohort]
