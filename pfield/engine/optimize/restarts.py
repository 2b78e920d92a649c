"""Add rounds of starts until there is enough evidence that the highest maximum has been found.

Two things are required: several independent starts must reach that maximum, and the number of
candidates must be enough for the roughness of the likelihood. Each round draws four times as many
candidates as the one before.
"""

from collections.abc import Callable

import numpy as np

from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.em import extend_history
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.roughness import Roughness, roughness
from pfield.engine.optimize.starting_values import StartingValues, quasi_random

# A function from starts, their events and a history to append to, to the maxima that they reach.
Maximizer = Callable[[np.ndarray, np.ndarray, History | None], Maxima]

# This many starts must reach the best maximum. The probability that an equally wide basin has been
# missed is then below exp(-3).
_HITS = 3
# This many must reach it if the budget allowed fewer candidates than the roughness requires.
_HITS_UNCOVERED = 10
# Ends whose log-likelihoods are this close count as one maximum, since a ridge has no single top.
_TIE = 0.05
# If many distinct maxima are within this log-likelihood of the best, the likelihood counts as
# crowded, and more starts must reach the best one.
_NEAR = 20.0
# Such a crowd is ignored once a maximum this far above it has been found.
_FAR = 2 * _NEAR
# With fewer readings per parameter than this, rival maxima are common, so every start is run.
_SPARSE = 5
# Such a rival often lies on the ridge of the best maximum, about this many standard errors away.
_RIDGE_STEPS = np.array([-6.0, -3.0, 3.0, 6.0])
# A larger pool of candidates than this is used only for a rough likelihood.
_LARGEST_PLAIN_POOL = 4096
# The limit on candidates times rows in one round of one event, which takes about a second.
_BUDGET = 4_000_000
# The most candidates that are in memory at once.
_MOST_MEMBERS = 2**16


class Restarts:
    """Runs the rounds. Each event keeps a fixed number of ends, preferring high, distinct ones."""

    def __init__(
        self,
        starts: StartingValues,
        origins: np.ndarray,
        maximizer: Maximizer,
        history: History | None,
    ) -> None:
        self.starts, self.maximizer, self.history = starts, maximizer, history
        event_count, self.count, size = origins.shape
        self.roughness = roughness(starts, origins)
        self.origins = origins.reshape(-1, size)
        self.members = np.arange(len(self.origins)).reshape(event_count, -1)
        # The better half of the starts runs first. If all of those agree, the rest are skipped.
        half = self.count // 2
        first: History | None = None if history is None else []
        early = self.members[:, :half].ravel()
        ends = maximizer(self.origins[early], early // self.count, first)
        extend_history(history, first, early)
        self.ends = ends.take(np.tile(np.arange(len(early)).reshape(-1, half), 2).ravel())
        is_sparse = starts.chain.events.count < _SPARSE * size
        probes = self._aim_along_ridges(np.flatnonzero(is_sparse))
        if (doubtful := np.flatnonzero(~_agree(ends, half) | is_sparse)).size:
            late = self.members[doubtful, half:].ravel()
            self._keep(late, self.origins[late], *self._maximized(self.origins[late], late))
        self.height = self._heights.max(axis=1)
        is_hit = self._heights > self.height[:, None] - _TIE
        # These started from the best end, so they are not independent evidence for it.
        is_hit.flat[probes] = False
        self.hits = is_hit.sum(axis=1)
        self.candidates = np.full(event_count, 2 * self.count)
        self.crowd_height = np.full(event_count, -np.inf)

    @property
    def _heights(self) -> np.ndarray:
        return self.ends.quadratic.value.reshape(-1, self.count)

    def _aim_along_ridges(self, events: np.ndarray) -> np.ndarray:
        """Put the last starts on the best end's least determined axis, and return their indices."""
        members = self.members[events, -len(_RIDGE_STEPS) :]
        if events.size:
            best = self.members[events, self._heights[events].argmax(axis=1)]
            scaled, root = unit_diagonal(self.ends.quadratic.scoring[best])
            information, directions = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
            step = directions[..., 0] / root / np.sqrt(np.maximum(information[:, :1], 1e-4))
            moved = self.ends.theta[best, None] + _RIDGE_STEPS[:, None] * step[:, None]
            lower, upper = (b[:, None] for b in self.starts.problem.space.bounds_of(events))
            moved = np.clip(moved, lower, upper)
            self.origins[members] = np.where(np.isfinite(moved), moved, self.origins[members])
        return members

    @property
    def is_complete(self) -> np.ndarray:
        is_covered = self.candidates >= self.roughness.needed
        return self.hits >= np.maximum(self._hits_needed, _HITS_UNCOVERED * ~is_covered)

    @property
    def _hits_needed(self) -> np.ndarray:
        """How many starts must reach the best maximum: more if there are many rivals near it.

        Rivals far below the best are ignored, since they are only wrong answers that fit the noise.
        """
        return np.where(self.height - _FAR < self.crowd_height, self.count, _HITS)

    def _note_crowding(self, events: np.ndarray) -> None:
        heights = np.where(self.ends.converged.reshape(-1, self.count), self._heights, -np.inf)[
            events
        ]
        heights = np.sort(np.maximum(heights, self.height[events, None] - _NEAR), axis=1)
        crowded = events[(np.diff(heights) > _TIE).sum(axis=1) > self.count / 3]
        self.crowd_height[crowded] = self.height[crowded]

    def run(self) -> None:
        # With many parameters the matrix algebra also takes time. Count that as extra rows.
        rows = self.starts.problem.work + self.origins.shape[1] ** 2 // 4
        needed = self.roughness.needed
        for stream, pool in enumerate(self.starts.budget.pools, 1):
            is_due = (self.candidates < needed) | (self.hits < self._hits_needed)
            is_due &= (pool * rows <= _BUDGET) & (
                pool <= np.maximum(4 * needed, _LARGEST_PLAIN_POOL)
            )
            # If the model was undefined at every candidate of two rounds, more will seldom help.
            due = np.flatnonzero(is_due & (np.isfinite(self.height) | (stream == 1)))
            for first in range(0, len(due), step := _MOST_MEMBERS // pool):
                self._round(due[first : first + step], pool, stream)

    def _round(self, events: np.ndarray, pool: int, stream: int) -> None:
        members = self.members[events]
        best = self.ends.theta[
            members[np.arange(len(events)), self._heights[events].argmax(axis=1)]
        ]
        origins = _candidates(self.starts, self.roughness, events, best, pool, self.count, stream)
        size = origins.shape[1]
        origins = origins.reshape(-1, origins.shape[2])
        ends, history = self._maximized(origins, np.repeat(members[:, 0], size))

        new = ends.quadratic.value.reshape(len(events), size)
        height = np.maximum(self.height[events], new.max(axis=1))
        earlier = self.hits[events] * (self.height[events] > height - _TIE)
        # Count only fresh starts. One derived from the best end is not independent evidence for it.
        self.hits[events] = earlier + (new[:, : self.count] > height[:, None] - _TIE).sum(axis=1)
        self.height[events] = height
        self.candidates[events] += pool

        is_kept = _worth_keeping(np.hstack([self._heights[events], new]), self.count)
        taken = np.flatnonzero(is_kept[:, self.count :])
        places = np.full(len(origins), -1)
        places[taken] = np.arange(len(taken))
        history = [(places[m][k], t[k], v[k]) for m, t, v in history for k in [places[m] >= 0]]
        self._keep(members[~is_kept[:, : self.count]], origins[taken], ends.take(taken), history)
        self._note_crowding(events)

    def _maximized(self, origins: np.ndarray, members: np.ndarray) -> tuple[Maxima, History]:
        history: History = []
        recorded = None if self.history is None else history
        return self.maximizer(origins, members // self.count, recorded), history

    def _keep(self, members: np.ndarray, origins: np.ndarray, ends: Maxima, steps: History) -> None:
        self.origins[members], self.ends.iterations[members] = origins, 0
        self.ends.extend(members, ends)
        if self.history is not None:
            is_old = ~np.isin(self.members.ravel(), members)
            self.history[:] = [(m[k], t[k], v[k]) for m, t, v in self.history for k in [is_old[m]]]
            extend_history(self.history, steps, members)


def are_too_few(starts: StartingValues, origins: np.ndarray, ends: Maxima) -> np.ndarray:
    """A mask of the events whose likelihood is too rough for the user's number of starts.

    A handful of starts is taken as a deliberate local search, and gets no warning.
    """
    if (count := origins.shape[1]) < _HITS_UNCOVERED:
        return np.zeros(len(origins), bool)
    heights = ends.quadratic.value.reshape(-1, count)
    hits = (heights > heights.max(axis=1, keepdims=True) - _TIE).sum(axis=1)
    return (roughness(starts, origins).needed > 2 * count) & (hits < _HITS_UNCOVERED)


def _agree(ends: Maxima, count: int) -> np.ndarray:
    """Whether all of an event's ends are at the same point, not merely at the same height."""
    first = np.arange(len(ends.theta)) // count * count
    gap = ends.theta - ends.theta[first]
    distance = np.einsum("li,lij,lj->l", gap, ends.quadratic.scoring[first], gap)
    is_level = np.abs(ends.quadratic.value - ends.quadratic.value[first]) < _TIE
    return (ends.converged & is_level & (distance < _TIE)).reshape(-1, count).all(axis=1)


def _worth_keeping(heights: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` ends to keep in each row, preferring high and distinct ones.

    Ends that tie with the best are not dropped as repeats, since they may be mirror-image
    solutions.
    """
    order = np.argsort(-heights, axis=1, kind="stable")
    ranked = np.take_along_axis(heights, order, axis=1)
    is_repeat = ~(np.diff(ranked, prepend=np.inf) < -1e-6)
    is_repeat[:, : count // 2] &= ranked[:, : count // 2] < ranked[:, :1] - _TIE
    kept = np.take_along_axis(order, np.argsort(is_repeat, axis=1, kind="stable"), axis=1)
    mask = np.zeros(heights.shape, bool)
    np.put_along_axis(mask, kept[:, :count], True, axis=1)
    return mask


def _candidates(
    starts: StartingValues,
    rough: Roughness,
    events: np.ndarray,
    best: np.ndarray,
    pool: int,
    count: int,
    stream: int,
) -> np.ndarray:
    """`count` fresh starts for each event, followed by some variants of its best end."""
    fresh, variants, size = pool, pool // 2, best.shape[1]
    rng, rank = np.random.default_rng([starts.seed, stream]), starts.rank_by_name
    draws = starts.scattered(fresh + variants, events, stream)
    lower, upper = (side[events, None] for side in starts.candidate_bounds)
    is_rough = rough.is_rough[events, None]
    even = quasi_random(draws.shape[1], size, rng)[rank].T
    draws = np.where(is_rough & np.isfinite(upper - lower), lower + (upper - lower) * even, draws)

    # A variant is the best end with one source, or one other parameter, drawn again.
    part = rank.copy()
    is_placed = np.zeros(size, bool)
    for location in starts.locations:
        part[location.index], is_placed[location.index] = size + location.source, True
    is_redrawn = part == rng.choice(np.unique(part), variants)[:, None]
    is_redrawn |= rng.random((variants, size))[:, rank] < 0.15
    draws[:, fresh:] = np.where(is_redrawn, draws[:, fresh:], best[:, None])

    # Linear parameters are solved for first, so that a wrong scale does not mislead the others.
    theta = starts.problem.graph.in_order(draws.reshape(-1, size))
    each = np.repeat(events, draws.shape[1])
    for fixed in (~rough.is_linear | is_placed, rough.is_rough | is_placed):
        theta = starts.refine(theta, each, fixed[each])
    merit = starts.merit(theta, each).reshape(len(events), -1)
    ranked = [np.argsort(-part, axis=1, kind="stable") for part in np.split(merit, [fresh], axis=1)]
    # Spread the variants over the ranking, since the top ones mostly return to the best end.
    spaced = np.unique(np.geomspace(1, variants // 8, count // 2).astype(int)) - 1
    chosen = np.hstack([ranked[0][:, :count], fresh + ranked[1][:, spaced]])
    return np.take_along_axis(theta.reshape(draws.shape), chosen[..., None], axis=1)
