"""Add rounds of starts until there is enough evidence that the highest maximum has been found.

A round draws many random parameter vectors (*candidates*), and maximises from the best few (the
*starts*). The point that a start reaches is its *end*, and an end at the best known maximum is a
*hit*. The search is complete when there are several independent hits, and enough candidates have
been drawn for the number of maxima that `roughness.py` expects. Each round draws four times as many
candidates as the one before.
"""

from collections.abc import Callable

import numpy as np

from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.em import extend_history
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.roughness import Roughness, roughness
from pfield.engine.optimize.starting_values import StartingValues, quasi_random

# A local maximiser. It takes the starts, the event of each, and a history to append to.
Maximizer = Callable[[np.ndarray, np.ndarray, History | None], Maxima]

# This many starts must reach the best maximum. The probability that an equally wide basin has been
# missed is then below exp(-3).
_HITS = 3
# This many starts must reach the best maximum if they were chosen from too few random points for
# the number of maxima that the likelihood is expected to have.
_HITS_IF_FEW_CANDIDATES = 10
# Two results whose log-likelihoods are this close count as the same maximum, even if their
# parameters differ, since a ridge has no single top.
_TIE = 0.05
# A maximum within this log-likelihood of the best is a rival. If there are many rivals, the
# likelihood counts as crowded, and more starts must reach the best maximum.
_RIVAL_GAP = 20.0
# If the best log-likelihood rises by this much after many rival maxima were found, those rivals no
# longer raise the number of starts that must reach the best maximum.
_IGNORED_RIVAL_GAP = 2 * _RIVAL_GAP
# With fewer readings per parameter than this, rival maxima are common, so the first round runs all
# of its starts even if the early ones agree.
_FEW_READINGS_PER_PARAMETER = 5
# With few readings, a rival maximum often lies along the least determined direction from the best
# one. Starts are put at these numbers of standard errors along that direction.
_RIDGE_STEPS = np.array([-6.0, -3.0, 3.0, 6.0])
# A round of the search draws more random candidate starts than this only if the likelihood is
# expected to have many maxima.
_MOST_CANDIDATES_IF_SMOOTH = 4096
# For one event, the number of candidates in a round times the number of rows may be at most this.
# That much work takes about a second.
_MOST_WORK = 4_000_000
# The most candidates that are in memory at once.
_MOST_CANDIDATES_AT_ONCE = 2**16


class Restarts:
    """Runs the rounds of starts. The constructor runs the first round, and `run` the others.

    Each event keeps `count` starts in `origins` and their results in `ends`, preferring high and
    distinct maxima. `members`, shaped (event, start), has their indices in those two. The other
    state has one entry for each event:

    - `best_loglik` is the highest value of the objective so far.
    - `hits` counts the independent starts that reached it.
    - `candidates_drawn` counts the random candidates from which the starts were chosen.
    - `best_when_crowded` is the value of `best_loglik` when it last had many close rivals.
    """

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
        early_history: History | None = None if history is None else []
        early = self.members[:, :half].ravel()
        ends = maximizer(self.origins[early], early // self.count, early_history)
        extend_history(history, early_history, early)
        # Make room for the results of all the starts. The second half has not been run yet, so fill
        # its places with copies of the first half.
        self.ends = ends.take(np.tile(np.arange(len(early)).reshape(-1, half), 2).ravel())
        has_few_readings = starts.chain.events.count < _FEW_READINGS_PER_PARAMETER * size
        ridge_starts = self._aim_along_ridges(np.flatnonzero(has_few_readings))
        doubtful = np.flatnonzero(~_agree(ends, half) | has_few_readings)
        if doubtful.size:
            late = self.members[doubtful, half:].ravel()
            self._keep(late, self.origins[late], *self._maximized(self.origins[late], late))
        self.best_loglik = self._logliks.max(axis=1)
        is_hit = self._logliks > self.best_loglik[:, None] - _TIE
        # The starts along the ridge were derived from the best maximum, so reaching it again is not
        # independent evidence.
        is_hit.flat[ridge_starts] = False
        self.hits = is_hit.sum(axis=1)
        self.candidates_drawn = np.full(event_count, 2 * self.count)
        self.best_when_crowded = np.full(event_count, -np.inf)

    @property
    def _logliks(self) -> np.ndarray:
        """The objective at each kept result, shaped (event, start)."""
        return self.ends.quadratic.value.reshape(-1, self.count)

    def _aim_along_ridges(self, events: np.ndarray) -> np.ndarray:
        """In each of these events, move the last few starts onto the best maximum's ridge.

        The ridge is the direction with the least information. Returns the indices of those starts.
        """
        members = self.members[events, -len(_RIDGE_STEPS) :]
        if events.size:
            best = self.members[events, self._logliks[events].argmax(axis=1)]
            scaled, root = unit_diagonal(self.ends.quadratic.scoring[best])
            information, directions = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
            # One standard error along the eigenvector with the smallest eigenvalue.
            step = directions[..., 0] / root / np.sqrt(np.maximum(information[:, :1], 1e-4))
            moved = self.ends.theta[best, None] + _RIDGE_STEPS[:, None] * step[:, None]
            lower, upper = (b[:, None] for b in self.starts.problem.space.bounds_of(events))
            moved = np.clip(moved, lower, upper)
            self.origins[members] = np.where(np.isfinite(moved), moved, self.origins[members])
        return members

    @property
    def is_complete(self) -> np.ndarray:
        """A mask of the events in which enough starts have reached the best maximum."""
        has_few_candidates = ~(self.candidates_drawn >= self.roughness.needed)
        least_hits = np.where(has_few_candidates, _HITS_IF_FEW_CANDIDATES, 0)
        return self.hits >= np.maximum(self._hits_needed, least_hits)

    @property
    def _hits_needed(self) -> np.ndarray:
        """How many starts must reach the best maximum: more if there are many rivals near it.

        Rivals far below the best are ignored, since they are only wrong answers that fit the noise.
        """
        return np.where(
            self.best_loglik - _IGNORED_RIVAL_GAP < self.best_when_crowded, self.count, _HITS
        )

    def _note_crowding(self, events: np.ndarray) -> None:
        """Record the events in which over a third of the results are distinct, near-best maxima."""
        logliks = np.where(self.ends.converged.reshape(-1, self.count), self._logliks, -np.inf)
        lowest_rival = self.best_loglik[events, None] - _RIVAL_GAP
        logliks = np.sort(np.maximum(logliks[events], lowest_rival), axis=1)
        crowded = events[(np.diff(logliks) > _TIE).sum(axis=1) > self.count / 3]
        self.best_when_crowded[crowded] = self.best_loglik[crowded]

    def run(self) -> None:
        """Run further rounds for the events that need them, as far as the limits on work allow."""
        # The work for one candidate is measured in rows of data. With many parameters the matrix
        # algebra also takes time, so count that as extra rows.
        rows = self.starts.problem.field_evaluations + self.origins.shape[1] ** 2 // 4
        needed = self.roughness.needed
        for round_number, candidate_count in enumerate(self.starts.budget.candidates_by_round, 1):
            is_due = (self.candidates_drawn < needed) | (self.hits < self._hits_needed)
            is_due &= candidate_count * rows <= _MOST_WORK
            is_due &= candidate_count <= np.maximum(4 * needed, _MOST_CANDIDATES_IF_SMOOTH)
            # If the model was undefined at every candidate of two rounds, more will seldom help.
            due = np.flatnonzero(is_due & (np.isfinite(self.best_loglik) | (round_number == 1)))
            events_at_once = _MOST_CANDIDATES_AT_ONCE // candidate_count
            for first in range(0, len(due), events_at_once):
                self._round(due[first : first + events_at_once], candidate_count, round_number)

    def _round(self, events: np.ndarray, candidate_count: int, round_number: int) -> None:
        """Run one more round of starts for these events, and keep the best of the results."""
        members = self.members[events]
        best_theta = self.ends.theta[
            members[np.arange(len(events)), self._logliks[events].argmax(axis=1)]
        ]
        origins = _new_starts(
            self.starts,
            self.roughness,
            events,
            best_theta,
            candidate_count,
            self.count,
            round_number,
        )
        starts_per_event = origins.shape[1]
        origins = origins.reshape(-1, origins.shape[2])
        ends, history = self._maximized(origins, np.repeat(members[:, 0], starts_per_event))

        new_logliks = ends.quadratic.value.reshape(len(events), starts_per_event)
        best_loglik = np.maximum(self.best_loglik[events], new_logliks.max(axis=1))
        # The starts that reached the previous best maximum no longer count if this round has found
        # a higher one.
        earlier_hits = np.where(self.best_loglik[events] > best_loglik - _TIE, self.hits[events], 0)
        # Only the first `count` starts are independent. The others are variants of the best
        # maximum, so reaching it from them is no evidence.
        is_hit = new_logliks[:, : self.count] > best_loglik[:, None] - _TIE
        self.hits[events] = earlier_hits + is_hit.sum(axis=1)
        self.best_loglik[events] = best_loglik
        self.candidates_drawn[events] += candidate_count

        # The new results that are worth keeping overwrite the old ones that are not.
        is_kept = _worth_keeping(np.hstack([self._logliks[events], new_logliks]), self.count)
        taken = np.flatnonzero(is_kept[:, self.count :])
        index_in_taken = np.full(len(origins), -1)
        index_in_taken[taken] = np.arange(len(taken))
        history = [
            (index_in_taken[moved], theta, value)
            for moved, theta, value in _history_of(history, index_in_taken >= 0)
        ]
        self._keep(members[~is_kept[:, : self.count]], origins[taken], ends.take(taken), history)
        self._note_crowding(events)

    def _maximized(self, origins: np.ndarray, members: np.ndarray) -> tuple[Maxima, History]:
        """Maximise from `origins`, and return the results with a separate history of their steps.

        `members` has an index into `self.origins` for each start, which identifies its event.
        """
        history: History = []
        recorded = None if self.history is None else history
        return self.maximizer(origins, members // self.count, recorded), history

    def _keep(self, members: np.ndarray, origins: np.ndarray, ends: Maxima, steps: History) -> None:
        """Overwrite the starts, results and history that are stored at the indices `members`."""
        self.origins[members], self.ends.iterations[members] = origins, 0
        self.ends.extend(members, ends)
        if self.history is not None:
            is_old = ~np.isin(self.members.ravel(), members)
            self.history[:] = _history_of(self.history, is_old)
            extend_history(self.history, steps, members)


def _history_of(history: History, is_wanted: np.ndarray) -> History:
    """The part of a history that concerns the starts marked in `is_wanted`."""
    selected = []
    for moved, theta, value in history:
        is_kept = is_wanted[moved]
        selected.append((moved[is_kept], theta[is_kept], value[is_kept]))
    return selected


def are_too_few(starts: StartingValues, origins: np.ndarray, ends: Maxima) -> np.ndarray:
    """A mask of the events whose likelihood may have too many maxima for the user's starts.

    A handful of starts is taken as a deliberate local search, and gets no warning.
    """
    if (count := origins.shape[1]) < _HITS_IF_FEW_CANDIDATES:
        return np.zeros(len(origins), bool)
    logliks = ends.quadratic.value.reshape(-1, count)
    hits = (logliks > logliks.max(axis=1, keepdims=True) - _TIE).sum(axis=1)
    return (roughness(starts, origins).needed > 2 * count) & (hits < _HITS_IF_FEW_CANDIDATES)


def _agree(ends: Maxima, count: int) -> np.ndarray:
    """For each event, whether all its `count` results converged to the same parameters."""
    first = np.arange(len(ends.theta)) // count * count
    gap = ends.theta - ends.theta[first]
    squared_distance = np.einsum("li,lij,lj->l", gap, ends.quadratic.scoring[first], gap)
    has_same_value = np.abs(ends.quadratic.value - ends.quadratic.value[first]) < _TIE
    return (
        (ends.converged & has_same_value & (squared_distance < _TIE)).reshape(-1, count).all(axis=1)
    )


def _worth_keeping(logliks: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` results to keep in each row of `logliks`, which is (event, result).

    The highest are kept, but a result that repeats another's log-likelihood is ranked last. Up to
    `count // 2` ties with the best do not count as repeats, since they may be mirror-image
    solutions.
    """
    order = np.argsort(-logliks, axis=1, kind="stable")
    ranked = np.take_along_axis(logliks, order, axis=1)
    is_repeat = ~(np.diff(ranked, prepend=np.inf) < -1e-6)
    is_repeat[:, : count // 2] &= ranked[:, : count // 2] < ranked[:, :1] - _TIE
    kept = np.take_along_axis(order, np.argsort(is_repeat, axis=1, kind="stable"), axis=1)
    mask = np.zeros(logliks.shape, bool)
    np.put_along_axis(mask, kept[:, :count], True, axis=1)
    return mask


def _new_starts(
    starts: StartingValues,
    measured: Roughness,
    events: np.ndarray,
    best_theta: np.ndarray,
    candidate_count: int,
    count: int,
    round_number: int,
) -> np.ndarray:
    """The starts of one round, shaped (event, start, parameter).

    The first `count` are the best of `candidate_count` fresh random candidates. The others are
    variants of the event's best maximum so far, `best_theta`.
    """
    fresh_count, variant_count, size = candidate_count, candidate_count // 2, best_theta.shape[1]
    rng, rank = np.random.default_rng([starts.seed, round_number]), starts.rank_by_name
    draws = starts.random_candidates(fresh_count + variant_count, events, round_number)
    lower, upper = (side[events, None] for side in starts.candidate_bounds)
    # A bounded parameter along which many maxima are expected is drawn evenly over its range.
    is_rough = measured.is_rough[events, None]
    uniform = quasi_random(draws.shape[1], size, rng)[rank].T
    draws = np.where(
        is_rough & np.isfinite(upper - lower), lower + (upper - lower) * uniform, draws
    )

    # A variant is the best maximum with one group of parameters drawn again. A source's coordinates
    # form one group, and every other parameter is a group by itself. Each parameter is also redrawn
    # with probability 0.15.
    group = rank.copy()
    is_location = np.zeros(size, bool)
    for location in starts.locations:
        group[location.index], is_location[location.index] = size + location.source, True
    is_redrawn = group == rng.choice(np.unique(group), variant_count)[:, None]
    is_redrawn |= rng.random((variant_count, size))[:, rank] < 0.15
    draws[:, fresh_count:] = np.where(is_redrawn, draws[:, fresh_count:], best_theta[:, None])

    # Improve the candidates by least squares, with the sources' positions held. The parameters in
    # which the field is linear are fitted first, so that a wrong scale does not mislead the others.
    # Then all are fitted, except those along which many maxima are expected.
    theta = starts.problem.graph.in_order(draws.reshape(-1, size))
    candidate_events = np.repeat(events, draws.shape[1])
    for fixed in (~measured.is_linear | is_location, measured.is_rough | is_location):
        theta = starts.refine(theta, candidate_events, fixed[candidate_events])
    values = starts.objective_at(theta, candidate_events).reshape(len(events), -1)
    ranked = [
        np.argsort(-part, axis=1, kind="stable") for part in np.split(values, [fresh_count], axis=1)
    ]
    # Choose the best of the fresh candidates. Among the variants of the best maximum, choose at
    # geometrically spaced ranks, since the top ones mostly lead back to that same maximum.
    variant_ranks = np.unique(np.geomspace(1, variant_count // 8, count // 2).astype(int)) - 1
    chosen = np.hstack([ranked[0][:, :count], fresh_count + ranked[1][:, variant_ranks]])
    return np.take_along_axis(theta.reshape(draws.shape), chosen[..., None], axis=1)
