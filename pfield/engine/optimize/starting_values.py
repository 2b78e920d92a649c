"""Starting points drawn from the data, so that they follow its units and origin.

Candidates place the source near the strongest sensors, and all over the search region. With the
source held fixed, the other parameters are fitted by least squares on the readings, because least
squares does not have the plateaus that the likelihood has. The candidates with the highest
objective become the starts.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from pfield.engine.batch import RowDerivatives, Spans, far_from_optimum
from pfield.engine.optimize.levenberg_marquardt import is_usable, maximize
from pfield.engine.optimize.stand_ins import has_black_box, with_forward_differences
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective, least_squares
from pfield.engine.problem.prior_draws import prior_draws

# The least number of candidates, even for a single start. Each costs a few least-squares steps.
_LEAST_CANDIDATES = 32
# A source cannot be located from further away than this many times the network's extent.
_FURTHEST_EXTENTS = 20
# The limit on the entries of one matrix over all the members of a batch. That is 64 MB, and a
# maximisation holds several such arrays.
_MOST_ENTRIES = 8_000_000


class Budget(NamedTuple):
    """How much a search may try. It depends on the model, and never on the clock."""

    # The starts of the first round, for each source.
    starts: int
    # The first round's candidates are multiplied by this if several parameters have no known scale.
    for_unknown_scales: int
    # The least-squares steps that a candidate gets, for additive and for multiplicative noise.
    steps: tuple[int, int]
    # The candidates of each further round.
    pools: tuple[int, ...]


# With 24 starts, the search finds the brute-force maximum for 99% of sparse networks with a
# bell-shaped field.
_FOR_FORMULA = Budget(24, 4, (3, 8), (256, 1024, 4096, 16_384))
_FOR_BLACK_BOX = Budget(12, 1, (1, 2), (64, 256))


class StartingValues:
    """Draws candidates and chooses starts.

    Every event gets the same random numbers, so that its fit is the same in any batch.
    """

    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.seed = objective, seed
        self.problem = objective.problem
        self.chain = self.problem.chains[0]
        self.locations = find_location_parameters(self.problem)
        # An even number, because the starts of a search are run in two halves.
        self.most_at_once = 2 * max(_MOST_ENTRIES // max(len(self.problem.names), 1) ** 2 // 2, 4)
        self.budget = _FOR_BLACK_BOX if has_black_box(self.problem) else _FOR_FORMULA
        # Random numbers are assigned in order of name, so the order of declaration does not matter.
        self.rank_by_name = np.argsort(np.argsort(self.problem.names))

    @cached_property
    def _rough_objective(self) -> Objective:
        return with_forward_differences(self.objective)

    @cached_property
    def widths(self) -> np.ndarray:
        """The width of each parameter's plausible range in each event; it may be infinite."""
        widths = self.problem.space.declared_bounds[1] - self.problem.space.declared_bounds[0]
        for location in self.locations:
            widths[:, location.index] = np.minimum(
                widths[:, location.index], _FURTHEST_EXTENTS * location.extent
            )
        return widths

    def region(self, event: int) -> dict[str, tuple[float, float]]:
        lower, upper = (side[event].tolist() for side in self.candidate_bounds)
        indices = sorted(location.index for location in self.locations)
        return {self.problem.names[index]: (lower[index], upper[index]) for index in indices}

    @cached_property
    def _spread(self) -> np.ndarray:
        spans = self.chain.events
        highest, lowest = (
            spans.reduce(self.chain.pointwise.rough_latent, op) for op in (np.maximum, np.minimum)
        )
        return np.where(highest > lowest, highest - lowest, np.where(highest != 0, abs(highest), 1))

    @cached_property
    def candidate_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The range for candidates: the declared bounds, or the search region for a position."""
        lower, upper = (side.copy() for side in self.problem.space.declared_bounds)
        for c in self.locations:
            lower[:, c.index], upper[:, c.index] = c.region(lower[:, c.index], upper[:, c.index])
        return lower, upper

    @cached_property
    def leaders(self) -> list[int]:
        """For each parameter, the index of the one whose candidate values it copies.

        That is the parameter itself, except that all labels of a `per` parameter copy the first
        label.
        """
        table = self.problem.parameters
        return [table.indices_of(p.variable)[0] if p.per else n for n, p in enumerate(table)]

    def scattered(self, count: int, events: Any = slice(None), stream: int = 0) -> np.ndarray:
        """Random candidates, shaped (event, candidate, parameter). Each `stream` is a new set."""
        problem, rng = self.problem, np.random.default_rng(self.seed + stream)
        lower, upper = problem.space.declared_bounds
        lower, upper = lower[events], upper[events]
        draws = np.empty((len(lower), count, len(problem.names)))
        placed = self._place_sources(draws, events, rng)
        from_prior = prior_draws(problem, count, self.seed + stream)
        extent = self.locations[0].extent[events] if self.locations else np.ones(len(lower))
        units = np.stack([self._spread[events], extent, np.ones_like(extent), extent / 4], axis=1)
        for index in sorted(set(self.leaders) - placed, key=problem.names.__getitem__):
            low, high, kind = lower[0, index], upper[0, index], rng.permutation(count)
            size = units[:, kind % 4] * 10 ** rng.normal(0, np.where(kind % 8 < 4, 0.4, 1.5))
            sign = 1 if low >= 0 else -1 if high <= 0 else rng.choice([1, 1, -1], count)
            values = np.clip(0, low, high) + sign * size
            if np.isfinite(high - low):
                even = low + (high - low) * (rng.permutation(count) + rng.random(count)) / count
                is_even = (kind % 3 == 0) | problem.space.is_periodic[index]
                values = np.where(is_even | (values <= low) | (values >= high), even, values)
            likely = from_prior[:, index]
            draws[..., index] = np.where(
                np.isfinite(likely) & (rng.random(count) < 0.5), likely, values
            )
        inside = np.clip(draws[..., self.leaders], lower[:, None], upper[:, None])
        return problem.graph.in_order(inside)

    @cached_property
    def _by_strength(self) -> np.ndarray:
        return np.lexsort((-self.chain.pointwise.rough_latent, self.chain.events.members))

    def _place_sources(self, draws: np.ndarray, events: Any, rng: np.random.Generator) -> set[int]:
        spans, count = self.chain.events.take(events), draws.shape[1]
        near_count = count * 3 // 8
        # Try the strongest sensors in turn, and the two weakest in case the field is a dip.
        ranks = np.concatenate([np.arange(near_count - 2), [-1, -2]])
        shuffles = {0: np.arange(count)} | {
            source: rng.permutation(count) for source in {c.source for c in self.locations} - {0}
        }
        for location, even in zip(
            self.locations, quasi_random(count - near_count, len(self.locations), rng), strict=True
        ):
            sensors = self._by_strength[spans.first[:, None] + ranks % spans.count[:, None]]
            extent = location.extent[events, None]
            spacing = extent / np.sqrt(spans.count)[:, None]
            near = location.coordinate[sensors] + 0.3 * spacing * rng.normal(size=near_count)
            low, high = (side[events, location.index, None] for side in self.candidate_bounds)
            # Half of the others lie among the sensors, and half anywhere in the region.
            among = np.arange(len(even)) < len(even) / 2
            margin = np.where(among, (high - low - np.minimum(high - low, extent)) / 2, 0)
            spread = low + margin + (high - low - 2 * margin) * even
            inside = np.clip(near, low + 0.01 * (high - low), high - 0.01 * (high - low))
            draws[..., location.index] = np.hstack([inside, spread])[:, shuffles[location.source]]
        return {location.index for location in self.locations}

    def refine(self, theta: np.ndarray, events: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Least squares on the readings, in the parameters that are not `fixed`."""
        parts = [self._refined(theta[g], events[g], fixed[g]) for g in self._groups(len(theta))]
        return np.concatenate(parts)

    def _groups(self, count: int) -> list[slice]:
        """Candidates are evaluated in groups, so that their matrices fit in memory."""
        return [slice(n, n + self.most_at_once) for n in range(0, count, self.most_at_once)]

    def _refined(self, theta: np.ndarray, events: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        noise, target = self.chain.pointwise.stages.noise, self.chain.pointwise.rough_latent
        # A field that must be positive can span orders of magnitude, so fit its logarithm.
        floor = float(noise.is_count) if noise.is_multiplicative else None
        spread = self._spread if floor is None else np.full_like(self._spread, 5)
        if floor is not None:
            target = np.log(np.maximum(target + floor, np.min(target[target > 0], initial=1) / 2))

        def squared_error(values: np.ndarray, members: np.ndarray, spans: Spans) -> RowDerivatives:
            precision = np.repeat((10 / spread[events[members]]) ** 2, spans.count)
            if floor is None:
                return least_squares(noise.unwrap(target[spans.rows], values[0]), precision, values)
            level = np.maximum(values[0] + floor, 1e-30)
            value, score, hessian = least_squares(
                target[spans.rows], precision, np.vstack([np.log(level), values[1:]])
            )
            return RowDerivatives(value, score / level, hessian / level**2)

        lower, upper = self.problem.space.bounds_of(events)
        bounds = np.where(fixed, theta, lower), np.where(fixed, theta, upper)
        evaluate = self._rough_objective.over(events, squared_error, alone=True)
        additive_steps, multiplicative_steps = self.budget.steps
        steps = additive_steps if floor is None else multiplicative_steps
        fitted = maximize(evaluate, theta, bounds, steps, tolerance=0.1)
        # A parameter that is itself a noise level starts at the size of the residuals.
        residual = np.sqrt(-2 * fitted.quadratic.value / self.chain.events.count[events] + 0.1) / 10
        varying = self.chain.graph.varying
        for key in {stage.scale_key for stage in self.chain.graph.stages} & set(varying):
            if varying[key].name in self.problem.names:
                index = self.problem.names.index(varying[key].name)
                level = np.clip(residual * spread[events], lower[:, index], upper[:, index])
                fitted.theta[:, index] = np.where(fixed[:, index], theta[:, index], level)
        return fitted.theta

    def merit(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The objective at each candidate, or minus infinity if a maximiser cannot start there."""
        parts = (self._rough_objective(theta[g], events[g]) for g in self._groups(len(theta)))
        return np.concatenate([np.where(is_usable(part), part.value, -np.inf) for part in parts])

    @far_from_optimum()
    def choose(self, count: int, given: np.ndarray) -> np.ndarray:
        """The starts, shaped (event, start, parameter). The first uses the values in `given`."""
        event_count, size = self.problem.event_count, len(given)
        is_given = ~np.isnan(given)
        if count == 1 and is_given.all():
            return np.tile(given, (event_count, 1, 1))
        unknown_scales = (
            np.isinf(self.widths[0, np.unique(self.leaders)]).sum()
            + 2 * self.problem.space.is_periodic.sum()
        )
        pool = max(2 * count, _LEAST_CANDIDATES)
        pool *= self.budget.for_unknown_scales if unknown_scales >= 2 else 1
        draws = self.scattered(pool)
        fixed = np.zeros((pool, size), bool)
        fixed[:, [location.index for location in self.locations]] = True
        # Every eighth candidate keeps all the given values and fills in the missing ones. Half of
        # the others begin with the given values, except for the position.
        completing = np.arange(pool) % (1 if count == 1 else 8) == 0
        suits = completing[:, None] | (~fixed & (np.arange(pool) % 2 == 1)[:, None])
        draws = np.where(is_given & suits, given, draws)
        fixed |= is_given & completing[:, None]
        draws = np.where(fixed, draws, self.problem.graph.in_order(draws))

        events = np.repeat(np.arange(event_count), pool)
        theta = self.refine(draws.reshape(-1, size), events, np.tile(fixed, (event_count, 1)))
        merit = self.merit(theta, events)
        # Least squares ignores potentials and gaps in a prior's support, so it may end where the
        # objective is -inf. Such candidates go back to their original draws.
        if self.objective.other_terms and (lost := np.flatnonzero(merit == -np.inf)).size:
            theta[lost] = draws.reshape(-1, size)[lost]
            merit[lost] = self.merit(theta[lost], events[lost])
        merit = merit.reshape(event_count, pool)
        if is_given.any():
            best = np.where(completing, merit, -np.inf).argmax(axis=1)
            merit[:, completing] = np.where(is_given.all(), -np.inf, merit[:, completing])
            merit[np.arange(event_count), best] = np.inf
        chosen = np.argsort(-merit, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(theta.reshape(event_count, pool, size), chosen[..., None], axis=1)


def quasi_random(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Points (dimension, point) that fill the unit cube evenly: a randomly shifted Halton set."""
    return (rng.random((dimensions, 1)) + _halton(count, dimensions)) % 1


@lru_cache(maxsize=64)
def _halton(count: int, dimensions: int) -> np.ndarray:
    return qmc.Halton(dimensions, seed=0).random(count).T if dimensions else np.empty((0, count))
