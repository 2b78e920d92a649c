"""Directions on the Earth, where true north differs from one sensor to the next.

A bearing, a wind direction or a declination is measured from true north at its sensor. So in each
row, the source is rotated about the sensor until that sensor's north lies along y. This preserves
distances, and works whatever names and units the formula uses for its angles.
"""

from collections.abc import Mapping, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pfield.chain.stage import Tensor
from pfield.model.data.geography import NORTH

_INVERSE_TRIGONOMETRIC = (ps.ArcTan, ps.ArcTan2, ps.ArcSin, ps.ArcCos)


def computes_an_angle(field: Tensor) -> bool:
    """Whether the field's graph has an inverse trigonometric function, such as arctan2."""
    operations = (getattr(node.op, "scalar_op", None) for node in toposort([field]))
    return any(isinstance(operation, _INVERSE_TRIGONOMETRIC) for operation in operations)


def seen_from_sensors(
    values: Mapping[str, Tensor], positions: Sequence[Mapping[str, str]]
) -> dict[str, Tensor]:
    """Each source's x and y in each row, rotated so that true north at the sensor is +y."""
    north = pt.deg2rad(values[NORTH])
    cos, sin, rotated = pt.cos(north), pt.sin(north), {}
    for source in positions:
        dx, dy = (values[source[axis]] - values[axis] for axis in "xy")
        rotated[source["x"]] = values["x"] + dx * cos - dy * sin
        rotated[source["y"]] = values["y"] + dx * sin + dy * cos
    return rotated
