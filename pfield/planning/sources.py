"""Check and draw the true parameters of simulated events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pfield.chain.stage import is_number
from pfield.errors import PfieldError, check_choice
from pfield.evaluate import UNCOMPILED
from pfield.model.declaration.parameters import Free, bounds, entry_names, fresh_prior
from pfield.model.model import Model, resolved
from pfield.model.resolution.settings import names_in_stages

# A prior is truncated to its bounds by rejection. Each round makes `_OVERSAMPLING` draws for every
# one that is needed, and after `_MAX_ROUNDS` rounds the attempt is given up.
_OVERSAMPLING, _MAX_ROUNDS = 20, 50


def assumed_values(declared: Model, adapted: Model, truth: Mapping[str, Any]) -> dict[str, float]:
    """The true values of the parameters that are declared free, but are fixed for a layout.

    `adapted` is the result of `for_layout`. It fixes a parameter that the layout cannot estimate,
    such as the source's height if the sensors have no heights.
    """
    fixed, values = resolved(adapted).fixed, {}
    for name, value in truth.items():
        if name in fixed and isinstance(declared.parameters.get(name), Free):
            if not is_number(value) or not np.isfinite(value):
                raise PfieldError(
                    f"these sensors cannot estimate {name}, so a fit assumes that it is "
                    f"{fixed[name]:g}. Leave it out, or give it one number in place of {value!r}."
                )
            values[name] = value
    return values


def check_truth(model: Model, truth: Mapping[str, Any]) -> None:
    """Check that `truth` gives each free parameter a number, a range [low, high] or "prior"."""
    for name in truth:
        if name not in model.free and _is_idle(model, name):
            raise PfieldError(
                f"{name} applies only if several rows share a label, such as their sensor, and "
                "these rows do not. Leave it out, or give a layout with repeated rows."
            )
        check_choice("free parameter in the truth:", name, model.free)
    for name, free in model.free.items():
        value: Any = truth.get(name)
        is_range = (
            isinstance(value, list | tuple) and len(value) == 2 and all(map(is_number, value))
        )
        if isinstance(value, str) and value == "prior":
            if free.prior is None and not np.isfinite(bounds(free)).all():
                raise PfieldError(
                    f"{name} has an unbounded flat prior, so its true values cannot be drawn. "
                    "Give it bounds, a prior, or a value."
                )
        elif (
            not (is_number(value) or is_range)
            or not np.isfinite(value).all()
            or np.any(np.diff(np.atleast_1d(value)) < 0)
        ):
            raise PfieldError(
                f'the truth of {name} must be a number, [low, high] or "prior", not {value!r}.'
            )


def _is_idle(model: Model, name: str) -> bool:
    """Whether `name` is a free parameter of a term with `if_repeated` that is switched off."""
    resolution = resolved(model)
    names = resolution.derived.inputs_of(names_in_stages(resolution.terms_if_repeated))
    return name in names and isinstance(resolution.declared.get(name), Free)


def draw_sources(
    model: Model,
    truth: Mapping[str, Any],
    count: int,
    rng: np.random.Generator,
    drawn: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """Draw `count` sets of true parameters as `truth` describes, shaped (event, parameter).

    `drawn` has the values of any parameters that have been drawn already.
    """
    columns = dict(drawn or {})
    for name in sorted(model.free.keys() - columns.keys()):
        value, free = truth[name], model.free[name]
        size = count * len(entry_names(name, free))
        if not isinstance(value, str):
            columns[name] = rng.uniform(np.min(value), np.max(value), size)
        elif free.prior is None:
            columns[name] = rng.uniform(*bounds(free), size)
        else:
            columns[name] = _from_prior(name, model, size, rng)
    return np.column_stack([columns[name].reshape(count, -1) for name in model.free])


def _from_prior(name: str, model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` values from a parameter's prior, rejecting those outside its bounds."""
    free, kept = model.free[name], np.empty(0)
    prior = change_dist_size(fresh_prior(free), _OVERSAMPLING * count)
    (lower, upper) = bounds(free)
    for _ in range(_MAX_ROUNDS):
        drawn = pm.draw(prior, random_seed=rng, mode=UNCOMPILED)
        kept = np.concatenate([kept, drawn[(drawn >= lower) & (drawn <= upper)]])
        if len(kept) >= count:
            return kept[:count]
    raise PfieldError(f"the prior of {name} has almost no weight within its bounds. Widen them.")
