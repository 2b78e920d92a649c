"""Sensors that read the mean along a line: adaptive Gauss-Legendre quadrature of the inputs.

Each row starts with a few panels. A panel is halved for as long as the last terms of its Legendre
series matter, so nodes gather where a narrow plume crosses, wherever the parameters put it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs, squared_terms
from pfield.engine.compiler.model_graph import Data, InputGraph, ModelGraph
from pfield.model.data.sensors import AXES, Sensors, length_column

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# From the values at the nodes to the last two terms of their Legendre series.
_LAST_TERMS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, 15))[-2:].T
# The first nodes see the flank of a peak a 400th as wide as the path, even on a background.
_FIRST_PANELS, _MOST_HALVINGS = 4, 10
# Those terms may be this share of the row's mean. The rule's own error is about the square.
_TOLERANCE = 1e-5
# Rows at a time, so that their nodes stay in the processor's cache.
_BLOCK = 1024


class _Nodes(NamedTuple):
    """The inputs bound to the nodes, and each node's weight. `rows` has each position's nodes."""

    inputs: ChainInputs
    weight: np.ndarray
    rows: Spans


def inputs_on(
    graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple, sensors: Sensors | None
) -> ChainInputs:
    """The chain's inputs, as means along the paths of any rows that have one."""
    values = {} if sensors is None else sensors.values
    axes = {v: length_column(v.name) for v in graph.columns if v.name in AXES}
    lengths = {v: values[key] for v, key in axes.items() if key in values and values[key].any()}
    if not lengths:
        return chain_inputs(graph, chain, data, shape)
    return PathInputs(chain_inputs(graph, chain, data, shape), chain, data, lengths)


@dataclass(eq=False)
class PathInputs:
    """`data` has the middle of each path, and `lengths` how far it runs along each axis."""

    at_middles: ChainInputs
    chain: InputGraph
    data: Data
    lengths: Data
    # The latest quadrature, since derivatives are asked for where values just were.
    _latest: Any = None

    @property
    def least_nodes(self) -> np.ndarray:
        return np.where(np.any([*self.lengths.values()], axis=0), _FIRST_PANELS * len(_NODES), 1)

    def _at(self, rows: np.ndarray, shift: np.ndarray) -> ChainInputs:
        places = {v: self.data[v][rows] + shift * size[rows] for v, size in self.lengths.items()}
        return self.at_middles.moved(rows, places)

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        data, lengths = ({v: a[rows] for v, a in own.items()} for own in (self.data, self.lengths))
        return PathInputs(
            self.at_middles.moved(rows, columns), self.chain, {**data, **columns}, lengths
        )

    def _adapted(self, theta: np.ndarray, spans: Spans) -> tuple[np.ndarray, ...]:
        """The means, and then each node's position, place along the path and weight."""
        is_path = np.any([length[spans.rows] for length in self.lengths.values()], axis=0)
        points = np.flatnonzero(~is_path)
        means = np.zeros((len(self.chain.varying), spans.size))
        means[:, points] = self._values(theta, spans, points, np.zeros(len(points)))
        kept = [(points, np.zeros(len(points)), np.ones(len(points)))]
        owner, width = np.repeat(np.flatnonzero(is_path), _FIRST_PANELS), 1 / _FIRST_PANELS
        middle = np.resize((np.arange(_FIRST_PANELS) + 0.5) * width - 0.5, len(owner))
        for halving in range(_MOST_HALVINGS + 1):
            shift, each = middle[:, None] + width / 2 * _NODES, np.repeat(owner, len(_NODES))
            values = self._values(theta, spans, each, shift.ravel()).reshape(
                len(means), *shift.shape
            )
            parts = values @ _WEIGHTS * (width / 2)
            size = np.abs(means[0]) + np.bincount(
                owner, np.abs(values[0]) @ _WEIGHTS * (width / 2), spans.size
            )
            doubt = np.abs(values[0] @ _LAST_TERMS).sum(axis=1) * width
            is_done = ~(doubt > _TOLERANCE * size[owner] + 1e-300) | (halving == _MOST_HALVINGS)
            means += [np.bincount(owner[is_done], part[is_done], spans.size) for part in parts]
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
            return np.empty((len(self.chain.varying), 0))
        count = np.bincount(spans.members[position], minlength=len(theta))
        own = Spans(count, count).take(count > 0).packed()
        return self._at(spans.rows[position], shift).values(theta[count > 0], own)

    def _blocks(self, theta: np.ndarray, spans: Spans) -> list[tuple[slice, Spans, tuple]]:
        latest = self._latest
        if latest is None or latest[0] is not spans or not np.array_equal(latest[1], theta):
            blocks = [(block, spans.take(block)) for block in spans.blocks(_BLOCK)]
            with far_from_optimum():
                found = [(b, own, self._adapted(theta[b], own)) for b, own in blocks]
            self._latest = latest = spans, theta.copy(), found
        return latest[2]

    def _nodes(self, theta: np.ndarray, spans: Spans) -> Iterator[tuple[slice, Spans, _Nodes]]:
        for block, own, (_, position, shift, weight) in self._blocks(theta, spans):
            count = np.bincount(position)
            yield (
                block,
                own,
                _Nodes(self._at(own.rows[position], shift), weight, Spans(count, count).packed()),
            )

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return np.hstack([adapted[0] for _, _, adapted in self._blocks(theta, spans)])

    def _jacobian(self, theta: np.ndarray, own: Spans, nodes: _Nodes) -> np.ndarray:
        count, each = len(self.chain.varying), theta[own.members]
        scores = np.eye(count)[..., None] * nodes.weight
        rows = [RowDerivatives(nodes.weight, s, np.zeros((count, *s.shape))) for s in scores]
        return np.stack([nodes.inputs.gradient(each, nodes.rows, own) for own in rows], axis=1)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        each = self._nodes(theta, spans)
        return np.concatenate(
            [self._jacobian(theta[block], own, nodes) for block, own, nodes in each]
        )

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return spans.reduce(np.einsum("ak,kai->ik", rows.score, self.jacobian(theta, spans))).T

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        total = QuadraticModel.zeros(*theta.shape)
        for block, own, nodes in self._nodes(theta, spans):
            first = spans.packed().first[block][0]
            value, score, hessian = (part[..., first : first + own.size] for part in rows)
            # The inputs' second derivatives are linear in the nodes. Their squares are not.
            weighted = np.repeat(score, nodes.rows.count, axis=1) * nodes.weight
            linear = RowDerivatives(nodes.weight, weighted, np.zeros((len(score), *weighted.shape)))
            count = own.reduce(nodes.rows.count)
            part = nodes.inputs.pull_back(theta[block], Spans(count, count).packed(), linear)
            jacobian = self._jacobian(theta[block], own, nodes)
            for member, (end, size) in enumerate(zip(own.ends, own.count, strict=True)):
                at = slice(end - size, end)
                squares, part.scoring[member] = squared_terms(jacobian[at], hessian[..., at])
                part.information[member] += squares
            total.add(block, part._replace(value=own.reduce(value)))
        return total

    def fused(self, rows: Any) -> None:
        return None
