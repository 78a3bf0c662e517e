"""Keeping an old store small: merging windows, thinning past forecasts and dropping models."""

from kneecast_services.retention.rounds import Pruned, Pruner, prune

__all__ = ["Pruned", "Pruner", "prune"]
