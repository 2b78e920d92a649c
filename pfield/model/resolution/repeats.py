"""Decide for each event which of the terms declared with `if_repeated` apply."""

import numpy as np
import pandas as pd

from pfield.model.data.sensors import Sensors, group_column
from pfield.model.resolution.resolved import ResolvedModel

# A term's state in one event. NOT_REPEATED: it is left out. TOO_FEW_GROUPS: it applies, with its
# parameters fixed at their defaults. REPEATED: it applies as declared.
NOT_REPEATED, TOO_FEW_GROUPS, REPEATED = range(3)


def repeat_states(resolved: ResolvedModel, sensors: Sensors, counts: np.ndarray) -> np.ndarray:
    """The state of each term in each event, as an array shaped (event, term).

    Events are consecutive blocks of rows, of lengths `counts`. The terms are the correlations and
    then the random effects.
    """
    waits_for = [term.if_repeated and term.by for term in resolved.declared_correlation]
    waits_for += [effect.if_repeated and effect.per for effect in resolved.declared_random.values()]
    states = np.full((len(counts), len(waits_for)), NOT_REPEATED)
    # With this many free parameters, the field can fit as many group means exactly. No scatter
    # would be left from which to estimate the groups' spread.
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
