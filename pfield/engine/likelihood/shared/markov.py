"""Linear algebra in linear time for an exponential kernel along one column, such as time.

The classes have the same methods as those in `dense`, which documents them. With this kernel the
errors, in order, form a Markov chain: the correlation of two of them is the product of the
correlations between the neighbours from one to the other. The posterior is also a Markov chain,
which is found in one backward pass and one forward pass.
"""

from dataclasses import dataclass

import numpy as np

from pfield.engine.compiler.jit import jit


@dataclass(frozen=True, eq=False)
class MarkovBlocks:
    """The covariance of errors that form a Markov chain, for each member of a batch.

    `sigma` is each error's standard deviation. `transition` is its correlation with the error
    before it, which is 0 at the start of a series. Both are shaped (member, slot), with a slot for
    each error.
    """

    sigma: np.ndarray
    transition: np.ndarray

    def __add__(self, other: "MarkovBlocks") -> "MarkovBlocks":
        """Add the covariances of two correlation terms, of which at most one is a Markov process.

        The other is a group effect. Its covariance is stored elsewhere, as a low-rank matrix, so
        its arrays here are zero.
        """
        return MarkovBlocks(self.sigma + other.sigma, self.transition + other.transition)

    def scaled(self, sigma: np.ndarray) -> "MarkovBlocks":
        return MarkovBlocks(self.sigma * sigma, np.broadcast_to(self.transition, sigma.shape))

    def take(self, members: np.ndarray) -> "MarkovBlocks":
        return MarkovBlocks(self.sigma[members], self.transition[members])

    @property
    def diagonal(self) -> np.ndarray:
        return self.sigma**2

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return _times(self.sigma, np.ones(1), self.transition, vectors)

    def root_times(self, vectors: np.ndarray, variance: np.ndarray) -> np.ndarray:
        steps = vectors * np.sqrt(1 - self.transition**2)[..., None]
        return self.sigma[..., None] * _forward(np.array(self.transition, order="C"), steps)

    def given(self, precision: np.ndarray) -> "_Posterior":
        return _Posterior(self, precision)


class _Posterior:
    """The Markov chain's posterior, after each error is observed with the given `precision`."""

    def __init__(self, prior: MarkovBlocks, precision: np.ndarray) -> None:
        self._sigma, self._precision = prior.sigma, precision
        transition, scaled = (
            np.array(a, order="C") for a in (prior.transition, prior.diagonal * precision)
        )
        self._variance, self._transition, excess = _conditioned(transition, scaled)
        self.variance = prior.diagonal * self._variance
        self.log_determinant = np.log1p(np.where(excess > -1, excess, np.nan)).sum(axis=1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return _times(self._sigma, self._variance, self._transition, vectors)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self.times(self._precision[..., None] * vectors)

    def trace(self, term: MarkovBlocks, sigma: np.ndarray) -> np.ndarray:
        # The elementwise product of two Markov covariances is again a Markov covariance.
        product = self._sigma * term.sigma, self._variance, self._transition * term.transition
        return (
            term.diagonal * sigma - _times(*product, (self._precision * sigma)[..., None])[..., 0]
        )


def _times(
    sigma: np.ndarray, variance: np.ndarray, transition: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Multiply `vectors` (member, slot, column) by the covariance of a Markov chain.

    For i <= j, its entry (i, j) is sigma_i variance_i sigma_j times transition_(i+1) ...
    transition_j.
    """
    chain = (
        np.array(np.broadcast_to(a, vectors.shape[:2]), order="C")
        for a in (sigma, variance, transition)
    )
    return _both_ways(*chain, np.ascontiguousarray(vectors))


@jit
def _both_ways(
    sigma: np.ndarray, variance: np.ndarray, transition: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """The loops of `_times`: a forward pass for the lower triangle, and a backward one above it."""
    members, slots, columns = vectors.shape
    product = np.empty_like(vectors)
    for m in range(members):
        earlier, later = np.zeros(columns), np.zeros(columns)
        for i in range(slots):
            scale, step, weight = sigma[m, i], transition[m, i], variance[m, i] * sigma[m, i]
            for c in range(columns):
                earlier[c] = step * earlier[c] + weight * vectors[m, i, c]
                product[m, i, c] = scale * earlier[c]
        for i in range(slots - 1, -1, -1):
            scale, step, weight = sigma[m, i], transition[m, i], variance[m, i] * sigma[m, i]
            for c in range(columns):
                product[m, i, c] += weight * later[c]
                later[c] = step * (later[c] + scale * vectors[m, i, c])
    return product


@jit
def _forward(transition: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Turn innovations into a Markov chain in place: x_i = transition_i x_(i-1) + steps_i."""
    for m in range(steps.shape[0]):
        for i in range(1, steps.shape[1]):
            for c in range(steps.shape[2]):
                steps[m, i, c] += transition[m, i] * steps[m, i - 1, c]
    return steps


@jit
def _conditioned(transition: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
    """Condition a unit-variance Markov chain on one observation of each state, with `precision`.

    Returns the posterior variances, the posterior transitions, and an array `excess`. The product
    of 1 + excess over the states is the determinant of I + K T, where K is the prior covariance and
    T holds the precisions.
    """
    variance, excess = np.empty_like(precision), np.empty_like(precision)
    new_transition = np.empty_like(precision)
    for m in range(len(precision)):
        from_later = previous = 0.0
        # Backwards: collect the information about each state from it and all later observations.
        # That gives its posterior variance given the state before it.
        for i in range(precision.shape[1] - 1, -1, -1):
            information, innovation = precision[m, i] + from_later, 1 - transition[m, i] ** 2
            excess[m, i] = innovation * information
            variance[m, i] = innovation / (1 + excess[m, i])
            new_transition[m, i] = transition[m, i] / (1 + excess[m, i])
            from_later = transition[m, i] * new_transition[m, i] * information
        # Forwards: add the variance that each state inherits from the one before it.
        for i in range(precision.shape[1]):
            previous = variance[m, i] + new_transition[m, i] ** 2 * previous
            variance[m, i] = previous
    return variance, new_transition, excess
