"""What the ready models carry of their own error, and how it does on events that it leaves out."""

from dataclasses import replace

import numpy as np
import pandas as pd

import pfield as pf
from pfield.inference.calibration.known_events import known_events
from pfield.inference.calibration.scores import calibration_of, each_event, scored
from pfield.model.declaration.calibration import Calibration

POSITION = ["xc", "yc"]


def relative_error(fit, rows, true):
    """The location error over the root mean square distance to the sensors."""
    estimate = np.array([fit.estimates[name] for name in POSITION])
    squares = ((rows.dropna(subset="reading")[["x", "y"]] - estimate) ** 2).sum(axis=1)
    return np.linalg.norm(estimate - true[POSITION].to_numpy(float)) / np.sqrt(squares.mean())


def allowance_of(relative_errors):
    """The standard deviation along each axis."""
    return Calibration(allowance=float(np.sqrt(np.mean(np.square(relative_errors)) / 2)))


def scores_of(model, data, truth):
    """A function that makes the model's calibration from all events but those that it is given."""
    plain = model.replace(calibration=None)
    events = known_events(plain, data, truth, "event")
    results = {true.name: scored(plain, rows, true, 0) for rows, true in each_event(plain, events)}
    readings = int(data.groupby("event").size().median())

    def without(*left_out):
        kept = [result for event, result in results.items() if event not in left_out]
        return replace(calibration_of(kept), readings=readings)

    return without


def judged(fit, true):
    region = pf.confidence_region(fit, size=31)
    x, y = true[POSITION].to_numpy(float)
    is_covered = region.contains(x, y)
    doubts = [notice for notice in fit.warnings if notice.code != "too_few_events"]
    return pd.Series(
        {
            "error": np.hypot(fit.estimates["xc"] - x, fit.estimates["yc"] - y),
            "covered": is_covered,
            "radius": np.sqrt(region.area() / np.pi),
            "silent": not is_covered and not doubts,
        },
        dtype=float,
    )
