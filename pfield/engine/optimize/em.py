"""Expectation-maximisation: plain, accelerated, and linearized as in the paper.

Q is the expected complete-data log-likelihood, which the E-step computes and the M-step maximises.
The missing datum is the latent reading (the field plus noise) where the noise is Gaussian with a
known level, and otherwise the quantizer's cell that the latent reading fell in. "The paper" is that
of Schmid, Alkhweldi and Valenti.
"""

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

# EM stops when its step's squared length is below this. The length is measured in the standard
# errors that the estimate would have if the missing data were known.
_SMALL_STEP = 1e-12
# The limit on Newton steps in one M-step, which seldom needs more than ten.
_M_STEP_LIMIT = 50

# An M-step takes the expected complete-data log-likelihood Q, the current parameter vectors, and
# the index of the event (data set) that each is fitted to. It returns the parameters that maximise
# Q, and the curvature of Q there.
MStep = Callable[[Evaluate, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def has_latent_mean_step(objective: Objective) -> bool:
    """Whether the M-step is a least-squares fit of the field to the expected latent readings.

    That needs additive Gaussian noise, and no free parameter in the noise, quantizer or channel.
    """
    pointwise = objective.problem.chains[0].pointwise
    return pointwise.stages.adds_normal_noise and pointwise.varying == ["field"]


def e_step(objective: Objective, theta: np.ndarray, events: np.ndarray) -> Surrogate:
    """The E-step at each parameter vector in `theta`: a function that gives Q reading by reading.

    Q is the expected complete-data log-likelihood. Up to a constant, it is a lower bound on the
    log-likelihood that is tight at `theta`.
    """
    chain = objective.problem.chains[0]
    pointwise, spans = chain.pointwise, chain.events.take(events)
    old_inputs, packed = chain.inputs.values(theta, spans), spans.packed()

    if has_latent_mean_step(objective):
        variance = np.broadcast_to(pointwise.scale(old_inputs, spans.rows) ** 2, spans.size)
        latent_mean = pointwise.latent_mean(old_inputs, spans.rows)

        def squared_error(values: np.ndarray, members: np.ndarray, _: Spans) -> RowDerivatives:
            rows = slice(None) if len(members) == len(events) else packed.take(members).rows
            return least_squares(latent_mean[rows], 1 / variance[rows], values)

        return squared_error

    def expected_over_cells(
        values: np.ndarray, members: np.ndarray, member_rows: Spans
    ) -> RowDerivatives:
        """Q as an average over the quantizer's cells, weighted by their posterior at `theta`."""
        old_values, parts = old_inputs[:, packed.take(members).rows], []
        for block in pointwise.blocks(member_rows.size):
            rows = member_rows.rows[block]
            cells = pointwise.cells(old_values[:, block], rows)
            before = pointwise.cell_terms(old_values[:, block], rows, cells, derivatives=False)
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
    """Alternate E-steps and M-steps from each start, until it stops moving or `steps` run out."""
    theta, iterations = start.copy(), np.zeros(len(start), int)
    active = np.arange(len(start))
    with far_from_optimum():
        for _ in range(steps):
            old, active_events = theta[active], events[active]
            new, curvature = m_step(
                objective.evaluator(active_events, e_step(objective, old, active_events)),
                old,
                active_events,
            )
            finite = np.isfinite(new).all(axis=1)
            moved = active[finite]
            theta[moved] = new[finite]
            iterations[moved] += 1
            if history is not None and moved.size:
                history.append(
                    (moved, new[finite], objective(new[finite], active_events[finite]).value)
                )
            squared_step = np.einsum("li,lij,lj->l", new - old, curvature, new - old)
            if not (active := active[finite & (squared_step > _SMALL_STEP)]).size:
                break

    # A short step may only mean that EM is slow. So convergence is judged from the derivatives of
    # the likelihood itself, by calling `maximize` with no steps.
    ends = maximize(objective.evaluator(events), theta, bounds, 0, tolerance=STALLED_TOLERANCE)
    ends.converged[active], ends.iterations[:] = False, iterations
    return ends


def plain_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """EM whose M-step is Levenberg-Marquardt within the bounds, so the objective never falls."""

    def m_step(
        q: Evaluate, theta: np.ndarray, member_events: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        best = maximize(
            q,
            theta,
            objective.problem.space.bounds_of(member_events),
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
            # Newton's method converges quadratically. So once a squared step is below the square
            # root of _SMALL_STEP, the next would be below _SMALL_STEP, and is not needed.
            squared_step = np.einsum("li,lij,lj->l", step, quadratic.scoring, step)
            if not (active := active[squared_step > np.sqrt(_SMALL_STEP)]).size:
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
    solution = np.linalg.solve(matrices[solvable], quadratic.gradient[solvable, :, None])
    step[solvable] = solution[..., 0]
    return step


def accelerated_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Run Levenberg-Marquardt. Any start that gets stuck takes one EM step, and then resumes."""
    bounds_of = objective.problem.space.bounds_of
    ends = maximize(objective.evaluator(events), start, bounds_of(events), steps, history=history)
    # A start that has not converged counts as stuck if most of its trial steps were rejected.
    # Otherwise it has only run out of steps.
    stuck = np.flatnonzero(
        ~ends.converged & is_usable(ends.quadratic) & (ends.iterations < min(steps, 200) / 2)
    )
    if stuck.size:
        stuck_history: History | None = None if history is None else []
        ends.extend(stuck, plain_em(objective, ends.theta[stuck], events[stuck], 1, stuck_history))
        stuck_events = events[stuck]
        resumed = maximize(
            objective.evaluator(stuck_events),
            ends.theta[stuck],
            bounds_of(stuck_events),
            steps,
            history=stuck_history,
        )
        ends.extend(stuck, resumed)
        extend_history(history, stuck_history, stuck)
    return ends


def extend_history(history: History | None, further: History | None, members: np.ndarray) -> None:
    """Append to `history` the steps in `further`, which continued only some of the maximisations.

    Maximisation k in `further` is maximisation `members[k]` in `history`.
    """
    if history is not None and further is not None:
        history += [(members[moved], theta, value) for moved, theta, value in further]
