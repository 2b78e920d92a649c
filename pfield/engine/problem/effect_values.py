"""Estimates of one event's random effects, and of what they add to the field at new points.

An effect is mean + spread * z, where z is standard normal and has one value for each label, which
names a group of rows such as one site. The likelihood's code calls these standardised effects z
"scores".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs
from pfield.engine.likelihood.effects.likelihood import RandomEffects, ZScoreMoments
from pfield.engine.problem.latent import effect_inputs
from pfield.engine.problem.points import Points
from pfield.engine.problem.problem import Problem
from pfield.model.data.sensors import Sensors, row_groups
from pfield.model.resolution.dimensions import sorted_labels

# Gauss-Hermite quadrature for an average over a standard normal variable.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class ConditionalMoments(NamedTuple):
    """Means and variances over the random effects, given the readings and the parameters.

    `mean` and `variance` have an entry for each quantity that is estimated. `gradient`, shaped
    (quantity, parameter), is the derivative of the estimates with respect to the parameters.
    """

    mean: np.ndarray
    variance: np.ndarray
    gradient: np.ndarray


class EffectValues:
    """Estimates the declared random effects of a problem with one event.

    `labels` maps each effect's name to its labels, which are the names of its groups. `_rows` has,
    for each effect, the first row of the data with each of those labels.
    """

    def __init__(self, problem: Problem) -> None:
        [chain], sensors = problem.chains, problem.sensors
        assert isinstance(chain.likelihood, RandomEffects)
        assert problem.latent.effects is not None
        assert sensors is not None
        self.likelihood, self._problem = chain.likelihood, problem
        self._graph = problem.latent.effects
        self._first_rows = {per: _first_rows(sensors, per) for per in problem.latent.per}
        self.labels = {
            name: self._first_rows[per].index for name, per in problem.adapter.random.items()
        }
        self._rows = [self._first_rows[per].to_numpy() for per in problem.adapter.random.values()]

    @property
    def _inputs(self) -> ChainInputs:
        """The effects' values, as functions of the parameters and the standardised effects."""
        problem = self._problem
        return chain_inputs(
            self._graph.graph, self._graph.values, problem.data, problem.chains[0].shape
        )

    def at_mode(self, theta: np.ndarray) -> ConditionalMoments:
        """The conditional mode of each effect in each of its groups, listed effect by effect."""
        rows, inputs = np.concatenate(self._rows), self._inputs
        effect = np.repeat(np.arange(len(self._rows)), [*map(len, self._rows)])
        moments = self.likelihood.moments(
            theta, np.tile(rows[:, None], len(self._problem.latent.per))
        )
        members, spans, entries = (
            _with_effects(theta, moments.mode),
            _single_rows(rows),
            np.arange(len(rows)),
        )
        by_parameter, by_effect = np.split(
            inputs.jacobian(members, spans)[entries, effect], [len(theta)], 1
        )
        # The delta method. `drift` is the derivative of the standardised effects' mode with respect
        # to the parameters.
        variance = np.einsum("ni,nij,nj->n", by_effect, moments.covariance, by_effect)
        gradient = by_parameter + np.einsum("nk,nki->ni", by_effect, moments.drift)
        return ConditionalMoments(
            inputs.values(members, spans)[effect, entries], variance, gradient
        )

    def at_scores(self, theta: np.ndarray, scores: np.ndarray) -> dict[str, np.ndarray]:
        """Each effect's values, shaped (draw, group), for draws of the standardised effects.

        `theta` is shaped (draw, parameter). `scores` has the standardised effects, shaped (draw,
        cell, effect), where a cell is a set of rows that are in the same group for every effect.
        """
        by_name, inputs = {}, self._inputs
        for number, (name, rows) in enumerate(zip(self.labels, self._rows, strict=True)):
            at_labels = scores[:, self.likelihood.cell_of(rows)].reshape(-1, scores.shape[2])
            members = np.hstack([np.repeat(theta, len(rows), axis=0), at_labels])
            values = inputs.values(members, _single_rows(np.tile(rows, len(theta))))
            by_name[name] = values[number].reshape(len(theta), -1)
        return by_name

    def _moments_at(self, points: Sensors, theta: np.ndarray) -> ZScoreMoments:
        """The conditional mode and covariance of the standardised effects at new points.

        If the points lack the column that gives an effect's groups, the effect is held at its mean.
        """
        per = self._problem.latent.per
        rows, is_given = np.full((len(points), len(per)), -1), np.isin(per, list(points.groups))
        for number in np.flatnonzero(is_given):
            labels = np.array(points.groups[per[number]])[row_groups(points, per[number])]
            rows[:, number] = self._first_rows[per[number]].reindex(labels, fill_value=-1)
        moments = self.likelihood.moments(theta, rows)
        return moments._replace(covariance=moments.covariance * np.outer(is_given, is_given))

    @far_from_optimum()
    def shift_at(self, places: Points, block: slice, theta: np.ndarray) -> ConditionalMoments:
        """What the random effects add to the field, at the slice `block` of the points `places`.

        If the noise is multiplicative, the result is what they add to the field's logarithm.
        """
        assert places.sensors is not None
        points, noise = places.sensors.take(block), self._problem.chains[0].pointwise.stages.noise
        inputs = effect_inputs(self._graph, places.data(points), points)
        spans = _single_rows(np.arange(len(points)))
        link: Callable = np.log if noise.is_multiplicative else np.asarray

        def field_and_gradient(standardised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            members = _with_effects(theta, standardised)
            field = inputs.values(members, spans)[0]
            gradient = inputs.jacobian(members, spans)[:, 0]
            return link(field), gradient / field[:, None] if noise.is_multiplicative else gradient

        moments = self._moments_at(points, theta)
        without_effects, gradient_without = field_and_gradient(0 * moments.mode)
        at_mode, gradient_at_mode = field_and_gradient(moments.mode)
        # The parameters change the result directly, and also by moving the effects' mode.
        by_parameter, by_effect = np.split(gradient_at_mode, [len(theta)], axis=1)
        through_mode = np.einsum("nk,nki->ni", by_effect, moments.drift)
        gradient = by_parameter - gradient_without[:, : len(theta)] + through_mode
        # The field may be nonlinear in the effects. So get its mean and variance by Gauss-Hermite
        # quadrature along each principal axis of their covariance, and add up the axes.
        variances, axes = np.linalg.eigh(moments.covariance)
        mean, variance = at_mode - without_effects, np.zeros(len(points))
        for axis in np.moveaxis(axes * np.sqrt(np.abs(variances))[:, None], -1, 0):
            fields = [
                inputs.values(_with_effects(theta, moments.mode + node * axis), spans)[0]
                for node in _NODES
            ]
            changes = noise.unwrap(link(fields), at_mode) - at_mode
            # Leave out the nodes at which the field is undefined.
            weights = _WEIGHTS[:, None] * np.isfinite(changes)
            weights = weights / weights.sum(axis=0)
            changes = np.nan_to_num(changes, posinf=0, neginf=0)
            mean_change = (weights * changes).sum(axis=0)
            mean = mean + mean_change
            variance = variance + (weights * (changes - mean_change) ** 2).sum(axis=0)
        return ConditionalMoments(*(np.nan_to_num(part) for part in (mean, variance, gradient)))


def _first_rows(sensors: Sensors, per: str) -> pd.Series:
    """For each distinct value in the column `per`, the number of the first row that has it."""
    numbers, rows = np.unique(row_groups(sensors, per), return_index=True)
    names = np.array(sensors.groups[per])[numbers] if per in sensors.groups else numbers.astype(str)
    first = pd.Series(rows, names).groupby(level=0).first()
    return first[list(sorted_labels(first.index))]


def _with_effects(theta: np.ndarray, standardised: np.ndarray) -> np.ndarray:
    """One vector for each row of `standardised`: the parameters, followed by those effects."""
    return np.hstack([np.tile(theta, (len(standardised), 1)), standardised])


def _single_rows(rows: np.ndarray) -> Spans:
    """Row ranges that pair the k-th parameter vector of a batch with the one row `rows[k]`."""
    return Spans(rows, np.ones(len(rows), np.int64))
