"""Whether each event needs the correlations that apply only where rows repeat."""

import numpy as np
import pandas as pd

from pfield.model.data.sensors import Sensors, group_column
from pfield.model.resolution.resolved import ResolvedModel

# A term is left out, applies with its parameters at their defaults, or applies as declared.
NOT_REPEATED, TOO_FEW_GROUPS, REPEATED = range(3)


def repeat_states(resolved: ResolvedModel, sensors: Sensors, counts: np.ndarray) -> np.ndarray:
    """Shaped (event, correlation), for events of `counts` rows that follow each other."""
    states = np.full((len(counts), len(resolved.declared_correlation)), NOT_REPEATED)
    # The field can pass through the means of this many groups, which then show no scatter.
    absorbed = len(set(resolved.field.names) & set(resolved.free))
    for index, term in enumerate(resolved.declared_correlation):
        if term.if_repeated and term.by is not None:
            labels = pd.Series(sensors.values[group_column(term.by)])
            if sensors.reading is not None:
                labels = labels.where(~np.isnan(sensors.reading))
            events = labels.groupby(np.repeat(np.arange(len(counts)), counts))
            groups, rows = events.nunique().to_numpy(), events.count().to_numpy()
            repeated = np.where(groups <= absorbed, TOO_FEW_GROUPS, REPEATED)
            states[:, index] = np.where(groups < rows, repeated, NOT_REPEATED)
    return states
