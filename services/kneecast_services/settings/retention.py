"""How much of the past the store keeps in full."""

from pydantic import Field

from kneecast_services.settings.section import Seconds, Section

_CENTURY_DAYS = 36_500


class Retention(Section):
    """Each limit is off unless it is set, and then nothing is merged or deleted."""

    keep_windows_days: float | None = Field(default=None, ge=7, le=_CENTURY_DAYS)
    """A cell's windows are merged into spans once they lie this far before its newest."""
    keep_forecasts_days: float | None = Field(default=None, ge=7, le=_CENTURY_DAYS)
    """A cell's past forecasts are thinned once they lie this far before its newest."""
    keep_models: int | None = Field(default=None, ge=2)
    """How many of each cohort's newest models are kept. The second is what a rollback goes back to."""
    interval_s: Seconds = 86_400
    """The trainer's wait between rounds of pruning."""

    @property
    def is_on(self) -> bool:
        return any((self.keep_windows_days, self.keep_forecasts_days, self.keep_models))
