"""Which events must stay in the same fold of a cross-validation.

Events from one position have the same multipath echoes, and the same error in their surveyed
position. A model that has learned from some of them does far better on the others than it will at a
new position.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pfield.engine.problem.events import Events
from pfield.errors import DataError, suggestion
from pfield.model.data.columns import as_text, find_column
from pfield.model.data.sensors import AXES

# Two sources count as being at the same position if the distance between them is below this
# fraction of the size of the sensor network.
_SAME_POSITION = 0.002

ONE_GROUP = (
    "all events are at one position or in one group, so cross-validation cannot test the model at "
    "a new one. Errors at a new position will be larger than cross-validation shows."
)


def position_numbers(points: np.ndarray, events: Events) -> np.ndarray:
    """Give the same number to events whose sources are at the same position.

    `points` has the true coordinates, shaped (event, axis). An event joins a position only if it is
    near the first event at that position, because linking neighbours of neighbours would merge a
    whole walk into one position.
    """
    if not points.size:
        return np.arange(len(points))
    columns = [events.sensors.values[axis] for axis in AXES if axis in events.sensors.values]
    spans = events.spans
    ranges = [spans.reduce(c, np.maximum) - spans.reduce(c, np.minimum) for c in columns]
    radius = _SAME_POSITION * np.median(np.max(ranges, axis=0)) if ranges else 0.0
    tree, position = KDTree(np.nan_to_num(points, posinf=0, neginf=0)), np.full(len(points), -1)
    for event in range(len(points)):
        if position[event] < 0:
            near = np.array(tree.query_ball_point(tree.data[event], radius))
            position[near[position[near] < 0]] = event
    return pd.factorize(position)[0]


def group_numbers(
    name: str, truth: pd.DataFrame, frame: pd.DataFrame, event: np.ndarray
) -> np.ndarray:
    """Give the same number to events that have the same value in the column `name`.

    The column is taken from `truth`, or else from the table of readings, `frame`. `event` gives the
    event of each row of `frame`.
    """
    column = find_column(truth, name) if isinstance(name, str) else None
    if column is not None:
        event = np.arange(len(truth))
    elif not isinstance(name, str) or (column := find_column(frame, name)) is None:
        hint = suggestion(name, [*truth.columns, *frame.columns])
        raise DataError(f"neither the truth nor the data has the column {name!r:.60}. {hint}")
    numbers = pd.Series(pd.factorize(as_text(column))[0]).groupby(event)
    if (numbers.min() < 0).any() or (numbers.nunique() > 1).any():
        raise DataError(f"to group by {name!r}, each event must have exactly one value in it.")
    return numbers.first().to_numpy()


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Merge two groupings of the events, each given as a group number for every event.

    Events end up in one group if either grouping links them, directly or through other events.
    """
    count = len(first)
    links = coo_array((np.ones(count), (first, count + second)), shape=(2 * count, 2 * count))
    return pd.factorize(connected_components(links, directed=False)[1][first])[0]
