"""Settings."""

from kneecast.settings.cohort import CohortSettings

__all__ = ["CohortSettings"]
