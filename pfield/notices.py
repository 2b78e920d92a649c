"""The warnings that are attached to a result, with the wording of each."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfield.errors import listed

# The warning that a model has one source too many has the same code as `not_identifiable`. This
# phrase in its message tells the two apart.
_SURPLUS_PHRASE = "is surplus"


@dataclass(frozen=True)
class Notice:
    """A warning that is attached to a result, such as a fit.

    Attributes
    ----------
    code : str
        The kind of warning, such as ``"at_bound"``.
    message : str
        What happened and what would help.
    parameters : tuple of str
        The parameters that it concerns.

    Examples
    --------
    >>> low = model.replace(parameters={"peak": pf.Free(0, 7)})
    >>> pf.fit(low, readings).warnings[0].code
    'at_bound'
    """

    code: str
    message: str
    parameters: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Notice":
        return cls(record["code"], record["message"], tuple(record["parameters"]))

    def to_dict(self) -> dict[str, object]:
        return {"code": self.code, "message": self.message, "parameters": list(self.parameters)}


def names_where(names: Sequence[str], mask: np.ndarray) -> tuple[str, ...]:
    """The entries of `names` for which the boolean array `mask` is true."""
    return tuple(name for name, chosen in zip(names, mask, strict=True) if chosen)


def codes(warnings: Sequence[Notice]) -> str:
    """The warnings' codes as one string, separated by spaces."""
    return " ".join(warning.code for warning in warnings)


def not_converged(names: tuple[str, ...]) -> Notice:
    message = (
        f"the search stopped short of a maximum in {listed(names)}, so there are no error bars. "
        "Try the default search or another start. If a parameter grows without limit, bound it."
    )
    return Notice("not_converged", message, names)


def at_bound(values: dict[str, float]) -> Notice:
    where = listed(f"{name} = {value:.10g}" for name, value in values.items())
    message = (
        f"the estimate is at a bound or past it: {where}. Such a parameter has no error bar, and "
        "the other standard errors treat its value as known. Widen the bound unless it is a "
        "physical limit."
    )
    return Notice("at_bound", message, tuple(values))


def search_incomplete() -> Notice:
    message = (
        "the likelihood has many maxima, and the search ended before enough of its starts had "
        "reached the best one. A higher maximum may exist. Narrow the bounds, give a start, or "
        "check that another seed or starts=2000 gives the same estimate."
    )
    return Notice("search_incomplete", message)


def higher_maximum(estimates: dict[str, float], gain: float) -> Notice:
    """The warning that a maximum at `estimates` is higher than the fit's, by `gain`."""
    where = ", ".join(f"{name} = {value:.6g}" for name, value in estimates.items())
    message = (
        f"the search had missed the highest maximum. There is one at {where}, higher by "
        f"{gain:.2f}. Fit again with these values as `start`."
    )
    return Notice("search_incomplete", message, tuple(estimates))


def not_smooth(names: tuple[str, ...]) -> Notice:
    message = (
        f"the field is not smooth in {listed(names)}: it has a sharp edge, so a standard error "
        "cannot be computed from its derivatives. Use `sample`, or `profile` for a rough "
        "interval. Or soften the edge with tanh."
    )
    return Notice("not_smooth", message, names)


def prior_only(names: tuple[str, ...]) -> Notice:
    message = (
        f"the readings depend on {listed(names)} through the prior alone, so maximum likelihood "
        "has no estimate. Use `sample`, which takes the prior into account."
    )
    return Notice("not_identifiable", message, names)


def ignored_columns(names: Sequence[str]) -> Notice:
    message = (
        f"the table has a column {listed(names)}, but the model has a parameter of that name, so "
        "the column is not read. To read it, remove the parameter. Otherwise rename the column."
    )
    return Notice("ignored_column", message, tuple(names))


def unfilled_data(names: Sequence[str]) -> Notice:
    message = (
        f"the table has no column {listed(names)}, so the model's own pm.Data is used for every "
        "row. Add the column unless those values are meant."
    )
    return Notice("unfilled_data", message)


def distant_sensor(rows: Sequence[str], ratio: float) -> Notice:
    """The warning that the sensors in `rows` lie far from the middle of the network.

    They are up to `ratio` times as far from it as the other sensors.
    """
    message = (
        f"{listed(rows, 5)} lies {ratio:.0f} times as far from the middle of the network as the "
        "other sensors. Check its position: a device with no GPS fix often reports 0, 0."
    )
    return Notice("distant_sensor", message)


def not_identifiable(names: tuple[str, ...]) -> Notice:
    message = (
        f"the readings do not determine {listed(names)}: very different values fit equally well, "
        "so there is no error bar. Hold a parameter fixed or add sensors; `identify` gives the "
        "cause."
    )
    return Notice("not_identifiable", message, names)


def surplus_source(source: tuple[str, ...], undetermined: tuple[str, ...]) -> Notice:
    """The warning that one source is not needed. `source` holds the names of its parameters."""
    message = (
        f"the source of {listed(source)} {_SURPLUS_PHRASE}: the readings fit about as well "
        f"without it, so {listed(undetermined)} have no error bars. Fit one source fewer."
    )
    return Notice("not_identifiable", message, undetermined)


def is_surplus(notice: Notice) -> bool:
    """Whether this is the warning that the model has one source too many."""
    return notice.code == "not_identifiable" and _SURPLUS_PHRASE in notice.message


def rival_mode(
    values: dict[str, str], deficit: float, count: int, names: tuple[str, ...]
) -> Notice:
    """The warning that `count` other maxima fit nearly as well as the best one.

    `values` describes the best of them, which is lower by `deficit` in log-likelihood. `names` are
    the parameters in which they differ from the estimate.
    """
    where = ", ".join(f"{name} = {text}" for name, text in values.items())
    more = f" There are {count - 1} more; see `modes`." if count > 1 else ""
    message = (
        f"another maximum, at {where}, fits nearly as well (lower by {deficit:.2f} in "
        "log-likelihood). The error bars describe only the best maximum; `sample` takes all of "
        f"them into account.{more}"
    )
    return Notice("rival_mode", message, names)


def missing_readings(count: int, total: int, first: str) -> Notice:
    """The warning that `count` of `total` rows were left out. `first` locates the first one."""
    which = first if count == 1 else f"the first is {first}"
    return Notice(
        "missing_readings", f"left out {count} of {total} rows with no reading ({which})."
    )


def suspect_reading(worst: Sequence[str], count: int) -> Notice:
    """The warning about `count` outliers, of which `worst` describes the most extreme."""
    more = [f"{count - len(worst)} more"] if count > len(worst) else []
    message = (
        f"the model is very unlikely to give the reading {listed([*worst, *more])}. Check the "
        "sensor. If the value is a code for no reading, list it under `missing`."
    )
    return Notice("suspect_reading", message)


def poor_fit(faults: Sequence[str], size: float, second_source: str | None) -> Notice:
    """The warning that the residuals do not look as the model predicts.

    Each of `faults` completes the sentence "the residuals ...", and `size` is their root mean
    square. `second_source` is the position at which another source would explain them, if any.
    """
    remedy = "Change the model, or ask for sandwich errors."
    if second_source is not None:
        remedy = f"A second source would fit, near {second_source}: try `with_sources(2)`."
    message = (
        f"the residuals {listed(faults)} (their root mean square is {size:.2g}; 1 is expected). "
        "The field or the noise is wrong for these readings, so the error bars may be too small. "
    )
    return Notice("poor_fit", message + remedy)


def correlated_errors(
    kinds: Sequence[str],
    columns: Sequence[str],
    taken: Sequence[str],
    by: str | None = None,
    *,
    has_effects: bool = False,
) -> Notice:
    """The warning about correlated residuals, with the lines to add to the model file.

    `kinds` are the correlations that were found, such as "space". `columns` are the table's
    columns, and are empty for a user's own PyMC model, which has no model file. `taken` are the
    names that a new parameter must avoid. `by` is a column whose labels explain the correlation.
    A model with random effects (`has_effects`) cannot also have a Gaussian process in space or
    time, so none is suggested for it.
    """
    phrases = {
        "space": "in space",
        "time": "in time",
        "sensor": "within a sensor",
        "time by sensor": "in time within a sensor",
    }
    message = (
        f"the residuals are correlated {listed(phrases[kind] for kind in kinds)}, so the readings "
        "hold less information than the model assumes, and the error bars are too small. "
    )
    # For each kind of correlation that a Gaussian process can model, the table's columns in which
    # that process measures distance.
    time = ["time" if "time" in columns else "t"]
    process_columns = {
        "space": [axis for axis in "xy" if axis in columns],
        "time": time,
        "time by sensor": time,
    }
    if by is not None:
        message += f"A shared offset for each label of the column {by!r} explains the correlation. "
        kinds = ["group"]
    elif has_effects:
        kinds = [kind for kind in kinds if kind not in process_columns]
    lines = []
    for kind in kinds:
        over = process_columns.get(kind)
        if columns and over != []:
            lines += _correlation_lines(kind, over, by, taken)
    if not lines:
        return Notice(
            "correlated_errors",
            f"{message}Add a latent effect to the field to model the correlation.",
        )
    advice = "Add these lines to the model file, or the same as pf.Correlation:"
    return Notice("correlated_errors", "\n".join([message + advice, *lines]))


def _correlation_lines(
    kind: str, over: Sequence[str] | None, by: str | None, taken: Sequence[str]
) -> list[str]:
    """The lines of a model file that declare one correlation and its new parameters.

    It is a Gaussian process over the columns `over`, or a group effect if `over` is None.
    """
    if over is None:
        lines, settings = ["[[correlation]]", 'kind = "group"'], ["sigma"]
    else:
        lines = ["[[correlation]]", 'kind = "exponential"', f"over = {json.dumps(over)}"]
        settings = ["sigma", "length"]
    if by is not None or "sensor" in kind:
        lines.append(f"by = {json.dumps(by or 'sensor', ensure_ascii=False)}")
    suffix = "drift" if kind == "time by sensor" else kind
    parameters = {setting: _unused(f"{setting}_{suffix}", taken) for setting in settings}
    lines += [f'{setting} = "{name}"' for setting, name in parameters.items()]
    for name in parameters.values():
        lines += [f"[parameters.{name}]", "lower = 0"]
    return lines


def _unused(name: str, taken: Sequence[str]) -> str:
    """The name, with underscores added until it is not among those taken."""
    while name in taken:
        name += "_"
    return name


def repeated_rows(sensors: int) -> Notice:
    message = (
        f"the rows come from only {sensors} sensors, too few to test whether each has a steady "
        "error of its own. The error bars assume that there is none. If there is, add these lines "
        "to the model file, with the standard deviation of that error as sigma:\n"
        '[[correlation]]\nkind = "group"\nby = "sensor"\nsigma = 1'
    )
    return Notice("repeated_rows", message)


def assumed_value(values: dict[str, float]) -> Notice:
    taken = listed(f"{name} = {value:g}" for name, value in values.items())
    message = (
        "there are too few sensors to estimate the size of the error that a sensor's rows share, "
        f"so the error bars assume {taken}. If you know the value for your site, fix the parameter "
        "at it. Otherwise calibrate the model."
    )
    return Notice("assumed_value", message, tuple(values))


def errors_independent(who: str) -> Notice:
    """The warning that a method, such as "the design", ignores the model's correlated errors."""
    message = (
        f"{who} takes the readings as independent, and leaves out the errors that the model says "
        "they share. The real errors will be larger."
    )
    return Notice("errors_independent", message)


def unsettled_approximation() -> Notice:
    message = (
        "expectation propagation did not converge, so the likelihood and the error bars are only "
        "approximate. This happens when a reading could be either an outlier or the result of a "
        "large shared error. Check the result by sampling `model.to_pymc(data)`."
    )
    return Notice("approximation_unsettled", message)


def unknown_sensors(names: Sequence[object]) -> Notice:
    message = (
        f"the calibration does not know the sensors {listed(names, 5)}. They are treated as "
        "average sensors, and the variance between sensors is added to their noise. Check the "
        "spelling of the names."
    )
    return Notice("unknown_sensors", message)


# These warnings are listed first, in this order, because they often cause the others.
_LIKELY_CAUSES = [
    "distant_sensor",
    "unfilled_data",
    "ignored_column",
    "unused_column",
    "impossible_value",
    "unknown_qualifier",
    "assumed_limit",
    "other_unit",
    "degrees_as_xy",
    "coordinates_disagree",
    "empty_level",
    "search_incomplete",
    "readings_at_floor",
]


def likeliest_first(warnings: Sequence[Notice]) -> list[Notice]:
    """The warnings, sorted so that those that often cause the others come first."""
    rank = {code: position for position, code in enumerate(_LIKELY_CAUSES)}
    return sorted(warnings, key=lambda notice: rank.get(notice.code, len(rank)))
