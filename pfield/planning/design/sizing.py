"""`size_network` and `trade_bits`: how many sensors to use, and how many bits for each."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd

from pfield.chain.stage import is_number
from pfield.errors import PfieldError, as_seed, check_choice, check_count
from pfield.model.model import Model, resolved
from pfield.notices import errors_independent
from pfield.planning.design.goal import goal_of
from pfield.planning.design.placement import (
    MAX_COUNT,
    Placement,
    SiteOptions,
    best_layout,
    simulated_placement,
)
from pfield.planning.design.thresholds import ThresholdSearch, best_quantizer, with_quantizer
from pfield.planning.design.trial import run_trials
from pfield.progress import progress_bar

# The first guess at the number of sensors is extrapolated from the error of a grid of
# `_PILOT_COUNT` sensors. It is at most `_MAX_PILOT_FACTOR` times that number.
_PILOT_COUNT, _MAX_PILOT_FACTOR = 25, 8
# The first guess for a designed layout is this fraction of the guess for a grid.
_DESIGNED_SAVING = 0.85


@progress_bar("Sizing")
def size_network(
    model: Model,
    error: float,
    region: Any = None,
    seed: int | np.random.Generator | None = 0,
    *,
    at: Mapping[str, Any] | None = None,
    layout: Literal["designed", "grid"] = "designed",
    trials: int = 2000,
) -> Placement:
    """Find the smallest network whose bound and simulated error both reach a target.

    Parameters
    ----------
    model : Model
    error : float
        The root mean squared location error to reach.
    region, seed, at, trials
        As for `place_sensors`.
    layout : {"designed", "grid"}
        Whether each network is placed as by `place_sensors`, or on a regular grid.

    Returns
    -------
    Placement
        The network. With one sensor fewer, the same search would miss the target.

    Examples
    --------
    >>> at = {"peak": 8, "xc": 4, "yc": 4}
    >>> design = pf.size_network(model, 0.3, [[0, 8], [0, 8]], at=at, layout="grid", trials=50)
    """
    if not is_number(error) or not 0 < error < np.inf:
        raise PfieldError(f"error must be a positive distance, not {error!r}.")
    check_choice("layout", layout, ["designed", "grid"])
    check_count("trials", trials, 10, 10**6)
    site_options, seed = SiteOptions.of(model, region), as_seed(seed)
    goal = goal_of(model, at, "location", site_options.region, site_options.usable())

    @cache
    def try_network(count: int, designed: bool) -> tuple[float, pd.DataFrame]:
        """Lay out `count` sensors, and return (their squared error / the target's, the layout).

        The error is the larger of the bound and the simulated mean squared error.
        """
        added = (
            best_layout(goal, site_options, count, seed)
            if designed
            else site_options.regular(count)
        )
        row = simulated_placement(goal, site_options, added, seed, trials, alone=True).table.iloc[0]
        return max(row["bound"], row["simulated"]) / error**2, added

    # The mean squared error is roughly proportional to 1 / count, so each trial predicts the count
    # to try next.
    designed = layout == "designed"
    pilot_ratio = min(try_network(_PILOT_COUNT, False)[0], _MAX_PILOT_FACTOR)
    guess = np.ceil(_PILOT_COUNT * pilot_ratio * (_DESIGNED_SAVING if designed else 1))
    # The answer is above `too_few` and at most `enough`. Fewer sensors than parameters are too few.
    too_few, enough = len(goal.weights) - 1, MAX_COUNT + 1
    count = int(np.clip(guess, too_few + 1, MAX_COUNT))
    while enough > too_few + 1:
        error_ratio = try_network(count, designed)[0]
        too_few, enough = (count, enough) if error_ratio > 1 else (too_few, count)
        if too_few == MAX_COUNT:
            reached = error * error_ratio**0.5
            raise PfieldError(
                f"{MAX_COUNT:,} sensors give an error of {reached:.3g}, not {error:g}. "
                "Some sources may be too weak or too far away to locate. Narrow their range "
                "with `at`."
            )
        # The next count is at least half of this one. Until some count has reached the target, it
        # is also at most double. If it is not between `too_few` and `enough`, bisect instead.
        guess = np.ceil(count * np.clip(error_ratio, 0.5, 2 if enough > MAX_COUNT else np.inf))
        guess = guess if too_few < guess <= enough else (too_few + enough) // 2
        count = int(np.clip(guess, too_few + 1, min(enough - 1, MAX_COUNT)))
    return simulated_placement(goal, site_options, try_network(enough, designed)[1], seed, trials)


@progress_bar("Sizing")
def trade_bits(
    model: Model,
    total: int,
    region: Any = None,
    seed: int | np.random.Generator | None = 0,
    *,
    bits: Sequence[int] = (1, 2, 3, 4),
    at: Mapping[str, Any] | None = None,
    trials: int = 2000,
) -> pd.DataFrame:
    """Compare many coarse sensors with a few fine ones, for one total of bits.

    Each network is a grid with designed thresholds. Under AWGN, the values that a sensor transmits
    span the same range as in the given model.

    Parameters
    ----------
    model : Model
    total : int
        The bits that all sensors together send for one event.
    region, seed, at, trials
        As for `place_sensors`.
    bits : sequence of int
        The numbers of bits per sensor that are compared.

    Returns
    -------
    DataFrame
        Indexed by bits: ``sensors``, the mean ``bound``, the ``simulated`` mean squared location
        error with its ``mc_error``, the share of ``ambiguous`` fits, and the designed ``model``.

    Examples
    --------
    >>> table = pf.trade_bits(pf.load_model("bell"), 24, bits=(2, 3), trials=20)
    >>> len(table)
    2
    """
    check_count("trials", trials, 10, 10**6)
    for sensor_bits in bits:
        check_count("bits", sensor_bits, 1, 6)
    check_count("total", total, max(bits, default=1), 10_000)
    site_options, seed = SiteOptions.of(model, region), as_seed(seed)
    goal = goal_of(model, at, "location", site_options.region, site_options.usable())
    if resolved(goal.declared).has_shared_errors:
        logging.getLogger("pfield").warning("%s", errors_independent("the comparison"))
    sources, rows = goal.sources(trials, np.random.default_rng([seed, 1])), {}
    for sensor_bits in bits:
        sensors = site_options.regular(total // sensor_bits)
        search = ThresholdSearch(goal, sensors, np.random.default_rng([seed, 0]))
        quantizer = best_quantizer(search, 2**sensor_bits, "points")[0]
        designed = with_quantizer(goal.model, quantizer)
        row = run_trials(
            replace(goal, model=designed), {"": (designed, sensors)}, len(sensors), sources, seed
        ).iloc[0]
        rows[sensor_bits] = {
            "sensors": len(sensors),
            **row[["bound", "simulated", "mc_error", "ambiguous"]],
            "model": with_quantizer(goal.declared, quantizer),
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="bits"))
