"""True parameters for simulated events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pfield.chain.stage import is_number
from pfield.errors import PfieldError, check_choice
from pfield.evaluate import UNCOMPILED
from pfield.model.declaration.parameters import bounds, entry_names, fresh_prior
from pfield.model.model import Model

_MOST_ROUNDS = 50


def check_truth(model: Model, truth: Mapping[str, Any]) -> None:
    """Each free parameter needs a number, a range [low, high] to draw from, or "prior"."""
    for name in truth:
        check_choice("free parameter in the truth:", name, model.free)
    for name, free in model.free.items():
        given: Any = truth.get(name)
        is_range = (
            isinstance(given, list | tuple) and len(given) == 2 and all(map(is_number, given))
        )
        if isinstance(given, str) and given == "prior":
            if free.prior is None and not np.isfinite(bounds(free)).all():
                raise PfieldError(
                    f"{name} has a flat prior with no end, so sources cannot be drawn from it. "
                    "Give it bounds, a prior, or a value."
                )
        elif (
            not (is_number(given) or is_range)
            or not np.isfinite(given).all()
            or np.any(np.diff(np.atleast_1d(given)) < 0)
        ):
            raise PfieldError(
                f'the truth of {name} must be a number, [low, high] or "prior", not {given!r}.'
            )


def draw_sources(
    model: Model, truth: Mapping[str, Any], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw true parameters, shaped (event, parameter)."""
    columns = {}
    for name in sorted(model.free):
        given, free = truth[name], model.free[name]
        size = count * len(entry_names(name, free))
        if not isinstance(given, str):
            columns[name] = rng.uniform(np.min(given), np.max(given), size)
        elif free.prior is None:
            columns[name] = rng.uniform(*bounds(free), size)
        else:
            columns[name] = _from_prior(name, model, size, rng)
    return np.column_stack([columns[name].reshape(count, -1) for name in model.free])


def _from_prior(name: str, model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    free, kept = model.free[name], np.empty(0)
    prior = change_dist_size(fresh_prior(free), 20 * count)
    (lower, upper) = bounds(free)
    for _ in range(_MOST_ROUNDS):
        drawn = pm.draw(prior, random_seed=rng, mode=UNCOMPILED)
        kept = np.concatenate([kept, drawn[(drawn >= lower) & (drawn <= upper)]])
        if len(kept) >= count:
            return kept[:count]
    raise PfieldError(f"the prior of {name} has almost no weight within its bounds. Widen them.")
