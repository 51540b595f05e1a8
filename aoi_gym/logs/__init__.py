"""Fit scenarios to logs of real reports."""

from aoi_gym.logs.fitting import Fit, SourceSummary, fit

__all__ = ["Fit", "SourceSummary", "fit"]
