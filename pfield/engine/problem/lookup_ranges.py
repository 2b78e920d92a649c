"""Warn when a fit uses a lookup table outside its grid, where the edge value is assumed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pfield.engine.batch import far_from_optimum
from pfield.engine.compiler.chain_inputs import chain_inputs
from pfield.engine.problem.paths import inputs_on
from pfield.engine.problem.problem import Problem
from pfield.fields.spline import Interpolation
from pfield.notices import Notice

# A warning is given if extrapolating linearly from the edge would change the field by more than
# this. The change is measured in standard deviations of the noise, as a root sum of squares over
# the rows.
_NOTICEABLE = 1.0


def lookup_warnings(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for each lookup whose use outside its grid affects that event."""
    chain = problem.chains[0]
    if Interpolation not in chain.graph.derived:
        nodes = toposort(chain.graph.tensors) if problem.graph.columns else []
        chain.graph.derived[Interpolation] = [n for n in nodes if isinstance(n.op, Interpolation)]
    warned = set()
    for node in chain.graph.derived[Interpolation]:
        coordinates = _coordinates(problem, theta, node)
        # Count the rows of each event that are outside the grid. `excess` is how far outside, as a
        # fraction of the grid's width along each axis.
        first, last = np.transpose(node.op.spline.ranges)[..., None]
        excess = np.maximum(first - coordinates, coordinates - last) / (last - first)
        counts = chain.events.reduce((excess > 1e-9).any(axis=0).astype(int))
        if not counts.any():
            continue
        for event in np.flatnonzero(
            (counts > 0) & _extrapolation_matters(problem, theta, node)
        ).tolist():
            if (event, node.op.name) not in warned:
                warned.add((event, node.op.name))
                rows = chain.events.take(np.array([event])).rows
                furthest = rows[np.nan_to_num(excess[:, rows]).max(axis=0).argmax()]
                yield event, _outside_lookup(node.op, counts[event], coordinates[:, furthest])


def _coordinates(problem: Problem, theta: np.ndarray, node: Any) -> np.ndarray:
    """The arguments at which `node` looks up its table, shaped (axis of the table, row).

    For a sensor that averages along a line, they are taken at the middle of the line.
    """
    chain = problem.chains[0]
    graph = chain.graph.derived.setdefault((node, "coordinates"), chain.graph.only(node.inputs))
    return chain_inputs(problem.graph, graph, problem.data, chain.shape).values(theta, chain.events)


@far_from_optimum()
def _extrapolation_matters(problem: Problem, theta: np.ndarray, node: Any) -> np.ndarray:
    """A mask of the events whose fit depends noticeably on how the table is extrapolated."""
    chain = problem.chains[0]
    varying = list(chain.graph.varying.values())
    # The test below works only if the lookup enters the field, or a setting such as the noise level
    # that depends on free parameters. If it enters only a known setting, always warn.
    if node.outputs[0] not in set(ancestors(varying)):
        return np.ones(problem.event_count, bool)
    # Build a version of the lookup that continues linearly beyond the grid, and compare the field
    # and settings that it gives with those from the edge value.
    ranges = zip(node.inputs, node.op.spline.ranges, strict=True)
    edge = [
        pt.clip(argument, np.float64(first), np.float64(last)) for argument, (first, last) in ranges
    ]
    continued = node.op(*edge)
    for axis, argument in enumerate(node.inputs):
        continued += node.op.differentiated(axis)(*edge) * (argument - edge[axis])
    tensors = graph_replace(varying, {node.outputs[0]: continued}, strict=False)
    graph = chain.graph.derived.setdefault((node, "continued"), chain.graph.only(tensors))
    inputs = inputs_on(problem.graph, graph, problem.data, chain.shape, problem.sensors)
    with_edge_value = chain.independent.values(theta)
    change = inputs.values(theta, chain.events) - with_edge_value
    # Weight each row's change by the curvature of its log-likelihood, which is 1 / variance for
    # normal noise.
    precision = np.abs(np.diagonal(chain.pointwise(with_edge_value, chain.events.rows).hessian)).T
    return chain.events.reduce((precision * change**2).sum(axis=0)) > _NOTICEABLE**2


def _outside_lookup(operation: Interpolation, count: int, furthest: np.ndarray) -> Notice:
    grid = " by ".join(f"{first:g} to {last:g}" for first, last in operation.spline.ranges)
    rows = "1 row is" if count == 1 else f"{count:,} rows are"
    message = (
        f"at the estimate, {rows} outside the grid of {operation.name} ({grid}), as far as "
        f"{operation.name}({', '.join(f'{value:.4g}' for value in furthest)}). The value at the "
        "grid's edge was used there. Extend the table, or wrap an angle with %."
    )
    return Notice("outside_lookup", message)
