"""How much of the past the store keeps in full."""

from pydantic import Field

from kneecast_services.settings.section import Seconds, Section

_CENTURY_DAYS = 36_500


class Retention(Section):
    """Each limit is off unless it is set, and then nothing is merged or deleted."""

    keep_windows_days: float | None = Field(default=None, ge=7, le=_CENTURY_DAYS)
    """Windows are merged into spans once they lie this far, at least 7 days, before their log's newest."""
    keep_forecasts_days: float | None = Field(default=None, ge=7, le=_CENTURY_DAYS)
    """Past forecasts are thinned likewise."""
    keep_models: int | None = Field(default=None, ge=2)
    """How many of each cohort's newest models are kept. It is at least 2, so that a rollback works."""
    interval_s: Seconds = 86_400
    """The trainer's wait between rounds of pruning."""

    @property
    def is_on(self) -> bool:
        return any((self.keep_windows_days, self.keep_forecasts_days, self.keep_models))
