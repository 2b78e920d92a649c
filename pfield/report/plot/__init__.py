"""Pictures. Each function takes ``ax=`` and returns the axes, without showing or saving them."""

from pfield.report.plot.curves import comparison, iterates, profile, reliability, residuals
from pfield.report.plot.designs import placement, thresholds, trade
from pfield.report.plot.maps import bound_map, field, field_error, surface
from pfield.report.plot.predictions import exceedance, uncertainty
from pfield.report.plot.random_effects import effects
from pfield.report.plot.sources import candidates
from pfield.report.plot.studies import boxes, outliers, study
from pfield.report.plot.tracks import track

__all__ = [
    "bound_map",
    "boxes",
    "candidates",
    "comparison",
    "effects",
    "exceedance",
    "field",
    "field_error",
    "iterates",
    "outliers",
    "placement",
    "profile",
    "reliability",
    "residuals",
    "study",
    "surface",
    "thresholds",
    "track",
    "trade",
    "uncertainty",
]
