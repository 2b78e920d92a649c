"""Checks of how accurately the effects were integrated out. A fit runs them once, at the end."""

from collections.abc import Iterator

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects import laplace, quadrature
from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, find_modes, probes
from pfield.engine.likelihood.effects.precision import inverse_roots
from pfield.engine.matrices import unit_diagonal
from pfield.notices import Notice

# A warning is given if a finer quadrature rule would move the estimate by more standard errors than
# this.
MOST_SHIFT = 0.25
# A warning is given if the error of Laplace's approximation to the log-likelihood, divided by the
# square root of the number of groups, exceeds this. That ratio is roughly the bias of an effect's
# estimated standard deviation, in standard errors.
MOST_LAPLACE_ERROR = 0.25
# A warning is given if the effects have a second mode that the integral misses, and that has more
# than this fraction of the main mode's probability.
_MOST_ELSEWHERE = 0.1
# A mode within this many posterior standard deviations of the main one is covered by the rule.
_COVERED = 5
# The search for other modes uses at most this many starting points.
_OTHER_STARTS = 8
# Laplace's approximation is checked with this many pairs of importance draws for each label.
_CHECK_DRAWS = 64


def shifts(usual: QuadraticModel, finer: QuadraticModel) -> np.ndarray:
    """For each event, about how far a finer rule would move the estimate, in standard errors.

    `usual` and `finer` are the log-likelihood's derivatives under the two quadrature rules. The
    result is the length of the Newton step that the difference of their gradients would cause.
    """
    scaled, root = unit_diagonal(np.nan_to_num(usual.scoring))
    change = np.nan_to_num(finer.gradient - usual.gradient) / root
    step = np.linalg.solve(scaled + 1e-6 * np.eye(root.shape[1]), change[..., None])[..., 0]
    return np.sqrt(np.abs((change * step).sum(axis=1)))


def has_other_modes(
    conditional: Conditional, modes: Modes, *, only_if_missed: bool = False
) -> np.ndarray:
    """For each independent block of effects, whether it has an important second mode.

    The search for the mode is repeated from several starting points. With `only_if_missed`, a mode
    does not count if the quadrature rule covers it.
    """
    layout, has_others = conditional.layout, np.zeros(len(modes.log_joint), bool)
    log_mass = laplace.loglik(modes)
    for start in _other_starts(conditional, modes):
        other = find_modes(conditional, start, 1e-4)
        gap = other.scores - modes.scores
        # Measure the distance in standard deviations of whichever mode is the narrower.
        by_cell = np.fmax(
            *(
                np.einsum("ci,cij,cj->c", gap[layout.slots], m.cells.scoring, gap[layout.slots])
                for m in (modes, other)
            )
        )
        squared_distance = np.bincount(layout.block_of_cell, by_cell) + layout.by_block(gap**2)
        is_important = laplace.loglik(other) > log_mass + np.log(_MOST_ELSEWHERE)
        is_rival = (squared_distance > _COVERED**2) & other.is_converged & is_important
        if only_if_missed and is_rival.any():
            is_rival &= np.abs(_missed_share(conditional, modes, other)) > _MOST_ELSEWHERE
        has_others |= is_rival
    return has_others


def _other_starts(conditional: Conditional, modes: Modes) -> Iterator[np.ndarray]:
    """Yield z-scores from which the search may reach another mode."""
    layout = conditional.layout
    main = layout.grouping.factors[0]
    for point in probes(len(main))[1 : 1 + _OTHER_STARTS]:
        start = modes.scores.copy()
        start[layout.slots[:, main]] = point
        yield start
    # A log-likelihood that is convex at the mode treats the readings as outliers. If its tail is a
    # power law, its slope divided by its curvature is the distance to the effect that fits them.
    curvature = -modes.cells.information[:, 0, 0]
    if layout.grouping.effect_count == 1 and (curvature > 0).any():
        yield modes.scores + np.where(curvature > 0, modes.cells.gradient[:, 0] / curvature, 0)


def _missed_share(conditional: Conditional, modes: Modes, other: Modes) -> np.ndarray:
    """How much the quadrature rule misses around the `other` modes, relative to its whole integral.

    The region that is nearer to those than to `modes` is integrated by a rule centred on each.
    """
    slots, log_masses = conditional.layout.slots, []
    usual, moved = (quadrature.integrate(conditional, centre) for centre in (modes, other))
    for nodes in (usual, moved):
        to_main, to_other = (
            np.linalg.norm(nodes.scores - centre.scores[slots[nodes.cell]], axis=1)
            for centre in (modes, other)
        )
        share = np.bincount(nodes.cell, nodes.weight * (to_other < to_main), len(slots))
        log_masses.append(np.log(share) + nodes.loglik - usual.loglik)
    return np.exp(log_masses[1]) - np.exp(log_masses[0])


def laplace_errors(conditional: Conditional, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the error of Laplace's approximation in each member's log-likelihood.

    Each label's integral is recomputed by importance sampling, with the other labels held at their
    mode. Returns the sum of those errors over the labels, and the number of labels.
    """
    layout, rng = conditional.layout, np.random.default_rng(0)
    centre, all_cells = modes.scores[layout.slots], np.arange(len(layout.cells))
    errors, counts = np.zeros((2, len(conditional.theta)))
    for effects, labels in zip(layout.grouping.factors, layout.labels, strict=True):
        count, first = labels.max() + 1, np.unique(labels, return_index=True)[1]
        information = sums(labels, modes.cells.information[:, effects][:, :, effects], count)
        roots, _ = inverse_roots(information + np.eye(len(effects)))
        mean = centre[first][:, effects]
        # The sum of the importance weights, whose mean would be 1 if the approximation were exact.
        ratios = np.zeros(count)
        # Use antithetic pairs of draws, which cancels the largest term of the Monte Carlo error.
        for normal in rng.standard_normal((_CHECK_DRAWS, count, len(effects))):
            for offset in np.einsum("gij,gj->gi", roots, normal) * [[[1]], [[-1]]]:
                scores = centre.copy()
                scores[:, effects] += offset[labels]
                gain = np.bincount(
                    labels, conditional.loglik(all_cells, scores) - modes.cells.value
                )
                ratios += np.exp(
                    gain + (normal**2 + mean**2 - (mean + offset) ** 2).sum(axis=1) / 2
                )
        errors += np.bincount(
            layout.member[first], np.log(ratios / (2 * _CHECK_DRAWS)), len(errors)
        )
        counts += np.bincount(layout.member[first], minlength=len(errors))
    return errors, counts


def doubtful_integral(reason: str) -> Notice:
    message = (
        f"the random effects are integrated out only roughly, because {reason}. The estimates and "
        "their errors may be off. Check them by sampling `model.to_pymc(data)` with PyMC."
    )
    return Notice("approximation_doubtful", message)


def divided_field() -> Notice:
    message = (
        "the field at one row depends on rows with other labels, but it was computed for one label "
        "at a time, because a random effect enters it. Unless each label is meant to start afresh, "
        "the estimates are wrong. Declare the effect as Free(per=...), or as a group Correlation."
    )
    return Notice("approximation_doubtful", message)
