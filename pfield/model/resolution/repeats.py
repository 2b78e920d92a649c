"""Whether each event needs the correlations and effects that apply only where rows repeat."""

import numpy as np
import pandas as pd

from pfield.model.data.sensors import Sensors, group_column
from pfield.model.resolution.resolved import ResolvedModel

# A term is left out, applies with its parameters at their defaults, or applies as declared.
NOT_REPEATED, TOO_FEW_GROUPS, REPEATED = range(3)


def repeat_states(resolved: ResolvedModel, sensors: Sensors, counts: np.ndarray) -> np.ndarray:
    """Shaped (event, term), for events of `counts` rows that follow each other.

    The terms are the correlations and then the random effects.
    """
    waits_for = [term.if_repeated and term.by for term in resolved.declared_correlation]
    waits_for += [effect.if_repeated and effect.per for effect in resolved.declared_random.values()]
    states = np.full((len(counts), len(waits_for)), NOT_REPEATED)
    # The field can pass through the means of this many groups, which then show no scatter.
    absorbed = len(set(resolved.field.names) & set(resolved.free))
    for index, column in enumerate(waits_for):
        if column:
            labels = pd.Series(sensors.values[group_column(column)])
            if sensors.reading is not None:
                labels = labels.where(~np.isnan(sensors.reading))
            events = labels.groupby(np.repeat(np.arange(len(counts)), counts))
            groups, rows = events.nunique().to_numpy(), events.count().to_numpy()
            repeated = np.where(groups <= absorbed, TOO_FEW_GROUPS, REPEATED)
            states[:, index] = np.where(groups < rows, repeated, NOT_REPEATED)
    return states
