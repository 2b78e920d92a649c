"""Sensors that read the mean of the field along a line, by adaptive Gauss-Legendre quadrature.

Each path starts as a few equal segments, called *panels*. A panel is halved until the last terms of
its Legendre series are negligible. The nodes therefore gather where a narrow plume crosses the
path, wherever the parameters put it.

The chain's *inputs* are the field and the settings that depend on parameters. The settings are
evaluated at the middle of the path, and a setting that uses `field` gets the mean along the path.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pfield.chain.noise import Noise
from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs, squared_terms
from pfield.engine.compiler.differenced_inputs import differenced_outside
from pfield.engine.compiler.fallback import gradient_of
from pfield.engine.compiler.model_graph import ChainGraph, Data, InputGraph, ModelGraph
from pfield.model.data.sensors import AXES, Sensors, length_column

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# This matrix maps the values at the nodes to the last two coefficients of their Legendre series.
_LAST_TERMS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, 15))[-2:].T
# A path starts as four segments, called panels, which is enough to detect a peak that is 1/400 as
# wide as the path, even on top of a background. A panel is halved at most ten times.
_FIRST_PANELS, _MOST_HALVINGS = 4, 10
# A panel is accepted once its last Legendre terms are below this fraction of the field's mean
# absolute value along the path. The relative error of the quadrature is then about the square of
# this.
_TOLERANCE = 1e-5
# Rows are processed this many at a time, so that their nodes stay in the processor's cache.
_BLOCK = 1024


class _Quadrature(NamedTuple):
    """The result of integrating adaptively along some rows' paths."""

    # The mean of the field along each path.
    means: np.ndarray
    # For each node: the index of its path in `means`, its offset from the middle as a fraction of
    # the path, and its weight. The nodes are sorted by path.
    path: np.ndarray
    offset: np.ndarray
    weight: np.ndarray


class _Nodes(NamedTuple):
    """The quadrature nodes, ready for differentiation."""

    # The field at the nodes, as a function of the parameters.
    field: ChainInputs
    weight: np.ndarray
    # The range of nodes that belongs to each path.
    by_path: Spans


class _ChainRule(NamedTuple):
    """The derivatives that the chain rule needs, to differentiate through a path's mean.

    Write m(theta) for the mean of the field along a path, and u(m, theta) for the field and
    settings that the row's likelihood takes as inputs.
    """

    nodes: _Nodes
    # The likelihood's inputs u as a function of theta, with the path's mean field m held fixed.
    at_fixed_mean: ChainInputs
    # The derivative of the path's mean field with respect to theta, shaped (row, parameter).
    mean_gradient: np.ndarray
    # The total derivative of the inputs with respect to theta, shaped (row, input, parameter).
    jacobian: np.ndarray
    # The inputs' first and second derivatives with respect to the mean field, shaped (input, row).
    first: np.ndarray
    second: np.ndarray
    # The derivative of `first` with respect to theta, shaped (row, input, parameter). The field's
    # average along the sensor's line of sight is held fixed.
    mixed: np.ndarray


def _linear(weights: np.ndarray) -> RowDerivatives:
    """Pose a weighted sum as if it were a log-likelihood, so that it can be differentiated.

    Passed to `gradient` or `pull_back`, the result gives the derivatives of sum(weights * inputs)
    with respect to the parameters. Its `value` is not meaningful.
    """
    return RowDerivatives(weights[0], weights, np.zeros((len(weights), *weights.shape)))


def inputs_on(
    graph: ModelGraph, chain: ChainGraph, data: Data, shape: tuple, sensors: Sensors | None
) -> ChainInputs:
    """Bind a chain's field and settings to the data, as functions of the parameters.

    For a sensor that measures along a line (its path), the field is averaged along that line.
    """
    values = {} if sensors is None else sensors.values
    axes = {v: length_column(v.name) for v in graph.columns if v.name in AXES}
    lengths = {v: values[key] for v, key in axes.items() if key in values and values[key].any()}
    if not lengths:
        return chain_inputs(graph, chain, data, shape)
    if PathInputs not in chain.derived:
        chain.derived[PathInputs] = _split(graph, chain)
    field, inputs_of_mean, with_mean = chain.derived[PathInputs]
    mean = with_mean.columns[-1]
    of_mean = chain_inputs(with_mean, inputs_of_mean, {**data, mean: np.zeros(shape)}, shape)
    at_middles = chain_inputs(graph, field, data, shape)
    noise = chain.stages.noise
    return differenced_outside(
        at_middles, lambda inner: PathInputs(inner, of_mean, mean, data, lengths, noise)
    )


def _split(graph: ModelGraph, chain: InputGraph) -> tuple[InputGraph, InputGraph, ModelGraph]:
    """Split a chain's graph in two, so that the field can be averaged along a path in between.

    The first graph gives the field at a point. The second reads the field's mean from a new column.
    It gives the likelihood's inputs (the field and settings such as the noise level), and their
    first and second derivatives with respect to that mean. The third result is the model's graph
    with that column added.
    """
    mean, field = pytensor.shared(np.zeros(2)), chain.formula
    by_order = [list(chain.varying.values())]
    if field.ndim:
        by_order[0] = graph_replace(by_order[0], {field: pt.specify_shape(mean, field.type.shape)})
    for _ in range(2):
        by_order.append([gradient_of(output.sum(), [mean])[0] for output in by_order[-1]])
    with_mean = copy.copy(graph)
    with_mean.columns = [*graph.columns, mean]
    return chain.only([field]), chain.only([t for order in by_order for t in order]), with_mean


@dataclass(eq=False)
class PathInputs:
    """The field and settings of rows that average the field along a path; see `ChainInputs`."""

    # The field at the middle of each path.
    at_middles: ChainInputs
    # The field and settings, as functions of the field's mean along the path, which is read from
    # the column `mean`. They are followed by their first and their second derivatives with respect
    # to that mean.
    of_mean: ChainInputs
    mean: Tensor
    # The model's columns, in which x, y and z are the middle of each path.
    data: Data
    # Each path's signed length along each axis.
    lengths: Data
    noise: Noise
    # The latest quadrature is cached, because derivatives are usually requested at the same
    # parameters as the values just before.
    _latest: Any = None

    @property
    def least_nodes(self) -> np.ndarray:
        """For each row, the least number of points at which its field must be evaluated."""
        return np.where(np.any([*self.lengths.values()], axis=0), _FIRST_PANELS * len(_NODES), 1)

    def _field_at(self, rows: np.ndarray, offset: np.ndarray) -> ChainInputs:
        """The field at `offset` from the middle of each row's path, as a fraction of the path."""
        columns = {v: self.data[v][rows] + offset * size[rows] for v, size in self.lengths.items()}
        return self.at_middles.moved(rows, columns)

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        data, lengths = (
            {v: a[rows] for v, a in part.items()} for part in (self.data, self.lengths)
        )
        field, of_mean = (part.moved(rows, columns) for part in (self.at_middles, self.of_mean))
        return PathInputs(field, of_mean, self.mean, {**data, **columns}, lengths, self.noise)

    def _integrate(self, theta: np.ndarray, spans: Spans) -> _Quadrature:
        """Integrate adaptively along the paths of the rows in `spans`."""
        is_path = np.any([length[spans.rows] for length in self.lengths.values()], axis=0)
        points, at_middles = np.flatnonzero(~is_path), self.at_middles.values(theta, spans)[0]
        means = np.where(is_path, 0.0, at_middles)
        # A row with no path has a single node, of weight 1.
        accepted_nodes = [(points, np.zeros(len(points)), np.ones(len(points)))]
        # Each unfinished panel belongs to the row `owner`, and is centred at the offset `middle`.
        owner, width = np.repeat(np.flatnonzero(is_path), _FIRST_PANELS), 1 / _FIRST_PANELS
        middle = np.resize((np.arange(_FIRST_PANELS) + 0.5) * width - 0.5, len(owner))
        for halving in range(_MOST_HALVINGS + 1):
            offset, path = middle[:, None] + width / 2 * _NODES, np.repeat(owner, len(_NODES))
            values = self._node_values(theta, spans, path, offset.ravel()).reshape(offset.shape)
            # Unwrap angles, so that they do not jump by a whole turn along the path.
            values = self.noise.unwrap(values, at_middles[owner, None])
            integrals = values @ _WEIGHTS * (width / 2)
            absolute_integrals = np.abs(values) @ _WEIGHTS * (width / 2)
            magnitude = np.abs(means) + np.bincount(owner, absolute_integrals, spans.size)
            error_estimate = np.abs(values @ _LAST_TERMS).sum(axis=1) * width
            # A panel whose error is NaN counts as done, since halving it would not help.
            is_inaccurate = error_estimate > _TOLERANCE * magnitude[owner] + 1e-300
            is_done = ~is_inaccurate | (halving == _MOST_HALVINGS)
            means += np.bincount(owner[is_done], integrals[is_done], spans.size)
            weight = np.tile(_WEIGHTS * (width / 2), is_done.sum())
            path = np.repeat(owner[is_done], len(_NODES))
            accepted_nodes.append((path, offset[is_done].ravel(), weight))
            if is_done.all():
                break
            owner, width = np.repeat(owner[~is_done], 2), width / 2
            middle = (middle[~is_done, None] + [-width / 2, width / 2]).ravel()
        path, offset, weight = map(np.concatenate, zip(*accepted_nodes, strict=True))
        order = np.argsort(path, kind="stable")
        return _Quadrature(means, path[order], offset[order], weight[order])

    def _node_values(
        self, theta: np.ndarray, spans: Spans, path: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """The field at some nodes. Node k lies at `offset[k]` on row `spans.rows[path[k]]`."""
        if not len(path):
            return np.empty(0)
        count = np.bincount(spans.members[path], minlength=len(theta))
        node_spans = Spans(count, count).take(count > 0).packed()
        return self._field_at(spans.rows[path], offset).values(theta[count > 0], node_spans)[0]

    def _blocks(self, theta: np.ndarray, spans: Spans) -> list[tuple[slice, Spans, _Quadrature]]:
        """Integrate along the paths, for a few of the parameter vectors in `theta` at a time.

        Each entry of the result has a slice of `theta`, its rows of data, and their quadrature.
        """
        latest = self._latest
        if latest is None or latest[0] is not spans or not np.array_equal(latest[1], theta):
            blocks = [(block, spans.take(block)) for block in spans.blocks(_BLOCK)]
            with far_from_optimum():
                integrated = [(b, rows, self._integrate(theta[b], rows)) for b, rows in blocks]
            self._latest = latest = spans, theta.copy(), integrated
        return latest[2]

    def _nodes(self, spans: Spans, quadrature: _Quadrature) -> _Nodes:
        field = self._field_at(spans.rows[quadrature.path], quadrature.offset)
        count = np.bincount(quadrature.path)
        return _Nodes(field, quadrature.weight, Spans(count, count).packed())

    def _at_fixed_mean(self, spans: Spans, means: np.ndarray) -> ChainInputs:
        """The field and settings of the rows in `spans`, with their paths' means held at `means`.

        As in `of_mean`, they are followed by their two derivatives with respect to the mean.
        """
        return self.of_mean.moved(spans.rows, {self.mean: means})

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        means = np.hstack([quadrature.means for _, _, quadrature in self._blocks(theta, spans)])
        return np.split(self._at_fixed_mean(spans, means).values(theta, spans.packed()), 3)[0]

    def _chain_rule(self, theta: np.ndarray, spans: Spans, quadrature: _Quadrature) -> _ChainRule:
        """Differentiate through the paths' means, with the quadrature nodes held where they are."""
        nodes = self._nodes(spans, quadrature)
        at_fixed_mean = self._at_fixed_mean(spans, quadrature.means)
        packed = spans.packed()
        mean_gradient = nodes.field.gradient(
            theta[spans.members], nodes.by_path, _linear(nodes.weight[None])
        )
        _, first, second = np.split(at_fixed_mean.values(theta, packed), 3)
        direct, mixed, _ = np.split(at_fixed_mean.jacobian(theta, packed), 3, axis=1)
        jacobian = direct + first.T[..., None] * mean_gradient[:, None]
        return _ChainRule(nodes, at_fixed_mean, mean_gradient, jacobian, first, second, mixed)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return np.concatenate(
            [
                self._chain_rule(theta[block], block_spans, quadrature).jacobian
                for block, block_spans, quadrature in self._blocks(theta, spans)
            ]
        )

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return spans.reduce(np.einsum("ak,kai->ik", rows.score, self.jacobian(theta, spans))).T

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        """Sum the rows' log-likelihoods, and convert their derivatives to the parameters."""
        totals = []
        for block, block_spans, quadrature in self._blocks(theta, spans):
            start = spans.packed().first[block][0]
            value, score, hessian = (part[..., start : start + block_spans.size] for part in rows)
            nodes, at_fixed_mean, mean_gradient, jacobian, first, second, mixed = self._chain_rule(
                theta[block], block_spans, quadrature
            )
            # The Hessian has four parts. The first comes from the field's second derivatives at the
            # nodes, and the second from those of the inputs at a fixed mean. Both are weighted
            # sums, and computing them also gives the gradient.
            weight = np.repeat((score * first).sum(axis=0), nodes.by_path.count) * nodes.weight
            count = block_spans.reduce(nodes.by_path.count)
            total = nodes.field.pull_back(
                theta[block], Spans(count, count).packed(), _linear(weight[None])
            )
            direct = _linear(np.vstack([score, 0 * score, 0 * score]))
            total.add(
                slice(None), at_fixed_mean.pull_back(theta[block], block_spans.packed(), direct)
            )
            # The third part, J'HJ, comes from the curvature H of the rows' log-likelihoods. The
            # fourth comes from the inputs' second derivatives that involve the mean. It is the
            # product of `cross` and the mean's gradient, plus its transpose.
            cross = (
                np.einsum("ak,kai->ki", score, mixed)
                + (score * second).sum(axis=0)[:, None] * mean_gradient / 2
            )
            for member, (end, size) in enumerate(
                zip(block_spans.ends, block_spans.count, strict=True)
            ):
                at = slice(end - size, end)
                squares, total.scoring[member] = squared_terms(jacobian[at], hessian[..., at])
                products = cross[at].T @ mean_gradient[at]
                total.information[member] += squares - products - products.T
            totals.append(total._replace(value=block_spans.reduce(value)))
        return QuadraticModel.joined(totals)

    def fused(self, rows: Any) -> None:
        return None
