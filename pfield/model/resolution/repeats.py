"""Decide which of the terms that are declared with `if_repeated` apply to each event.

An event is a set of rows that are fitted together, and a term is a correlation or a random effect.
With `if_repeated`, a term applies only if one of its groups, such as a sensor, has more than one
reading. Otherwise it cannot be told from the noise.
"""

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
    # Each term's column of labels, or False if the term is not declared with `if_repeated`.
    label_columns = [term.if_repeated and term.by for term in resolved.declared_correlation]
    label_columns += [
        effect.if_repeated and effect.per for effect in resolved.declared_random.values()
    ]
    states = np.full((len(counts), len(label_columns)), NOT_REPEATED)
    # A field with n free parameters can fit n group means exactly. So with no more groups than
    # that, no scatter is left from which to estimate the groups' spread.
    free_count = len(set(resolved.field.names) & set(resolved.free))
    for index, column in enumerate(label_columns):
        if column:
            labels = pd.Series(sensors.values[group_column(column)])
            if sensors.reading is not None:
                labels = labels.where(~np.isnan(sensors.reading))
            events = labels.groupby(np.repeat(np.arange(len(counts)), counts))
            group_counts, row_counts = events.nunique().to_numpy(), events.count().to_numpy()
            repeated = np.where(group_counts <= free_count, TOO_FEW_GROUPS, REPEATED)
            states[:, index] = np.where(group_counts < row_counts, repeated, NOT_REPEATED)
    return states
