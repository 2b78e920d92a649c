"""Curves and scatter plots: iterates, profiles, posteriors, residuals and coverage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from pfield.diagnostics.profile import Profile, profile_of
from pfield.diagnostics.validation import Validation
from pfield.display import printable
from pfield.errors import check_choice
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.posterior.checks import scalar_draws
from pfield.report.plot import style

# The plot of residuals labels its three largest, if their absolute values exceed this.
_RARE_RESIDUAL = 3.0


def iterates(fit: Fit, names: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the parameters at each step of the search that reached the maximum.

    Parameters
    ----------
    fit : Fit
    names : str or sequence of str, optional
        Parameters, or ``"objective"``; by default every parameter. If their sizes differ more than
        twentyfold, each is drawn as its distance from the estimate, in standard errors.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.iterates(fit)
    """
    names = [names] if isinstance(names, str) else list(names or fit.estimates)
    for name in names:
        check_choice("column of the iterates:", name, fit.iterates.columns)
    ax, table = style.axes(ax), fit.iterates[names]
    label, sizes = names[0] if len(names) == 1 else "value", table.abs().max()
    if sizes.max() > 20 * sizes.min():
        errors = np.array([fit.standard_errors.get(name, 1.0) for name in names])
        known = np.isfinite(errors).all()
        table = (table - table.iloc[-1]) / (errors if known else np.where(sizes > 0, sizes, 1))
        label = f"distance from the estimate, {'in standard errors' if known else 'relative'}"
    for index, name in enumerate(names):
        colour = style.SERIES[index % len(style.SERIES)]
        ax.plot(
            table[name],
            color=colour,
            marker="." if len(table) < 60 else "",
            label=style.legend_label(name),
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(useOffset=False)
    ax.set(xlabel="iteration", ylabel=label, title="Iterates")
    if len(names) > 1:
        style.legend_below(ax, 6)
    return ax


def _shown_range(curve: Profile, depth: float) -> tuple[float, float]:
    """The parameter's range over which the profile log-likelihood is within `depth` of its peak.

    If the profile stays that high towards an infinite bound, the range is cut short on that side.
    """
    values, deficit = curve.curve.index.to_numpy(), curve.loglik - curve.curve["loglik"].to_numpy()
    inside = np.flatnonzero(deficit < depth)
    low, high = values[max(inside[0] - 1, 0)], values[min(inside[-1] + 1, len(values) - 1)]
    reach = 30 * np.fmax(
        np.fmin(curve.estimate - low, high - curve.estimate), np.diff(values).min()
    )
    lower, upper = (
        bound[curve._search.fixed[0]] for bound in curve._search.objective.problem.space.bounds
    )
    if np.isinf(lower) and inside[0] == 0:
        low = max(low, curve.estimate - min(reach, 10 * max(abs(curve.estimate), 1)))
    if np.isinf(upper) and inside[-1] == len(values) - 1:
        high = min(high, curve.estimate + min(reach, 10 * max(abs(curve.estimate), 1)))
    return low, high


def profile(curve: Profile, probability: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a profile likelihood and its interval.

    Parameters
    ----------
    curve : Profile
    probability : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.profile(pf.profile(fit, "xc"))
    """
    cutoffs = curve._cutoffs(probability)
    ax, depth = style.axes(ax), max(6.0, 1.5 * max(cutoffs))
    low, high = _shown_range(curve, depth)
    ax.plot(curve.curve["loglik"] - curve.loglik, color=style.PROFILE, label="profile")
    sides = [low, curve.estimate], [curve.estimate, high]
    ax.hlines(np.negative(cutoffs), *sides, style.MUTED, "dashed", linewidth=1)
    for number, piece in enumerate(curve.pieces(probability)):
        label = f"{100 * probability:g}% interval" if number == 0 else None
        ax.axvspan(
            *np.clip(piece, low, high), color=style.PROFILE, alpha=0.15, linewidth=0, label=label
        )
    ax.plot(curve.estimate, 0, "X", color=style.ESTIMATE, label="estimate", clip_on=False)
    ax.ticklabel_format(useOffset=False)
    ax.set(
        xlim=(low, high),
        ylim=(-depth, 0.08 * depth),
        xlabel=style.with_unit(curve.name, curve._search.objective.problem),
    )
    ax.set(ylabel="log-likelihood, from its maximum", title=f"Profile likelihood of {curve.name}")
    style.legend_below(ax)
    return ax


def comparison(
    fit: Fit, posterior: Any, name: str, truth: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the Wald curve and the profile likelihood of a parameter over its posterior.

    Parameters
    ----------
    fit : Fit
    posterior : xarray.DataTree or arviz.InferenceData
    name : str
    truth : float, optional
        The true value, to mark.
    ax : Axes, optional

    Returns
    -------
    Axes
        Each curve is scaled to unit area over the range shown.

    Examples
    --------
    >>> ax = pf.plot.comparison(fit, pf.sample(fit, seed=0), "xc")
    """
    fit, draws = subject_of(fit, None).fit, scalar_draws(posterior)
    check_choice("parameter", name, [known for known in fit.estimates if known in draws])
    ax, estimate, error = style.axes(ax), fit.estimates[name], fit.standard_errors[name]
    ends = [
        *np.quantile(draws[name], [0.005, 0.995]),
        estimate,
        estimate if truth is None else truth,
    ]
    low, high = min(ends) - 0.08 * np.ptp(ends), max(ends) + 0.08 * np.ptp(ends)
    look: dict[str, Any] = {"color": style.POSTERIOR, "alpha": 0.35, "label": "posterior"}
    ax.hist(draws[name].ravel(), 50, range=(low, high), density=True, **look)
    grid, curve = np.linspace(low, high, 600), profile_of(fit, name).curve["loglik"]
    # Interpolate the square root of the deviance, which is nearly linear on each side.
    root = np.interp(
        grid, curve.index, np.sqrt(np.minimum(curve.max() - curve, 1e6)), left=np.inf, right=np.inf
    )
    likelihood = np.exp(-(root**2) / width_of(fit).temperature([name]))
    shapes = {"profile likelihood": (likelihood, style.PROFILE, "solid")}
    if np.isfinite(error):
        shapes["Wald"] = np.exp(-0.5 * ((grid - estimate) / error) ** 2), style.ESTIMATE, "dashed"
    for label, (height, colour, dashes) in shapes.items():
        ax.plot(
            grid, height / np.trapezoid(height, grid), color=colour, linestyle=dashes, label=label
        )
    ax.plot(estimate, 0, "X", color=style.ESTIMATE, label="ML", clip_on=False, zorder=5)
    if truth is not None:
        ax.axvline(truth, color=style.TRUTH, linewidth=1, label="truth")
    ax.ticklabel_format(useOffset=False)
    ax.set(
        xlim=(low, high),
        ylim=(0, None),
        xlabel=style.with_unit(name, record_of(fit).problem),
        ylabel="density",
    )
    style.legend_below(ax, 3)
    return ax


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each reading's quantile residual against the fitted field, and name the largest.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.residuals(fit)
    """
    ax, fitted, residual = style.axes(ax), fit.fitted.to_numpy(), fit.residuals.to_numpy()
    ax.axhspan(-1.96, 1.96, color=style.MUTED, alpha=0.15, linewidth=0, label="95% should lie here")
    ax.axhline(0, color=style.MUTED, linewidth=1)
    ax.scatter(
        fitted, residual, style.sensor_size(len(fitted)) / 2, style.POSTERIOR, label="readings"
    )
    places = [
        (c.pointwise, row) for c in record_of(fit).problem.chains for row in range(c.events.size)
    ]
    for index in np.argsort(-np.abs(residual))[:3]:
        if abs(residual[index]) > _RARE_RESIDUAL:
            readings, row = places[index]
            to_left = fitted[index] > (fitted.min() + fitted.max()) / 2
            ax.annotate(
                printable(readings.describe_row(row)),
                (fitted[index], residual[index]),
                (-6 if to_left else 6, 0),
                textcoords="offset points",
                ha="right" if to_left else "left",
                va="center",
                fontsize="small",
                parse_math=False,
            )
    if np.abs(residual).max() > 12:  # compress the outliers, so that the others stay readable
        ax.set_yscale("symlog", linthresh=4, linscale=2)
        ticks = np.array([0, 2, 4, 10, 30, 100, 1000])
        ticks = np.unique([-ticks, ticks])
        ticks = ticks[(ticks >= min(residual.min(), -4)) & (ticks <= max(residual.max(), 4))]
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    # Use a log scale if the fitted values span decades.
    if fitted.min() > 0 and fitted.max() > 50 * np.quantile(fitted, 0.25):
        ax.set_xscale("log")
    ax.set_xlabel(f"fitted {style.field_name(record_of(fit).problem)}")
    ax.set(ylabel="quantile residual", title="Residuals")
    style.legend_below(ax)
    return ax


def reliability(validation: Validation, ax: Axes | None = None) -> Axes:
    """Draw how often the confidence regions held the true position, against their nominal level.

    Parameters
    ----------
    validation : Validation
    ax : Axes, optional

    Returns
    -------
    Axes
        A curve below the band means regions that are too small.

    Examples
    --------
    >>> rng, bell = np.random.default_rng(0), pf.load_model("bell")
    >>> x, y = rng.uniform(0, 8, (2, 120))
    >>> data = pf.simulate(bell, {"x": x, "y": y, "event": np.arange(120) // 40}, seed=rng)
    >>> ax = pf.plot.reliability(pf.validate(bell, data, {"event": [0, 1, 2], "xc": 4, "yc": 4}))
    """
    ax, count, levels = style.axes(ax), len(validation.events), np.linspace(0, 1, 201)
    low, high = (binom.ppf(tail, count, levels) / count for tail in (0.025, 0.975))
    label = f"95% range by chance, with {count} events"
    ax.fill_between(levels, low, high, color=style.MUTED, alpha=0.2, linewidth=0, label=label)
    ax.plot([0, 1], [0, 1], color=style.MUTED, linewidth=1)
    ax.plot(
        validation.reliability,
        color=style.ESTIMATE,
        marker=".",
        label="these events",
        clip_on=False,
    )
    ax.set(xlabel="probability of the region", ylabel="share that held the truth")
    ax.set(xlim=(0, 1), ylim=(0, 1), title="Reliability of the regions")
    style.legend_below(ax)
    return ax
