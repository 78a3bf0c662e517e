"""Dropping a cohort's old models."""

from kneecast_services.store import Store
from kneecast_services.store.telemetry import pruning

_IMPORTED = "imported "
"""How the note of an imported model begins. No refit could make such a model again."""


def drop_old_models(store: Store, cohort: str, keep: int, *, dry_run: bool) -> list[int]:
    """Returns the versions that were dropped, oldest first.

    Besides the newest `keep`, it spares the last `keep` that were activated, the imported ones, and any that made a
    cell's latest forecast.
    """
    with store.database.reading() if dry_run else store.database.writing() as connection:
        notes = pruning.model_notes(connection, cohort, lock=not dry_run)
        activated = list(dict.fromkeys(pruning.activated_versions(connection, cohort, lock=not dry_run)))
        old = {version for version in list(notes)[keep:] if not notes[version].startswith(_IMPORTED)}
        old -= set(activated[:keep])
        if old:
            old -= pruning.versions_in_forecasts(connection, cohort)
        if old and not dry_run:
            pruning.delete_models(connection, old)
    return sorted(old)
