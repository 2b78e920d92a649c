"""Fields that jump at an edge: find the parameters that move it, and maximise without gradients."""

from dataclasses import replace

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors, toposort

from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

_STEPPED = (ps.LT, ps.LE, ps.GT, ps.GE, ps.Sign, ps.Floor, ps.Ceil, ps.Trunc, ps.IntDiv, ps.Mod)
_STEPPED += (ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)  # type: ignore[assignment]
# For each suspect parameter, a jump is sought along _LINES lines. On each line, the interval is
# repeatedly cut into eight and the least smooth part is kept, _DIVISIONS times.
_LINES, _DIVISIONS = 4, 9
_MOST_ROWS = 1000
# The random search has _ROUNDS rounds of _STEPS steps. Each step takes the best of _MOVES random
# moves.
_ROUNDS, _STEPS, _MOVES = 5, 6, 12


def _suspects(problem: Problem) -> np.ndarray:
    """The parameters that enter a comparison or a rounding."""
    graph, chain = problem.graph, problem.chains[0].graph
    if _STEPPED not in chain.derived:
        nodes = toposort(list(chain.varying.values()))
        stepped = [n for n in nodes if isinstance(getattr(n.op, "scalar_op", None), _STEPPED)]
        chain.derived[_STEPPED] = graph.among(ancestors([v for n in stepped for v in n.inputs]))
    return chain.derived[_STEPPED]


@far_from_optimum()
def edge_parameters(starts: StartingValues) -> np.ndarray:
    """A mask of the parameters in which the field or a setting is discontinuous.

    A kink, where only the derivative jumps, does not count.
    """
    problem, chain = starts.problem, starts.chain
    is_edge = np.zeros(len(problem.names), bool)
    if not (suspects := np.flatnonzero(_suspects(problem))).size:
        return is_edge
    points = starts.scattered(64, slice(1))[0][:: 64 // (2 * _LINES)]
    index, start = np.repeat(suspects, _LINES), np.tile(points[:_LINES], (len(suspects), 1))
    lines = np.arange(len(index))
    step = np.zeros_like(start)
    start[lines, index], step[lines, index] = points.min(0)[index], np.ptp(points, axis=0)[index]
    rows = min(chain.events.count[0], _MOST_ROWS)
    spans = Spans(np.zeros(9 * len(index), np.int64), np.full(9 * len(index), rows))
    sizes = []
    for _ in range(_DIVISIONS):
        step = step / 8
        theta = start[:, None] + np.arange(9)[:, None] * step[:, None]
        values = chain.inputs.values(theta.reshape(len(spans.count), -1), spans)
        values = values.reshape(-1, len(index), 9, rows)
        # Compare each change with the median change. For a continuous function the excess shrinks
        # with the step, but at a jump it does not.
        changes = np.diff(values, axis=2)
        changes[0] = chain.pointwise.stages.noise.unwrap(changes[0], 0)
        excess = np.nan_to_num(np.abs(changes - np.median(changes, 2, keepdims=True)), posinf=0)
        excess = (excess * (excess > 1e-9 * np.abs(values).max(2, keepdims=True))).max(axis=(0, 3))
        start = theta[lines, excess.argmax(axis=1)]
        sizes.append(excess.max(axis=1))
    # The excess stays constant at a jump. Near a pole it grows, and that does not count.
    is_edge[index[(sizes[-1] > 1e-6 * sizes[0]) & (abs(sizes[-1] / sizes[-3] - 1) < 0.1)]] = True
    return is_edge


@far_from_optimum()
def maximize_edges(
    objective: Objective,
    starts: StartingValues,
    is_edge: np.ndarray,
    theta: np.ndarray,
    events: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> Maxima:
    """Alternate a random search in the edges' parameters with Newton's method in the others."""
    rng = np.random.default_rng(starts.seed)
    (lower, upper), members = bounds, np.arange(len(theta))
    width = (starts.candidate_bounds[1] - starts.candidate_bounds[0])[events]
    reach = (is_edge * np.where(np.isfinite(width), width, np.fmax(abs(theta), 1e-3)))[:, None]
    accepted, is_movable = np.zeros(len(theta), int), (is_edge & (lower < upper)).any()
    for stage in range(_ROUNDS if is_movable else 1):
        for _ in range(_STEPS if is_movable else 0):
            # The first trial is the current point. The moves get smaller in each round.
            sizes = 10 ** -(rng.uniform(0.4, 2, (_MOVES, 1)) + 0.3 * stage)
            moves = (sizes * rng.normal(size=(_MOVES, len(is_edge))))[:, starts.rank_by_name]
            moves[0] = 0
            trials = np.clip(theta[:, None] + moves * reach, lower[:, None], upper[:, None])
            values = objective.values(trials.reshape(-1, len(is_edge)), np.repeat(events, _MOVES))
            values = values.reshape(-1, _MOVES)
            # Accept ties, so that the search can cross flat regions.
            best = _MOVES - 1 - values[:, ::-1].argmax(axis=1)
            accepted += values[members, best] > values[:, 0]
            theta = trials[members, best]
        fixed = np.where(is_edge, theta, lower), np.where(is_edge, theta, upper)
        ends = maximize(objective.over(events), theta, fixed, 40)
        theta = ends.theta
        accepted += ends.iterations
    return replace(ends, iterations=accepted)
