"""Sensors that read the mean of the field along a line, by adaptive Gauss-Legendre quadrature.

Each path starts as a few panels. A panel is halved until the last terms of its Legendre series are
negligible. The nodes therefore gather where a narrow plume crosses the path, wherever the
parameters put it. The chain's settings are evaluated at the middle of the path, and a setting that
uses `field` gets the mean along the path.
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
# Four initial panels are enough to detect a peak that is 1/400 as wide as the path, even on top of
# a background.
_FIRST_PANELS, _MOST_HALVINGS = 4, 10
# A panel is accepted once its last Legendre terms are below this fraction of the row's mean. The
# relative error of the quadrature is then about the square of this.
_TOLERANCE = 1e-5
# Rows are processed this many at a time, so that their nodes stay in the processor's cache.
_BLOCK = 1024


class _Nodes(NamedTuple):
    """The quadrature nodes: the field at them, their weights, and each path's span of nodes."""

    inputs: ChainInputs
    weight: np.ndarray
    rows: Spans


class _ChainRule(NamedTuple):
    """The derivatives that the chain rule through a path's mean needs.

    `of_mean` and `jacobian` are the derivatives of the mean and of the chain's inputs with respect
    to the parameters. `first` and `second` are the derivatives of the inputs with respect to the
    mean. `mixed` is the derivative of `first` with respect to the parameters, at a fixed mean.
    """

    nodes: _Nodes
    outer: ChainInputs
    of_mean: np.ndarray
    jacobian: np.ndarray
    first: np.ndarray
    second: np.ndarray
    mixed: np.ndarray


def _linear(weights: np.ndarray) -> RowDerivatives:
    """Terms whose score is `weights` and whose Hessian is zero. Their value is not meaningful."""
    return RowDerivatives(weights[0], weights, np.zeros((len(weights), *weights.shape)))


def inputs_on(
    graph: ModelGraph, chain: ChainGraph, data: Data, shape: tuple, sensors: Sensors | None
) -> ChainInputs:
    """The chain's inputs, as means along the paths of any rows that have one."""
    values = {} if sensors is None else sensors.values
    axes = {v: length_column(v.name) for v in graph.columns if v.name in AXES}
    lengths = {v: values[key] for v, key in axes.items() if key in values and values[key].any()}
    if not lengths:
        return chain_inputs(graph, chain, data, shape)
    if PathInputs not in chain.derived:
        chain.derived[PathInputs] = _split(graph, chain)
    field, outer, with_mean = chain.derived[PathInputs]
    mean = with_mean.columns[-1]
    of_mean = chain_inputs(with_mean, outer, {**data, mean: np.zeros(shape)}, shape)
    at_middles = chain_inputs(graph, field, data, shape)
    noise = chain.stages.noise
    return differenced_outside(
        at_middles, lambda inner: PathInputs(inner, of_mean, mean, data, lengths, noise)
    )


def _split(graph: ModelGraph, chain: InputGraph) -> tuple[InputGraph, InputGraph, ModelGraph]:
    """Split a chain's graph into the field, and the inputs as functions of the field's mean.

    The second graph reads the mean from a new column, and also gives the first and second
    derivatives of the inputs with respect to it. The third result is the model's graph with that
    column added.
    """
    mean, field = pytensor.shared(np.zeros(2)), chain.formula
    orders = [list(chain.varying.values())]
    if field.ndim:
        orders[0] = graph_replace(orders[0], {field: pt.specify_shape(mean, field.type.shape)})
    for _ in range(2):
        orders.append([gradient_of(output.sum(), [mean])[0] for output in orders[-1]])
    with_mean = copy.copy(graph)
    with_mean.columns = [*graph.columns, mean]
    return chain.only([field]), chain.only([t for order in orders for t in order]), with_mean


@dataclass(eq=False)
class PathInputs:
    """A chain's inputs for rows that average the field along a path.

    `data` holds the middle of each path, and `lengths` its extent along each axis. `of_mean`
    computes the inputs from the column `mean`, followed by their first and second derivatives with
    respect to it.
    """

    at_middles: ChainInputs
    of_mean: ChainInputs
    mean: Tensor
    data: Data
    lengths: Data
    noise: Noise
    # The latest quadrature is cached, because derivatives are usually requested at the same
    # parameters as the values just before.
    _latest: Any = None

    @property
    def least_nodes(self) -> np.ndarray:
        return np.where(np.any([*self.lengths.values()], axis=0), _FIRST_PANELS * len(_NODES), 1)

    def _at(self, rows: np.ndarray, shift: np.ndarray) -> ChainInputs:
        places = {v: self.data[v][rows] + shift * size[rows] for v, size in self.lengths.items()}
        return self.at_middles.moved(rows, places)

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        data, lengths = (
            {v: a[rows] for v, a in part.items()} for part in (self.data, self.lengths)
        )
        field, of_mean = (part.moved(rows, columns) for part in (self.at_middles, self.of_mean))
        return PathInputs(field, of_mean, self.mean, {**data, **columns}, lengths, self.noise)

    def _adapted(self, theta: np.ndarray, spans: Spans) -> tuple[np.ndarray, ...]:
        """Integrate adaptively along each path.

        Returns the mean of each path, and three arrays with an entry for each node: the position of
        its row within `spans`, its offset from the middle as a fraction of the path, and its
        weight.
        """
        is_path = np.any([length[spans.rows] for length in self.lengths.values()], axis=0)
        points, at_middles = np.flatnonzero(~is_path), self.at_middles.values(theta, spans)[0]
        means = np.where(is_path, 0.0, at_middles)
        kept = [(points, np.zeros(len(points)), np.ones(len(points)))]
        owner, width = np.repeat(np.flatnonzero(is_path), _FIRST_PANELS), 1 / _FIRST_PANELS
        middle = np.resize((np.arange(_FIRST_PANELS) + 0.5) * width - 0.5, len(owner))
        for halving in range(_MOST_HALVINGS + 1):
            shift, each = middle[:, None] + width / 2 * _NODES, np.repeat(owner, len(_NODES))
            values = self._values(theta, spans, each, shift.ravel()).reshape(shift.shape)
            # Unwrap angles, so that they do not jump by a whole turn along the path.
            values = self.noise.unwrap(values, at_middles[owner, None])
            parts = values @ _WEIGHTS * (width / 2)
            size = np.abs(means) + np.bincount(
                owner, np.abs(values) @ _WEIGHTS * (width / 2), spans.size
            )
            error_estimate = np.abs(values @ _LAST_TERMS).sum(axis=1) * width
            is_done = ~(error_estimate > _TOLERANCE * size[owner] + 1e-300) | (
                halving == _MOST_HALVINGS
            )
            means += np.bincount(owner[is_done], parts[is_done], spans.size)
            weight = np.tile(_WEIGHTS * (width / 2), is_done.sum())
            kept.append((np.repeat(owner[is_done], len(_NODES)), shift[is_done].ravel(), weight))
            if is_done.all():
                break
            owner, width = np.repeat(owner[~is_done], 2), width / 2
            middle = (middle[~is_done, None] + [-width / 2, width / 2]).ravel()
        position, shift, weight = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(position, kind="stable")
        return means, position[order], shift[order], weight[order]

    def _values(
        self, theta: np.ndarray, spans: Spans, position: np.ndarray, shift: np.ndarray
    ) -> np.ndarray:
        if not len(position):
            return np.empty(0)
        count = np.bincount(spans.members[position], minlength=len(theta))
        node_spans = Spans(count, count).take(count > 0).packed()
        return self._at(spans.rows[position], shift).values(theta[count > 0], node_spans)[0]

    def _blocks(self, theta: np.ndarray, spans: Spans) -> list[tuple[slice, Spans, tuple]]:
        latest = self._latest
        if latest is None or latest[0] is not spans or not np.array_equal(latest[1], theta):
            blocks = [(block, spans.take(block)) for block in spans.blocks(_BLOCK)]
            with far_from_optimum():
                found = [(b, part, self._adapted(theta[b], part)) for b, part in blocks]
            self._latest = latest = spans, theta.copy(), found
        return latest[2]

    def _nodes(self, spans: Spans, adapted: tuple) -> _Nodes:
        _, position, shift, weight = adapted
        count = np.bincount(position)
        return _Nodes(self._at(spans.rows[position], shift), weight, Spans(count, count).packed())

    def _outer(self, spans: Spans, means: np.ndarray) -> ChainInputs:
        return self.of_mean.moved(spans.rows, {self.mean: means})

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        means = np.hstack([adapted[0] for _, _, adapted in self._blocks(theta, spans)])
        return np.split(self._outer(spans, means).values(theta, spans.packed()), 3)[0]

    def _chain_rule(self, theta: np.ndarray, spans: Spans, adapted: tuple) -> _ChainRule:
        nodes = self._nodes(spans, adapted)
        outer = self._outer(spans, adapted[0])
        packed = spans.packed()
        of_mean = nodes.inputs.gradient(
            theta[spans.members], nodes.rows, _linear(nodes.weight[None])
        )
        _, first, second = np.split(outer.values(theta, packed), 3)
        direct, mixed, _ = np.split(outer.jacobian(theta, packed), 3, axis=1)
        jacobian = direct + first.T[..., None] * of_mean[:, None]
        return _ChainRule(nodes, outer, of_mean, jacobian, first, second, mixed)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        blocks = self._blocks(theta, spans)
        return np.concatenate(
            [self._chain_rule(theta[b], part, a).jacobian for b, part, a in blocks]
        )

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return spans.reduce(np.einsum("ak,kai->ik", rows.score, self.jacobian(theta, spans))).T

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        parts = []
        for block, block_spans, adapted in self._blocks(theta, spans):
            start = spans.packed().first[block][0]
            value, score, hessian = (part[..., start : start + block_spans.size] for part in rows)
            nodes, outer, of_mean, jacobian, first, second, mixed = self._chain_rule(
                theta[block], block_spans, adapted
            )
            # Second derivatives with respect to the parameters enter linearly, in two parts: those
            # of the field at the nodes, and those of the inputs at a fixed mean.
            weight = np.repeat((score * first).sum(axis=0), nodes.rows.count) * nodes.weight
            count = block_spans.reduce(nodes.rows.count)
            part = nodes.inputs.pull_back(
                theta[block], Spans(count, count).packed(), _linear(weight[None])
            )
            direct = _linear(np.vstack([score, 0 * score, 0 * score]))
            part.add(slice(None), outer.pull_back(theta[block], block_spans.packed(), direct))
            cross = (
                np.einsum("ak,kai->ki", score, mixed)
                + (score * second).sum(axis=0)[:, None] * of_mean / 2
            )
            for member, (end, size) in enumerate(
                zip(block_spans.ends, block_spans.count, strict=True)
            ):
                at = slice(end - size, end)
                squares, part.scoring[member] = squared_terms(jacobian[at], hessian[..., at])
                products = cross[at].T @ of_mean[at]
                part.information[member] += squares - products - products.T
            parts.append(part._replace(value=block_spans.reduce(value)))
        return QuadraticModel.joined(parts)

    def fused(self, rows: Any) -> None:
        return None
