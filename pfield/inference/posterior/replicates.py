"""Censor replicated readings as the table's readings are, with non-detects and intervals."""

import numpy as np

from pfield.chain.cells import OPEN_END
from pfield.model.data.readings import INTERVAL_COLUMNS
from pfield.model.data.sensors import Sensors


def as_reported(replicates: np.ndarray, sensors: Sensors | None) -> np.ndarray:
    """Censor replicated readings, shaped (draw, row), in the same way as the real ones.

    If a row was reported as an interval, a replicate within that interval is replaced by the row's
    reading. A row with an uncensored reading does not state its detection limits. It borrows the
    tightest limits of the censored rows, among those that no uncensored reading violates.
    """
    if sensors is None or sensors.reading is None or INTERVAL_COLUMNS[0] not in sensors.values:
        return replicates
    reading, (lower, upper) = sensors.reading, (sensors.values[n] for n in INTERVAL_COLUMNS)
    # An uncensored reading is stored with an empty interval, whose lower end is above its upper
    # end.
    is_plain = lower > upper
    is_below_limit = (lower <= -OPEN_END) & (upper <= reading[is_plain].min(initial=np.inf))
    is_above_limit = (upper >= OPEN_END) & (lower >= reading[is_plain].max(initial=-np.inf))
    least = np.where(is_plain, reading[is_below_limit].max(initial=-np.inf), -np.inf)
    most = np.where(is_plain, reading[is_above_limit].min(initial=np.inf), np.inf)
    is_within = (lower <= replicates) & (replicates <= upper)
    return np.where(is_within, reading, np.clip(replicates, least, most))
