"""Cheap approximations of an objective, which a search explores before the exact one.

For a black box (a field that can only be differentiated numerically), the approximation has less
accurate derivatives. For a very large event (data set), it uses a sample of the rows.
`shared_starts.py` has the approximation for shared errors.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfield.engine.compiler.differenced_inputs import DifferencedInputs
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import BoundChain, Problem

# The first sample of a large event's rows has _FIRST_SAMPLE rows, or _ROWS_PER_PARAMETER for each
# parameter if that is more.
_FIRST_SAMPLE, _ROWS_PER_PARAMETER = 4096, 100
# The first sample can be this small if the field has no source to locate, and the search only
# supplies starts for a later fit with shared (correlated) errors.
_SMALL_FIRST_SAMPLE = 400
# Each sample is _SAMPLE_GROWTH times the size of the last, up to _LARGEST_SHARE of all the rows.
_SAMPLE_GROWTH, _LARGEST_SHARE = 4, 0.25
# This many of the highest readings and of the lowest are in every sample, because a narrow source
# reaches only a few sensors.
_EXTREME_ROWS = 64


def has_black_box(problem: Problem) -> bool:
    return any(isinstance(chain.inputs, DifferencedInputs) for chain in problem.chains)


def with_forward_differences(objective: Objective) -> Objective:
    """The objective without shared errors, and with cheap forward differences for a black box."""
    approximate = objective.as_independent()
    approximate.problem.chains = [
        _with_forward_differences(chain) for chain in approximate.problem.chains
    ]
    return approximate


def _with_forward_differences(chain: BoundChain) -> BoundChain:
    if not isinstance(chain.inputs, DifferencedInputs):
        return chain
    inputs = replace(chain.inputs, is_exact=False)
    rows = replace(chain.independent, inputs=inputs)
    return replace(chain, inputs=inputs, independent=rows, likelihood=rows)


def row_samples(objective: Objective, seed: int, *, start_small: bool) -> Iterator[Objective]:
    """Yield ever larger samples of one large event's rows, as objectives without shared errors.

    Nothing is yielded for a small event, for several events, or for a model that needs all its
    rows.
    """
    problem = objective.problem
    sensors, pointwise = problem.sensors, problem.chains[0].pointwise
    # A PyMC model or a black box may compute across its rows, and so needs all of them.
    if sensors is None or problem.adapter.holds_data or has_black_box(problem):
        return
    size = _SMALL_FIRST_SAMPLE if start_small else _FIRST_SAMPLE
    size, count = max(size, _ROWS_PER_PARAMETER * len(problem.names)), len(sensors)
    while problem.event_count == 1 and size <= _LARGEST_SHARE * count:
        rng = np.random.default_rng([seed, size])
        order = np.argpartition(pointwise.rough_latent, [_EXTREME_ROWS, -_EXTREME_ROWS])
        extremes = np.r_[order[:_EXTREME_ROWS], order[-_EXTREME_ROWS:]]
        rows = np.union1d(extremes, rng.choice(count, size, replace=False))
        sample = copy.copy(objective)
        sample.problem = Problem(problem.model, sensors.take(rows)).as_independent()
        sample.problem.space = problem.space  # keep the bounds that all the sensors set
        yield sample
        size *= _SAMPLE_GROWTH
