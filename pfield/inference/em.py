"""Expectation-maximisation: plain, accelerated, and linearized as in the paper."""

from collections.abc import Callable

import numpy as np

from pfield.chain.noise import Gaussian
from pfield.inference.lanes import Derivatives, Local, Spans
from pfield.inference.newton import STALLED_TOLERANCE, Climb, History, climb, is_usable
from pfield.inference.objective import Evaluate, Objective, Surrogate, least_squares
from pfield.inference.readings import joined
from pfield.inference.step import propose

# EM stops at a step of 1e-6 of the errors that the complete data would have.
_SMALL_STEP = 1e-12
_M_STEP_LIMIT = 50

# (Q, parameters, events) to the parameters that maximise Q, and Q's curvature there.
MStep = Callable[[Evaluate, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def has_latent_mean_step(objective: Objective) -> bool:
    """Whether R can be the missing datum, which makes the M-step least squares on E[R | z]."""
    readings = objective.problem.chains[0].readings
    return isinstance(readings.stages.noise, Gaussian) and readings.varying == ["field"]


def e_step(objective: Objective, theta: np.ndarray, events: np.ndarray) -> Surrogate:
    """Q for each lane, which touches the log-likelihood at `theta` and lies below it elsewhere."""
    chain = objective.problem.chains[0]
    readings, spans = chain.readings, chain.events.take(events)
    anchor, packed = chain.inputs.values(theta, spans), spans.packed()

    if has_latent_mean_step(objective):
        variance = np.broadcast_to(
            readings.settings(anchor, spans.rows)["noise.sigma"] ** 2, spans.size
        )
        latent_mean = anchor[0] + variance * readings(anchor, spans.rows).slope[0]

        def squared_error(values: np.ndarray, lanes: np.ndarray, _: Spans) -> Derivatives:
            own = slice(None) if len(lanes) == len(events) else packed.take(lanes).rows
            return least_squares(latent_mean[own], 1 / variance[own], values)

        return squared_error

    def expected_over_cells(values: np.ndarray, lanes: np.ndarray, own: Spans) -> Derivatives:
        old, parts = anchor[:, packed.take(lanes).rows], []
        for block in readings.blocks(own.size):
            rows, before = own.rows[block], readings.settings(old[:, block], own.rows[block])
            cells, reading = readings.cells(before, rows), readings.reading[rows]
            weights = readings.sums.terms(before, reading, cells, derivatives=False).probabilities
            now = readings.sums.terms(readings.settings(values[:, block], rows), reading, cells)
            parts.append(now.expected(weights))
        result = joined(parts)
        result.value[~readings.are_valid(values)] = -np.inf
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
) -> Climb:
    theta, iterations = start.copy(), np.zeros(len(start), int)
    active = np.arange(len(start))
    with np.errstate(all="ignore"):
        for _ in range(steps):
            old, own = theta[active], events[active]
            new, curvature = m_step(objective.over(own, e_step(objective, old, own)), old, own)
            finite = np.isfinite(new).all(axis=1)
            moved = active[finite]
            theta[moved] = new[finite]
            iterations[moved] += 1
            if history is not None and moved.size:
                history.append((moved, new[finite], objective(new[finite], own[finite]).value))
            length = np.einsum("li,lij,lj->l", new - old, curvature, new - old)
            if not (active := active[finite & (length > _SMALL_STEP)]).size:
                break

    # A short EM step may only mean that EM is slow, so ask the likelihood itself.
    local, limits = objective(theta, events), (np.broadcast_to(b, theta.shape) for b in bounds)
    left = propose(theta, local, np.zeros_like(theta), np.ones(len(theta), bool), *limits).decrement
    converged = is_usable(local) & (left < STALLED_TOLERANCE)
    converged[active] = False
    return Climb(theta, local, converged, np.zeros(len(theta), bool), iterations)


def plain_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Climb:
    """EM with a safeguarded M-step, so that the objective never falls."""

    def m_step(q: Evaluate, theta: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = climb(
            q, theta, objective.problem.limits_of(own), _M_STEP_LIMIT, tolerance=_SMALL_STEP
        )
        return best.theta, best.local.scoring

    return _iterate(
        objective, start, events, m_step, objective.problem.limits_of(events), steps, history
    )


def linearized_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Climb:
    """The paper's algorithm: undamped Newton steps solve the M-step, and there are no bounds."""

    def m_step(q: Evaluate, theta: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, active = theta.copy(), np.arange(len(theta))
        curvature = np.zeros((*theta.shape, theta.shape[1]))
        for _step in range(_M_STEP_LIMIT):
            local = q(theta[active], active)
            step = _newton_step(local)
            theta[active] += step
            curvature[active] = local.scoring
            # Newton's next step would be about the square of this one.
            length = np.einsum("li,lij,lj->l", step, local.scoring, step)
            if not (active := active[length > np.sqrt(_SMALL_STEP)]).size:
                break
        return theta, curvature

    unbounded = np.full(start.shape[1], np.inf)
    return _iterate(objective, start, events, m_step, (-unbounded, unbounded), steps, history)


def _newton_step(local: Local) -> np.ndarray:
    """NaN where the equations are singular."""
    solvable = is_usable(local)
    matrices = np.where(solvable[:, None, None], local.information, 0)
    solvable &= np.linalg.slogdet(matrices).sign != 0
    step = np.full_like(local.gradient, np.nan)
    step[solvable] = np.linalg.solve(matrices[solvable], local.gradient[solvable, :, None])[..., 0]
    return step


def accelerated_em(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Climb:
    """Newton and scoring steps on the objective; where they fail, an EM step, and then again."""
    limits = objective.problem.limits_of
    state = climb(objective.over(events), start, limits(events), steps, history=history)
    # Lanes that took many steps were rising to the last; the others are stuck.
    stuck = np.flatnonzero(
        ~state.converged & is_usable(state.local) & (state.iterations < min(steps, 200) / 2)
    )
    if stuck.size:
        further: History | None = None if history is None else []
        state.extend(stuck, plain_em(objective, state.theta[stuck], events[stuck], 1, further))
        resumed = climb(
            objective.over(events[stuck]),
            state.theta[stuck],
            limits(events[stuck]),
            steps,
            history=further,
        )
        state.extend(stuck, resumed)
        relabel(history, further, stuck)
    return state


def relabel(history: History | None, further: History | None, lanes: np.ndarray) -> None:
    """Append the history of a climb that went on in only some lanes."""
    if history is not None and further is not None:
        history += [(lanes[moved], theta, value) for moved, theta, value in further]
