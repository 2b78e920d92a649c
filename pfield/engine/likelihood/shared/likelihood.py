"""The `EventLikelihood` of rows that share normal errors, such as a Gaussian process.

The errors are integrated out by expectation propagation (EP). An *anchor* is EP's solution at one
point, which `near` stores to speed up evaluations around it.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.residuals import Residuals, quantile_residuals
from pfield.engine.likelihood.row_information import up_to
from pfield.engine.likelihood.shared.anchor import SHORTCUT_COST, Anchor
from pfield.engine.likelihood.shared.covariance import Layout
from pfield.engine.likelihood.shared.event import SharedEvent, SharedInputs
from pfield.engine.likelihood.shared.propagation import Conditionals, is_settled
from pfield.engine.likelihood.shared.tilted import TiltedLikelihood
from pfield.engine.likelihood.simulated_information import mean_information, replicate_count
from pfield.notices import Notice, unsettled_approximation
from pfield.parallel import one_blas_thread

# This many covariance entries are evaluated at a time, so that the arrays stay in the cache.
_BATCH_ENTRIES = 2**17
# Each event's covariance layout is cached between calls. The cache is emptied when its matrices
# have more entries than this, which is about 500 MB.
_KEPT_ENTRIES = 2**24
# If the readings are jointly normal and there are at most this many, the Fisher information is
# computed exactly, from dense matrices. Otherwise it is simulated.
_MOST_DENSE_ROWS = 2500
# An event with more rows counts as large. If its errors' covariance is known, standard errors are
# then accurate to a few percent even if they ignore how expectation propagation's normal
# approximation of each row changes with the parameters.
_LARGE_EVENT = 100
# EP's tolerance when it starts from the solution at a nearby point, for a small event and for a
# large one.
_NEARBY_TOLERANCE, _LARGE_NEARBY_TOLERANCE = 1e-3, 1e-2
# `Anchor.conditionals` takes this many rows at a time, counted over all the members of a batch.
_SHORTCUT_ROWS = 2**14


class SharedErrors:
    """The likelihood of rows with shared errors, by expectation propagation (EP).

    Despite the caches, a result depends only on its arguments and on the point given to `near`, and
    never on earlier calls.
    """

    def __init__(self, chain: IndependentRows, shared: SharedInputs) -> None:
        self._chain, self.shared, self._events = chain, shared, chain.events
        self._tilted = TiltedLikelihood(chain.pointwise)
        self._layouts: dict[int, Layout] = {}
        # Filled in by `near`: for each event, the solution from which EP starts.
        self._anchors: dict[int, Anchor] = {}
        # The latest solution is cached, because a fit asks for several results at its estimate.
        self._latest: tuple[tuple[int, bytes], SharedEvent] | None = None

    @property
    def effort(self) -> Effort:
        is_slow = bool(self._events.count.max() > _LARGE_EVENT)
        has_shortcut = any(anchor.has_shortcut for anchor in self._anchors.values())
        is_quick = has_shortcut and not any(key.endswith("length") for key in self.shared.varying)
        effort = Effort.of_integral(is_slow=is_slow)
        return effort._replace(row_cost=SHORTCUT_COST) if is_quick else effort

    def near(self, theta: np.ndarray) -> "SharedErrors":
        """A copy that starts from each event's solution at `theta`, for many nearby evaluations.

        The results do not depend on the order of those evaluations.
        """
        other = copy.copy(self)
        anchors = dict(enumerate(self._map_events(theta, None, Anchor)))
        other._anchors = {event: anchor for event, anchor in anchors.items() if anchor.is_usable}
        other._latest = None
        return other

    def _event(self, theta: np.ndarray, event: int, tilted: TiltedLikelihood) -> SharedEvent:
        spans = self._events.take(np.full(len(theta), event))
        return SharedEvent(self._chain, tilted, self.shared, self.layout(event), theta, spans)

    def _solved(self, theta: np.ndarray, event: int) -> SharedEvent:
        """An event at `theta`, where EP starts from the solution that `near` stored, if any."""
        key = event, theta.tobytes()
        if (latest := self._latest) is not None and latest[0] == key:
            return latest[1]
        solution = self._event(theta, event, self._tilted)
        if (anchor := self._anchors.get(event)) is not None:
            tolerance = _LARGE_NEARBY_TOLERANCE if self.effort.is_slow else _NEARBY_TOLERANCE
            solution = solution.started_at(anchor.cavities(solution), tolerance)
        self._latest = key, solution
        return solution

    def layout(self, event: int) -> Layout:
        """The arrangement of an event's rows in its covariance matrix, which is cached."""
        if (layout := self._layouts.get(event)) is None:
            if sum(kept.entries for kept in list(self._layouts.values())) > _KEPT_ENTRIES:
                self._layouts = {}
            rows, shared = self._events.take(np.array([event])).rows, self.shared
            terms, keys = [t.take(rows) for t in shared.terms], [c[rows] for c in shared.columns]
            self._layouts[event] = layout = Layout(terms, keys)
        return layout

    def _map_events(
        self,
        theta: np.ndarray,
        events: Any,
        answer: Callable[[SharedEvent], Any],
        tilted: Any = None,
    ) -> list[Any]:
        """Split a batch into `SharedEvent`s, call `answer` on each, and list the results.

        Each `SharedEvent` holds consecutive members that have the same event, and few enough to fit
        in the processor's cache. If `events` is None, there is one member for each event.

        If `tilted` is given, it is used as the rows' likelihood. This lets a caller evaluate other
        readings than the observed ones, or readings taken at an earlier stage of the chain.
        """
        events = np.arange(len(theta)) if events is None else events
        answers = []
        with far_from_optimum(), one_blas_thread():
            for run in np.split(np.arange(len(theta)), np.flatnonzero(np.diff(events)) + 1):
                event = int(events[run[0]])
                entries = self.layout(event).entries + 8 * self._events.count[event]
                size = max(_BATCH_ENTRIES // entries, 1)
                for members in np.split(theta[run], range(size, len(run), size)):
                    if tilted is None:
                        answers.append(answer(self._solved(members, event)))
                    else:
                        answers.append(answer(self._event(members, event, tilted)))
        return answers

    def _concatenated(
        self, theta: np.ndarray, events: Any, answer: Callable[[SharedEvent], Any]
    ) -> list[np.ndarray]:
        """Call `answer` on each part of a batch, and concatenate each of the arrays it returns."""
        return [
            np.concatenate(same)
            for same in zip(*self._map_events(theta, events, answer), strict=True)
        ]

    def of_event(self, theta: np.ndarray, answer: Callable[[SharedEvent], Any]) -> Any:
        """Call `answer` on the only event of the problem, at one parameter vector."""
        return self._map_events(theta[None], np.zeros(1, int), answer)[0]

    def _conditionals(self, theta: np.ndarray, events: np.ndarray) -> Iterator[Conditionals]:
        """Yield the log-likelihoods, in total and by row, for consecutive parts of a batch.

        After `near`, a shortcut is tried first, and EP runs in full only where that is inaccurate.
        """
        anchor = self._anchors.get(0)
        is_quick = anchor is not None and anchor.has_shortcut and not events.any()
        for block in self._events.take(events).blocks(_SHORTCUT_ROWS):
            members = theta[block]
            if anchor is None or not is_quick:
                yield from self._map_events(
                    members, events[block], lambda event: event.conditionals
                )
                continue
            with far_from_optimum(), one_blas_thread():
                results, is_done = anchor.conditionals(self._event(members, 0, self._tilted))
            if (inaccurate := np.flatnonzero(~is_done)).size:
                first_event = np.zeros_like(inaccurate)
                in_full = self._concatenated(
                    members[inaccurate], first_event, lambda e: e.conditionals
                )
                results.put(inaccurate, in_full)
            yield results

    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return np.concatenate([part.loglik for part in self._conditionals(theta, events)])

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._concatenated(
            theta, None, lambda e: (e.sweep.loglik, e.row_gradients.sum(axis=1))
        )
        return value, gradient

    def quadratic_model(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        return QuadraticModel(*self._concatenated(theta, events, lambda event: event.quadratic))

    def field_scoring(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return self.quadratic_model(theta, events).scoring

    def least_squares(
        self, theta: np.ndarray, event: int
    ) -> Callable[[np.ndarray], QuadraticModel]:
        """A quick approximate log-likelihood near `theta`, with the settings held fixed."""
        return self._map_events(theta[None], np.array([event]), SharedEvent.least_squares)[0]

    def observed_information(self, theta: np.ndarray) -> np.ndarray | None:
        """Each event's observed information, or None if `quadratic_model` is accurate enough."""
        is_large = self._events.count.max() > _LARGE_EVENT
        is_normal = self._chain.pointwise.stages.delivers_normal_readings
        if is_normal or (is_large and not self.shared.varying):
            return None
        return self._concatenated(theta, None, lambda event: [event.observed_information()])[0]

    def accuracy_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        [settled] = self._concatenated(theta, None, lambda event: [is_settled(event.sweep)])
        return [(event, unsettled_approximation()) for event in np.flatnonzero(~settled).tolist()]

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return np.hstack([part.pointwise.ravel() for part in self._conditionals(theta, events)])

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = [np.reshape(part[1:], (3, -1)) for part in self._conditionals(theta, events)]
        loglik, mean, variance = np.hstack(parts)
        rng, spans = np.random.default_rng(seed), self._events.take(events)
        errors = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        values = self._tilted.shifted(self._chain.inputs.values(theta, spans), errors)
        return loglik, self._chain.pointwise.at(values, spans.rows).draw(rng)

    def _cavities(self, theta: np.ndarray) -> list[np.ndarray]:
        """`SharedEvent.cavities` for the rows of all events: inputs, rows, means and variances."""
        parts = zip(*self._map_events(theta, None, lambda event: event.cavities), strict=True)
        return [np.concatenate(same, axis=-1) for same in parts]

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        return self._tilted.as_pointwise(*self._cavities(theta))

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        cavities = self._cavities(theta)

        @far_from_optimum()
        def log_tails(rows: np.ndarray) -> np.ndarray:
            return self._tilted.log_tails(*(part[..., rows] for part in cavities))

        values, _, mean, variance = cavities
        is_valid = self._chain.pointwise.are_valid(values) & np.isfinite(mean + variance)
        unknown = np.full(self._events.size, np.nan)
        return quantile_residuals(
            self._chain.pointwise, log_tails, unknown, is_valid, self._events, seed
        )

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        return self._drawn(self._tilted, theta, events, np.random.default_rng(seed))

    def _drawn(
        self, tilted: TiltedLikelihood, theta: np.ndarray, events: np.ndarray, rng: Any
    ) -> np.ndarray:
        """Draw the shared errors from their prior, and then a reading from `tilted`'s chain."""

        def shifted(event: SharedEvent) -> np.ndarray:
            values = event.readings.values
            return tilted.shifted(values.reshape(len(values), -1), event.drawn_errors(rng).ravel())

        values = np.hstack(self._map_events(theta, events, shifted, tilted))
        return tilted.pointwise.at(values, self._events.take(events).rows).draw(rng)

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        """The Fisher information: exact for jointly normal readings, if few, or else simulated."""
        pointwise = up_to(self._chain.pointwise, stage)
        tilted, matrices = TiltedLikelihood(pointwise), []
        for point, event in zip(theta[:, None], events[:, None], strict=True):
            rows = self._events.count[event[0]]
            if pointwise.stages.delivers_normal_readings and rows <= _MOST_DENSE_ROWS:
                # The information does not depend on the readings, so use ones, which are valid.
                ones = TiltedLikelihood(
                    pointwise.with_readings(self._events.rows, np.ones(self._events.size))
                )
                matrices += self._map_events(point, event, SharedEvent.normal_information, ones)
            else:
                count = replicate_count(rows, approximate=approximate)
                matrices.append(self._simulated_information(tilted, point, event, count))
        return np.array(matrices)

    def _simulated_information(
        self, tilted: TiltedLikelihood, theta: np.ndarray, event: np.ndarray, count: int
    ) -> np.ndarray:
        """The mean observed information of simulated readings, always from the same seed."""
        theta, events = np.repeat(theta, count, axis=0), np.repeat(event, count)
        spans = self._events.take(events)
        reading = self._drawn(tilted, theta, events, np.random.default_rng(0))
        simulated = TiltedLikelihood(tilted.pointwise.with_readings(spans.rows, reading))
        used = 0

        def observed(replicates: SharedEvent) -> QuadraticModel:
            """The derivatives for some replicates, which take the next simulated readings."""
            nonlocal used
            rows = used + np.arange(len(replicates.theta) * spans.count[0])
            used += len(rows)
            return replicates.with_reading_rows(rows).quadratic_model(field_curvature=False)

        return mean_information(
            QuadraticModel.joined(self._map_events(theta, events, observed, simulated))
        )

    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Split the Cramér-Rao variances among the rows, using one set of simulated readings.

        The variance of a parameter that the field does not explain, such as a sigma, is split
        evenly.
        """
        first = np.zeros(1, int)
        reading = self.draw(theta, first, 0)
        tilted = TiltedLikelihood(self._chain.pointwise.with_readings(self._events.rows, reading))
        [([jacobian], [weighted])] = self._map_events(
            theta, first, lambda e: e.field_information, tilted
        )
        shares = (jacobian @ covariance) * (weighted @ covariance)
        total, variance = shares.sum(axis=0), np.diag(covariance)
        is_field = total > variance / 2
        return np.where(is_field, shares / np.where(is_field, total, 1), 1 / len(shares)) * variance

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        return sensors

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return self._chain.values(theta)[0]

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """The covariance of the score, from the clusters' scores if they are independent.

        Clusters that share an error are not independent. In that case the result is the information
        times an estimated dispersion factor.
        """

        def of_event(event: SharedEvent) -> list[np.ndarray]:
            rows, tilted = event.readings.rows, event.sweep.tilted
            # The clusters are independent if each is exactly one group of every correlation term.
            groups_by_cluster = (
                pd.Series(term.group[rows]).groupby(clusters[rows]) for term in self.shared.terms
            )
            is_one_to_one = [
                groups.first().is_unique and groups.nunique().max() == 1
                for groups in groups_by_cluster
            ]
            if all(is_one_to_one):
                sums = pd.DataFrame(event.row_gradients[0]).groupby(clusters[rows]).sum().to_numpy()
                return [(sums.T @ sums)[None]]
            scale = (tilted.first**2).sum() / np.abs(tilted.second).sum()
            return [scale * event.quadratic.information]

        return self._concatenated(theta, None, of_event)[0]
