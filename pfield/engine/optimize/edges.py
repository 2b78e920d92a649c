"""Fields that jump at an edge: find the parameters that move it, and maximise without gradients.

An example is a field that is constant inside a disc and zero outside. The likelihood is then a step
function of the disc's centre, so its gradient cannot guide a search.
"""

from dataclasses import replace

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors, toposort

from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

_DISCONTINUOUS_OPS = (
    *(ps.LT, ps.LE, ps.GT, ps.GE, ps.Sign, ps.IntDiv, ps.Mod),
    *(ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero),
)
# To look for a jump, a parameter's range is scanned _SCANS times, each time with other random
# values of the remaining parameters. A scan cuts the range into eight parts and zooms in on the
# least smooth one, _ZOOMS times over.
_SCANS, _ZOOMS = 4, 9
# The search for jumps evaluates the field at no more than this many rows of the first event.
_MOST_ROWS = 1000
# A discontinuous objective is maximised in _ROUNDS rounds. A round has _STEPS random steps, each
# the best of _MOVES trials, and then up to _NEWTON_STEPS Newton steps in the parameters in which
# the objective is smooth.
_ROUNDS, _STEPS, _MOVES, _NEWTON_STEPS = 5, 6, 12, 40


def _may_cause_jump(problem: Problem) -> np.ndarray:
    """A mask of the parameters that enter a comparison or a rounding in the model's formulas."""
    graph, chain = problem.graph, problem.chains[0].graph
    if _DISCONTINUOUS_OPS not in chain.derived:
        nodes = toposort(list(chain.varying.values()))
        stepped = [
            n for n in nodes if isinstance(getattr(n.op, "scalar_op", None), _DISCONTINUOUS_OPS)
        ]
        chain.derived[_DISCONTINUOUS_OPS] = graph.parameter_mask(
            ancestors([v for n in stepped for v in n.inputs])
        )
    return chain.derived[_DISCONTINUOUS_OPS]


@far_from_optimum()
def edge_parameters(starts: StartingValues) -> np.ndarray:
    """A mask of the parameters in which the field or a setting (such as sigma) is discontinuous.

    A kink, where only the derivative jumps, does not count.
    """
    problem, chain = starts.problem, starts.chain
    is_edge = np.zeros(len(problem.names), bool)
    if not (suspects := np.flatnonzero(_may_cause_jump(problem))).size:
        return is_edge
    # Scan number k varies the parameter `scanned[k]`. It begins at `start[k]` and has the length
    # `step[k]`, which at first is the range of that parameter over some random points.
    points = starts.random_candidates(64, slice(1))[0][:: 64 // (2 * _SCANS)]
    scanned, start = np.repeat(suspects, _SCANS), np.tile(points[:_SCANS], (len(suspects), 1))
    scans = np.arange(len(scanned))
    step = np.zeros_like(start)
    start[scans, scanned], step[scans, scanned] = (
        points.min(0)[scanned],
        np.ptp(points, axis=0)[scanned],
    )
    row_count = min(chain.events.count[0], _MOST_ROWS)
    spans = Spans(np.zeros(9 * len(scanned), np.int64), np.full(9 * len(scanned), row_count))
    jump_sizes = []
    for _ in range(_ZOOMS):
        # Cut each scanned interval into eight parts, and evaluate the field and the settings (such
        # as the noise level) at their nine end points.
        step = step / 8
        theta = start[:, None] + np.arange(9)[:, None] * step[:, None]
        values = chain.inputs.values(theta.reshape(len(spans.count), -1), spans)
        values = values.reshape(-1, len(scanned), 9, row_count)
        # Compare each part's change with the median change. For a continuous function the excess
        # shrinks with the step, but at a jump it does not.
        changes = np.diff(values, axis=2)
        changes[0] = chain.pointwise.stages.noise.unwrap(changes[0], 0)
        excess = np.nan_to_num(np.abs(changes - np.median(changes, 2, keepdims=True)), posinf=0)
        # Ignore an excess that is only rounding error. Then take each part's largest excess over
        # the rows, and over the field and the settings.
        excess = (excess * (excess > 1e-9 * np.abs(values).max(2, keepdims=True))).max(axis=(0, 3))
        start = theta[scans, excess.argmax(axis=1)]
        jump_sizes.append(excess.max(axis=1))
    # At a jump, the excess stays constant as the scan zooms in. Near a pole it grows, and that does
    # not count.
    has_not_vanished = jump_sizes[-1] > 1e-6 * jump_sizes[0]
    is_constant = abs(jump_sizes[-1] / jump_sizes[-3] - 1) < 0.1
    is_edge[scanned[has_not_vanished & is_constant]] = True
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
    """Maximise an objective that jumps in the parameters marked in `is_edge`.

    A random search in those parameters alternates with Newton's method in the others. Each row of
    `theta` is a starting point, and `events` has the index of the event (data set) that it is
    fitted to.
    """
    rng = np.random.default_rng(starts.seed)
    (lower, upper), members = bounds, np.arange(len(theta))
    width = (starts.candidate_bounds[1] - starts.candidate_bounds[0])[events]
    # A move is scaled to its parameter's search range, or to its value if that range is infinite.
    move_scale = (is_edge * np.where(np.isfinite(width), width, np.fmax(abs(theta), 1e-3)))[:, None]
    accepted, is_movable = np.zeros(len(theta), int), (is_edge & (lower < upper)).any()
    for round_number in range(_ROUNDS if is_movable else 1):
        for _ in range(_STEPS if is_movable else 0):
            # The first trial is the current point. The moves get smaller in each round.
            sizes = 10 ** -(rng.uniform(0.4, 2, (_MOVES, 1)) + 0.3 * round_number)
            moves = (sizes * rng.normal(size=(_MOVES, len(is_edge))))[:, starts.rank_by_name]
            moves[0] = 0
            trials = np.clip(theta[:, None] + moves * move_scale, lower[:, None], upper[:, None])
            values = objective.values(trials.reshape(-1, len(is_edge)), np.repeat(events, _MOVES))
            values = values.reshape(-1, _MOVES)
            # Accept ties, so that the search can cross flat regions.
            best = _MOVES - 1 - values[:, ::-1].argmax(axis=1)
            accepted += values[members, best] > values[:, 0]
            theta = trials[members, best]
        edges_held = np.where(is_edge, theta, lower), np.where(is_edge, theta, upper)
        ends = maximize(objective.evaluator(events), theta, edges_held, _NEWTON_STEPS)
        theta = ends.theta
        accepted += ends.iterations
    return replace(ends, iterations=accepted)
