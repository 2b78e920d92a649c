"""Expectation-maximisation: plain, accelerated, and linearized as in the paper."""

from collections.abc import Callable

import numpy as np

from pfield.engine.batch import (
    QuadraticModel,
    RowDerivatives,
    Spans,
    concatenated,
    far_from_optimum,
)
from pfield.engine.likelihood.independent import Surrogate
from pfield.engine.optimize.levenberg_marquardt import (
    STALLED_TOLERANCE,
    History,
    Maxima,
    is_usable,
    maximize,
)
from pfield.engine.problem.objective import Evaluate, Objective, least_squares

# EM stops when its squared step, in complete-data standard errors, is below this.
_SMALL_STEP = 1e-12
# The limit on Newton steps in one M-step, which seldom needs more than ten.
_M_STEP_LIMIT = 50

# An M-step takes Q, the parameters and the events. It returns the parameters that maximise Q, and
# the curvature of Q there.
MStep = Callable[[Evaluate, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def has_latent_mean_step(objective: Objective) -> bool:
    """Whether the noisy value R can be the missing datum, with least squares as the M-step."""
    pointwise = objective.problem.chains[0].pointwise
    return pointwise.stages.adds_normal_noise and pointwise.varying == ["field"]


def e_step(objective: Objective, theta: np.ndarray, events: np.ndarray) -> Surrogate:
    """Each member's Q, which up to a constant is a lower bound that is tight at `theta`."""
    chain = objective.problem.chains[0]
    pointwise, spans = chain.pointwise, chain.events.take(events)
    anchor, packed = chain.inputs.values(theta, spans), spans.packed()

    if has_latent_mean_step(objective):
        variance = np.broadcast_to(pointwise.scale(anchor, spans.rows) ** 2, spans.size)
        latent_mean = pointwise.latent_mean(anchor, spans.rows)

        def squared_error(values: np.ndarray, members: np.ndarray, _: Spans) -> RowDerivatives:
            rows = slice(None) if len(members) == len(events) else packed.take(members).rows
            return least_squares(latent_mean[rows], 1 / variance[rows], values)

        return squared_error

    def expected_over_cells(
        values: np.ndarray, members: np.ndarray, taken: Spans
    ) -> RowDerivatives:
        old, parts = anchor[:, packed.take(members).rows], []
        for block in pointwise.blocks(taken.size):
            rows = taken.rows[block]
            cells = pointwise.cells(old[:, block], rows)
            before = pointwise.cell_terms(old[:, block], rows, cells, derivatives=False)
            now = pointwise.cell_terms(values[:, block], rows, cells)
            parts.append(now.expected(before.probabilities))
        result = concatenated(parts)
        result.value[~pointwise.are_valid(values)] = np.nan
        return result

    return expected_over_cells


def _iterate(
    objective: Objective,
    start: np.ndarray,
    events: np.ndarray,
    m_step: MStep,
    bounds: tuple[np.ndarray, np.ndarray],
    steps: int,
    history: History | None,
) -> Maxima:
    theta, iterations = start.copy(), np.zeros(len(start), int)
    active = np.arange(len(start))
    with far_from_optimum():
        for _ in range(steps):
            old, of_active = theta[active], events[active]
            new, curvature = m_step(
                objective.over(of_active, e_step(objective, old, of_active)), old, of_active
            )
            finite = np.isfinite(new).all(axis=1)
            moved = active[finite]
            theta[moved] = new[finite]
            iterations[moved] += 1
            if history is not None and moved.size:
                history.append(
                    (moved, new[finite], objective(new[finite], of_active[finite]).value)
                )
            length = np.einsum("li,lij,lj->l", new - old, curvature, new - old)
            if not (active := active[finite & (length > _SMALL_STEP)]).size:
                break

    # A short step may only mean that EM is slow, so convergence is judged on the likelihood.
    ends = maximize(objective.over(events), theta, bounds, 0, tolerance=STALLED_TOLERANCE)
    ends.converged[active], ends.iterations[:] = False, iterations
    return ends


def plain_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """EM with a safeguarded M-step, so that the objective never falls."""

    def m_step(
        q: Evaluate, theta: np.ndarray, of_members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        best = maximize(
            q,
            theta,
            objective.problem.space.bounds_of(of_members),
            _M_STEP_LIMIT,
            tolerance=_SMALL_STEP,
        )
        return best.theta, best.quadratic.scoring

    return _iterate(
        objective, start, events, m_step, objective.problem.space.bounds_of(events), steps, history
    )


def linearized_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """The paper's algorithm: undamped Newton steps solve the M-step, and there are no bounds."""

    def m_step(q: Evaluate, theta: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, active = theta.copy(), np.arange(len(theta))
        curvature = np.zeros((*theta.shape, theta.shape[1]))
        for _step in range(_M_STEP_LIMIT):
            quadratic = q(theta[active], active)
            step = _newton_step(quadratic)
            theta[active] += step
            curvature[active] = quadratic.scoring
            # Newton's method converges quadratically, so the next step would be about the square of
            # this one.
            length = np.einsum("li,lij,lj->l", step, quadratic.scoring, step)
            if not (active := active[length > np.sqrt(_SMALL_STEP)]).size:
                break
        return theta, curvature

    unbounded = np.full(start.shape[1], np.inf)
    return _iterate(objective, start, events, m_step, (-unbounded, unbounded), steps, history)


def _newton_step(quadratic: QuadraticModel) -> np.ndarray:
    """The undamped Newton step, which is NaN where the equations are singular."""
    solvable = is_usable(quadratic)
    matrices = np.where(solvable[:, None, None], quadratic.information, 0)
    solvable &= np.linalg.slogdet(matrices).sign != 0
    step = np.full_like(quadratic.gradient, np.nan)
    step[solvable] = np.linalg.solve(matrices[solvable], quadratic.gradient[solvable, :, None])[
        ..., 0
    ]
    return step


def accelerated_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Take Newton and scoring steps. A member that gets stuck takes one EM step, then resumes."""
    limits = objective.problem.space.bounds_of
    state = maximize(objective.over(events), start, limits(events), steps, history=history)
    # An unconverged member that accepted few of its steps is stuck; the others ran out of steps.
    stuck = np.flatnonzero(
        ~state.converged & is_usable(state.quadratic) & (state.iterations < min(steps, 200) / 2)
    )
    if stuck.size:
        further: History | None = None if history is None else []
        state.extend(stuck, plain_em(objective, state.theta[stuck], events[stuck], 1, further))
        of_stuck = events[stuck]
        resumed = maximize(
            objective.over(of_stuck), state.theta[stuck], limits(of_stuck), steps, history=further
        )
        state.extend(stuck, resumed)
        extend_history(history, further, stuck)
    return state


def extend_history(history: History | None, further: History | None, members: np.ndarray) -> None:
    """Append the history of a further maximisation that involved only some of the members."""
    if history is not None and further is not None:
        history += [(members[moved], theta, value) for moved, theta, value in further]
