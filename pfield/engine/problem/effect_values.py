"""Estimates of one event's random effects, and of what they add to the field at new points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs
from pfield.engine.likelihood.effects.likelihood import RandomEffects, ScoreMoments
from pfield.engine.problem.latent import effect_inputs
from pfield.engine.problem.points import Points
from pfield.engine.problem.problem import Problem
from pfield.model.data.sensors import Sensors, row_groups
from pfield.model.resolution.dimensions import sorted_labels

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Posterior(NamedTuple):
    """Some quantities given the readings, with the parameters held fixed.

    `gradient` is the derivative of their estimates with respect to the parameters.
    """

    mean: np.ndarray
    variance: np.ndarray
    gradient: np.ndarray


class EffectValues:
    """The values of the declared random effects.

    For each effect, `labels` lists its labels, and `_rows` has the first row with each label.
    """

    def __init__(self, problem: Problem) -> None:
        [chain], sensors = problem.chains, problem.sensors
        assert isinstance(chain.likelihood, RandomEffects)
        assert problem.latent.effects is not None
        assert sensors is not None
        self.likelihood, self._problem, self._graph = (
            chain.likelihood,
            problem,
            problem.latent.effects,
        )
        self._first_rows = {per: _first_rows(sensors, per) for per in problem.latent.per}
        self.labels = {
            name: self._first_rows[per].index for name, per in problem.adapter.random.items()
        }
        self._rows = [self._first_rows[per].to_numpy() for per in problem.adapter.random.values()]

    @property
    def _inputs(self) -> ChainInputs:
        problem = self._problem
        return chain_inputs(
            self._graph.graph, self._graph.values, problem.data, problem.chains[0].shape
        )

    def at_mode(self, theta: np.ndarray) -> Posterior:
        """The conditional mode of each effect at each of its labels, listed effect by effect."""
        rows, inputs = np.concatenate(self._rows), self._inputs
        effect = np.repeat(np.arange(len(self._rows)), [*map(len, self._rows)])
        moments = self.likelihood.moments(
            theta, np.tile(rows[:, None], len(self._problem.latent.per))
        )
        members, spans, each = _members(theta, moments.mode), _one_each(rows), np.arange(len(rows))
        direct, by_score = np.split(inputs.jacobian(members, spans)[each, effect], [len(theta)], 1)
        variance = np.einsum("ni,nij,nj->n", by_score, moments.covariance, by_score)
        gradient = direct + np.einsum("nk,nki->ni", by_score, moments.drift)
        return Posterior(inputs.values(members, spans)[effect, each], variance, gradient)

    def at_scores(self, theta: np.ndarray, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each effect, shaped (member, label), at given standard normal scores.

        `scores` is shaped (member, cell, effect).
        """
        found, inputs = {}, self._inputs
        for number, (name, rows) in enumerate(zip(self.labels, self._rows, strict=True)):
            chosen = scores[:, self.likelihood.cell_of(rows)].reshape(-1, scores.shape[2])
            members = np.hstack([np.repeat(theta, len(rows), axis=0), chosen])
            values = inputs.values(members, _one_each(np.tile(rows, len(theta))))
            found[name] = values[number].reshape(len(theta), -1)
        return found

    def _moments_at(self, points: Sensors, theta: np.ndarray) -> ScoreMoments:
        """The moments of the scores at new points.

        If the points lack an effect's column of labels, that effect is held at its mean.
        """
        per = self._problem.latent.per
        rows, is_given = np.full((len(points), len(per)), -1), np.isin(per, list(points.groups))
        for number in np.flatnonzero(is_given):
            labels = np.array(points.groups[per[number]])[row_groups(points, per[number])]
            rows[:, number] = self._first_rows[per[number]].reindex(labels, fill_value=-1)
        moments = self.likelihood.moments(theta, rows)
        return moments._replace(covariance=moments.covariance * np.outer(is_given, is_given))

    @far_from_optimum()
    def shift_at(self, places: Points, block: slice, theta: np.ndarray) -> Posterior:
        """What the effects add to the field, or to its logarithm if the noise is multiplicative."""
        assert places.sensors is not None
        points, noise = places.sensors.take(block), self._problem.chains[0].pointwise.stages.noise
        inputs, spans = (
            effect_inputs(self._graph, places.data(points), points),
            _one_each(np.arange(len(points))),
        )
        link: Callable = np.log if noise.is_multiplicative else np.asarray

        def linearised(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            members = _members(theta, scores)
            field, gradient = (
                inputs.values(members, spans)[0],
                inputs.jacobian(members, spans)[:, 0],
            )
            return link(field), gradient / field[:, None] if noise.is_multiplicative else gradient

        moments = self._moments_at(points, theta)
        (plain, plain_gradient), (at_mode, gradient) = map(
            linearised, (0 * moments.mode, moments.mode)
        )
        direct, by_score = np.split(gradient, [len(theta)], axis=1)
        gradient = (
            direct
            - plain_gradient[:, : len(theta)]
            + np.einsum("nk,nki->ni", by_score, moments.drift)
        )
        # The field may be nonlinear in the scores, so integrate along each principal axis of their
        # covariance by Gauss-Hermite quadrature.
        variances, axes = np.linalg.eigh(moments.covariance)
        mean, variance = at_mode - plain, np.zeros(len(points))
        for axis in np.moveaxis(axes * np.sqrt(np.abs(variances))[:, None], -1, 0):
            fields = [
                inputs.values(_members(theta, moments.mode + node * axis), spans)[0]
                for node in _NODES
            ]
            changes = noise.unwrap(link(fields), at_mode) - at_mode
            weights = _WEIGHTS[:, None] * np.isfinite(changes)
            changes, weights = (
                np.nan_to_num(changes, posinf=0, neginf=0),
                weights / weights.sum(axis=0),
            )
            change = (weights * changes).sum(axis=0)
            mean, variance = (
                mean + change,
                variance + (weights * (changes - change) ** 2).sum(axis=0),
            )
        return Posterior(*(np.nan_to_num(part) for part in (mean, variance, gradient)))


def _first_rows(sensors: Sensors, per: str) -> pd.Series:
    numbers, rows = np.unique(row_groups(sensors, per), return_index=True)
    names = np.array(sensors.groups[per])[numbers] if per in sensors.groups else numbers.astype(str)
    first = pd.Series(rows, names).groupby(level=0).first()
    return first[list(sorted_labels(first.index))]


def _members(theta: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.hstack([np.tile(theta, (len(scores), 1)), scores])


def _one_each(rows: np.ndarray) -> Spans:
    return Spans(rows, np.ones(len(rows), np.int64))
