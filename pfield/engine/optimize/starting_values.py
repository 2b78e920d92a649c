"""Starting points that are scaled to the data, so that its units and origin do not matter.

Random parameter vectors, the *candidates*, place the source near the strongest sensors and all over
the search region. With the source held fixed, the other parameters are fitted by least squares on
the readings, because least squares does not have the plateaus that the likelihood has. The
candidates with the highest objective become the *starts*, from which it is maximised.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from pfield.engine.batch import RowDerivatives, Spans, far_from_optimum
from pfield.engine.optimize.approximations import has_black_box, with_forward_differences
from pfield.engine.optimize.levenberg_marquardt import is_usable, maximize
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective, least_squares
from pfield.engine.problem.prior_draws import prior_draws

# At least this many random candidates are drawn, even to choose a single start. Each costs a few
# least-squares steps.
_LEAST_CANDIDATES = 32
# A source cannot be located from further away than this many times the network's extent.
_FURTHEST_EXTENTS = 20
# A batch of candidates has one Hessian for each. Together those may have this many entries, which
# is 64 MB. A maximisation holds several such arrays.
_MOST_ENTRIES = 8_000_000


class Budget(NamedTuple):
    """Limits on the work of a search. They depend on the model, and never on elapsed time."""

    # The number of starts in the first round, for each source.
    starts: int
    # The first round draws this many times more candidates if several parameters are unbounded, or
    # one is periodic.
    for_unknown_scales: int
    # The least-squares steps that a candidate gets, for additive and for multiplicative noise.
    steps: tuple[int, int]
    # The number of candidates that each further round draws.
    candidates_by_round: tuple[int, ...]


# With 24 starts, the search finds the brute-force maximum for 99% of sparse networks with a
# bell-shaped field.
_FOR_FORMULA = Budget(24, 4, (3, 8), (256, 1024, 4096, 16_384))
_FOR_BLACK_BOX = Budget(12, 1, (1, 2), (64, 256))


class StartingValues:
    """Draws random candidates for a problem's parameters, and chooses the best of them as starts.

    Every event (data set) gets the same random numbers, so that its fit does not depend on which
    other events are fitted with it.
    """

    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.seed = objective, seed
        self.problem = objective.problem
        self.chain = self.problem.chains[0]
        self.locations = find_location_parameters(self.problem)
        # The most candidates that fit in memory at once. It is even, because it also limits the
        # number of starts, which are run in two halves.
        self.most_at_once = 2 * max(_MOST_ENTRIES // max(len(self.problem.names), 1) ** 2 // 2, 4)
        self.budget = _FOR_BLACK_BOX if has_black_box(self.problem) else _FOR_FORMULA
        # Random numbers are assigned in order of name, so the order of declaration does not matter.
        self.rank_by_name = np.argsort(np.argsort(self.problem.names))

    @cached_property
    def _cheap_objective(self) -> Objective:
        return with_forward_differences(self.objective)

    @cached_property
    def widths(self) -> np.ndarray:
        """The width of each parameter's plausible range, shaped (event, parameter); may be inf."""
        widths = self.problem.space.declared_bounds[1] - self.problem.space.declared_bounds[0]
        for location in self.locations:
            widths[:, location.index] = np.minimum(
                widths[:, location.index], _FURTHEST_EXTENTS * location.extent
            )
        return widths

    def region(self, event: int) -> dict[str, tuple[float, float]]:
        """The range that is searched in one event for each coordinate of a source, by name."""
        lower, upper = (side[event].tolist() for side in self.candidate_bounds)
        indices = sorted(location.index for location in self.locations)
        return {self.problem.names[index]: (lower[index], upper[index]) for index in indices}

    @cached_property
    def _reading_range(self) -> np.ndarray:
        """The range of each event's readings, in the field's units. It is never zero."""
        spans = self.chain.events
        highest, lowest = (
            spans.reduce(self.chain.pointwise.rough_latent, op) for op in (np.maximum, np.minimum)
        )
        return np.where(highest > lowest, highest - lowest, np.where(highest != 0, abs(highest), 1))

    @cached_property
    def candidate_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the range for candidates, each shaped (event, parameter).

        They are the declared bounds, except that a source's position is kept near the sensors.
        """
        lower, upper = (side.copy() for side in self.problem.space.declared_bounds)
        for c in self.locations:
            lower[:, c.index], upper[:, c.index] = c.region(lower[:, c.index], upper[:, c.index])
        return lower, upper

    @cached_property
    def _copied_from(self) -> list[int]:
        """For each parameter, the index of the parameter whose random draws it uses.

        That is its own index, unless it was declared with `per`, and so has one value for each
        group of rows, such as each day. All those values then use the draws of the first.
        """
        table = self.problem.parameters
        return [table.indices_of(p.variable)[0] if p.per else n for n, p in enumerate(table)]

    def random_candidates(
        self, count: int, events: Any = slice(None), stream: int = 0
    ) -> np.ndarray:
        """Random candidates, shaped (event, candidate, parameter).

        Each value of `stream` gives a different set of random numbers.
        """
        problem, rng = self.problem, np.random.default_rng(self.seed + stream)
        lower, upper = problem.space.declared_bounds
        lower, upper = lower[events], upper[events]
        draws = np.empty((len(lower), count, len(problem.names)))
        placed = self._place_sources(draws, events, rng)
        from_prior = prior_draws(problem, count, self.seed + stream)
        # Apart from the sources' positions, the parameters' units are unknown. So try each of four
        # scales in a quarter of the candidates: the range of the readings, the extent of the
        # network, 1, and a quarter of that extent.
        extent = self.locations[0].extent[events] if self.locations else np.ones(len(lower))
        reading_range = self._reading_range[events]
        scales = np.stack([reading_range, extent, np.ones_like(extent), extent / 4], axis=1)
        for index in sorted(set(self._copied_from) - placed, key=problem.names.__getitem__):
            low, high = lower[0, index], upper[0, index]
            # `lot` numbers the candidates in random order, so `lot % n` splits them into n equal
            # groups at random.
            lot = rng.permutation(count)
            # Half of the magnitudes stay close to their scale, and half range over many decades.
            log10_sd = np.where(lot % 8 < 4, 0.4, 1.5)
            magnitude = scales[:, lot % 4] * 10 ** rng.normal(0, log10_sd)
            if low >= 0:
                signed = magnitude
            elif high <= 0:
                signed = -magnitude
            else:
                signed = rng.choice([1, 1, -1], count) * magnitude
            values = np.clip(0, low, high) + signed
            if np.isfinite(high - low):
                # Spread a third of the candidates evenly between the bounds, and also any that fell
                # outside them. An angle is always spread evenly.
                even = low + (high - low) * (rng.permutation(count) + rng.random(count)) / count
                is_even = (lot % 3 == 0) | problem.space.is_periodic[index]
                values = np.where(is_even | (values <= low) | (values >= high), even, values)
            # If the parameter has an informative prior, about half of the candidates come from it.
            uses_prior = np.isfinite(from_prior[:, index]) & (rng.random(count) < 0.5)
            draws[..., index] = np.where(uses_prior, from_prior[:, index], values)
        inside = np.clip(draws[..., self._copied_from], lower[:, None], upper[:, None])
        return problem.graph.in_order(inside)

    @cached_property
    def _rows_by_strength(self) -> np.ndarray:
        """The row numbers, sorted by event and then from the highest reading to the lowest."""
        return np.lexsort((-self.chain.pointwise.rough_latent, self.chain.events.members))

    def _place_sources(self, draws: np.ndarray, events: Any, rng: np.random.Generator) -> set[int]:
        """Fill in the sources' positions in `draws`, and return the indices of those parameters.

        Three eighths of the candidates put the source near a sensor with an extreme reading, and
        the others spread it evenly.
        """
        spans, count = self.chain.events.take(events), draws.shape[1]
        near_count = count * 3 // 8
        # Try the sensors with the highest readings, and the two lowest in case the field is a dip.
        ranks = np.concatenate([np.arange(near_count - 2), [-1, -2]])
        # Shuffle the positions of every source but the first, so that sources do not coincide.
        shuffles = {0: np.arange(count)} | {
            source: rng.permutation(count) for source in {c.source for c in self.locations} - {0}
        }
        for location, even in zip(
            self.locations, quasi_random(count - near_count, len(self.locations), rng), strict=True
        ):
            sensors = self._rows_by_strength[spans.first[:, None] + ranks % spans.count[:, None]]
            extent = location.extent[events, None]
            spacing = extent / np.sqrt(spans.count)[:, None]
            near = location.coordinate[sensors] + 0.3 * spacing * rng.normal(size=near_count)
            low, high = (side[events, location.index, None] for side in self.candidate_bounds)
            # Of the evenly spread candidates, half lie in a central part as wide as the network,
            # and half anywhere in the search region.
            among = np.arange(len(even)) < len(even) / 2
            margin = np.where(among, (high - low - np.minimum(high - low, extent)) / 2, 0)
            spread = low + margin + (high - low - 2 * margin) * even
            inside = np.clip(near, low + 0.01 * (high - low), high - 0.01 * (high - low))
            draws[..., location.index] = np.hstack([inside, spread])[:, shuffles[location.source]]
        return {location.index for location in self.locations}

    def refine(self, theta: np.ndarray, events: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Improve each row of `theta` by a few steps of least squares on its event's readings.

        `fixed` is a mask shaped like `theta`, of the values that must not change.
        """
        parts = [
            self._refine_batch(theta[g], events[g], fixed[g]) for g in self._batches(len(theta))
        ]
        return np.concatenate(parts)

    def _batches(self, count: int) -> list[slice]:
        """Split `count` candidates into slices that are small enough to fit in memory."""
        return [slice(n, n + self.most_at_once) for n in range(0, count, self.most_at_once)]

    def _refine_batch(self, theta: np.ndarray, events: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The work of `refine`, for as many candidates as fit in memory at once."""
        noise, target = self.chain.pointwise.stages.noise, self.chain.pointwise.rough_latent
        # With multiplicative noise the field can span orders of magnitude, so fit its logarithm. A
        # count may be zero, so 1 is added to it first.
        on_log_scale, offset = noise.is_multiplicative, float(noise.is_count)
        target_range = self._reading_range
        if on_log_scale:
            target_range = np.full_like(target_range, 5)
            least_positive = np.min(target[target > 0], initial=1)
            target = np.log(np.maximum(target + offset, least_positive / 2))

        def squared_error(values: np.ndarray, members: np.ndarray, spans: Spans) -> RowDerivatives:
            # The noise level is not known yet, so take it as a tenth of the readings' range.
            precision = np.repeat((10 / target_range[events[members]]) ** 2, spans.count)
            if not on_log_scale:
                return least_squares(noise.unwrap(target[spans.rows], values[0]), precision, values)
            field = np.maximum(values[0] + offset, 1e-30)
            value, score, hessian = least_squares(
                target[spans.rows], precision, np.vstack([np.log(field), values[1:]])
            )
            return RowDerivatives(value, score / field, hessian / field**2)

        lower, upper = self.problem.space.bounds_of(events)
        bounds = np.where(fixed, theta, lower), np.where(fixed, theta, upper)
        evaluate = self._cheap_objective.evaluator(events, squared_error, alone=True)
        additive_steps, multiplicative_steps = self.budget.steps
        steps = multiplicative_steps if on_log_scale else additive_steps
        fitted = maximize(evaluate, theta, bounds, steps, tolerance=0.1)
        # A parameter that is itself a noise level starts at the root mean square of the residuals.
        # Adding 0.1 to their weighted mean square keeps that start above zero.
        mean_square = -2 * fitted.quadratic.value / self.chain.events.count[events]
        residual_sd = np.sqrt(mean_square + 0.1) / 10 * target_range[events]
        varying = self.chain.graph.varying
        for key in {stage.scale_key for stage in self.chain.graph.stages} & set(varying):
            if varying[key].name in self.problem.names:
                index = self.problem.names.index(varying[key].name)
                noise_level = np.clip(residual_sd, lower[:, index], upper[:, index])
                fitted.theta[:, index] = np.where(fixed[:, index], theta[:, index], noise_level)
        return fitted.theta

    def objective_at(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The objective at each candidate, or minus infinity if a maximiser cannot start there."""
        parts = (self._cheap_objective(theta[g], events[g]) for g in self._batches(len(theta)))
        return np.concatenate([np.where(is_usable(part), part.value, -np.inf) for part in parts])

    @far_from_optimum()
    def choose(self, count: int, user_start: np.ndarray) -> np.ndarray:
        """The best `count` candidates as starts, shaped (event, start, parameter).

        `user_start` has NaN where the user gave no value. The first start has all the values that
        it does give.
        """
        event_count, size = self.problem.event_count, len(user_start)
        is_given = ~np.isnan(user_start)
        if count == 1 and is_given.all():
            return np.tile(user_start, (event_count, 1, 1))
        unknown_scales = (
            np.isinf(self.widths[0, np.unique(self._copied_from)]).sum()
            + 2 * self.problem.space.is_periodic.sum()
        )
        candidate_count = max(2 * count, _LEAST_CANDIDATES)
        candidate_count *= self.budget.for_unknown_scales if unknown_scales >= 2 else 1
        draws = self.random_candidates(candidate_count)
        fixed = np.zeros((candidate_count, size), bool)
        fixed[:, [location.index for location in self.locations]] = True
        # Every eighth candidate holds the user's values fixed, and only fills in the missing ones.
        # If a single start is wanted, every candidate does. Every second candidate merely begins
        # with the user's values, except for the position.
        completes_start = np.arange(candidate_count) % (1 if count == 1 else 8) == 0
        is_odd = np.arange(candidate_count) % 2 == 1
        takes_user_value = completes_start[:, None] | (~fixed & is_odd[:, None])
        draws = np.where(is_given & takes_user_value, user_start, draws)
        fixed |= is_given & completes_start[:, None]
        draws = np.where(fixed, draws, self.problem.graph.in_order(draws))

        events = np.repeat(np.arange(event_count), candidate_count)
        theta = self.refine(draws.reshape(-1, size), events, np.tile(fixed, (event_count, 1)))
        values = self.objective_at(theta, events)
        # Least squares ignores potentials and gaps in a prior's support, so it may end where the
        # objective is -inf. Such candidates go back to their original draws.
        impossible = np.flatnonzero(values == -np.inf)
        if self.objective.other_terms and impossible.size:
            theta[impossible] = draws.reshape(-1, size)[impossible]
            values[impossible] = self.objective_at(theta[impossible], events[impossible])
        values = values.reshape(event_count, candidate_count)
        if is_given.any():
            # Of the candidates that hold the user's values fixed, rank the best one first. If the
            # user gave every parameter, the rest of them are copies of it, so rank those last.
            best = np.where(completes_start, values, -np.inf).argmax(axis=1)
            if is_given.all():
                values[:, completes_start] = -np.inf
            values[np.arange(event_count), best] = np.inf
        chosen = np.argsort(-values, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(
            theta.reshape(event_count, candidate_count, size), chosen[..., None], axis=1
        )


def quasi_random(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Points (dimension, point) that fill the unit cube evenly: a randomly shifted Halton set."""
    return (rng.random((dimensions, 1)) + _halton(count, dimensions)) % 1


@lru_cache(maxsize=64)
def _halton(count: int, dimensions: int) -> np.ndarray:
    return qmc.Halton(dimensions, seed=0).random(count).T if dimensions else np.empty((0, count))
