"""The bounds of the parameters in each event, and their periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfield.engine.batch import Spans
from pfield.engine.compiler.model_graph import Data
from pfield.engine.problem.adapter import Adapter
from pfield.model.data.sensors import Sensors


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The values that the parameters may take.

    `declared_bounds` has the lower and the upper bounds, each shaped (event, parameter).
    `is_periodic` marks the parameters, such as angles, whose two bounds are the same point.
    """

    declared_bounds: tuple[np.ndarray, np.ndarray]
    is_periodic: np.ndarray

    @classmethod
    def of(
        cls, adapter: Adapter, data: Data, sensors: Sensors | None, events: Spans
    ) -> "ParameterSpace":
        """Collect the bounds from the model's priors, periods and margins around the sensors."""
        graph = adapter.graph
        # `graph.bounds` alternates the lower and the upper bound of each variable.
        bounds, shapes = graph.bounds(data), graph.shapes.values()

        def for_each_event(by_variable: Sequence[np.ndarray]) -> np.ndarray:
            entries = map(np.ravel, map(np.broadcast_to, by_variable, shapes))
            return np.tile(np.concatenate([[], *entries]), (len(events.count), 1))

        lower, upper = for_each_event(bounds[0::2]), for_each_event(bounds[1::2])
        periods = {entry.name: entry.period for entry in adapter.parameters if entry.period}
        margins = {} if sensors is None else adapter.margins(sensors, events.first)
        for name, ends in (margins | periods).items():
            lower[:, graph.names.index(name)], upper[:, graph.names.index(name)] = ends
        return cls((lower, upper), adapter.parameters.is_periodic)

    @cached_property
    def search_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The declared bounds, except that a periodic parameter is unbounded and wrapped later."""
        lower, upper = self.declared_bounds
        return np.where(self.is_periodic, -np.inf, lower), np.where(self.is_periodic, np.inf, upper)

    def bounds_of(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper search bounds, with a row for each entry of `events`."""
        return self.search_bounds[0][events], self.search_bounds[1][events]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The search bounds of a problem with one event."""
        return self.search_bounds[0][0], self.search_bounds[1][0]

    def wrapped(self, theta: np.ndarray, around: np.ndarray | None = None) -> np.ndarray:
        """Wrap periodic parameters into their bounds, or to within half a period of `around`."""
        lower, upper = (side[0, self.is_periodic] for side in self.declared_bounds)
        period, theta = upper - lower, theta.copy()
        start = lower if around is None else around[..., self.is_periodic] - period / 2
        theta[..., self.is_periodic] = start + (theta[..., self.is_periodic] - start) % period
        return theta

    def centred_on(self, theta: np.ndarray) -> "ParameterSpace":
        """A space in which each periodic parameter is bounded to one period centred on `theta`."""
        lower, upper = self.declared_bounds
        half = np.where(self.is_periodic, upper - lower, 0) / 2
        lower, upper = np.where(self.is_periodic, [theta - half, theta + half], [lower, upper])
        return ParameterSpace((lower, upper), np.zeros_like(self.is_periodic))
