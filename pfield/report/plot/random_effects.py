"""The picture of a fit's random effects."""

import numpy as np
from matplotlib.axes import Axes

from pfield.display import printable
from pfield.engine.problem.effect_values import EffectValues
from pfield.errors import PfieldError, check_choice
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.report.plot import style

# If an effect has more groups than this, there is no room to write their names on the axis.
_MOST_NAMED = 40


def effects(
    fit: Fit, name: str | None = None, probability: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw each group's estimate of a random effect with its interval, sorted by the estimate.

    Parameters
    ----------
    fit : Fit
    name : str, optional
        A `Random` effect of the model; by default the first.
    probability : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> free = {"level": pf.Random("site", spread=3, mean="mu"), "mu": pf.Free()}
    >>> by_site = pf.Model("level", free, pf.Gaussian(0.5))
    >>> data = {"site": list("aabbcc"), "reading": [-3, -2, 0, 1, 3, 4]}
    >>> ax = pf.plot.effects(pf.fit(by_site, data))
    """
    record, width = record_of(fit), width_of(fit)
    if not (per := record.problem.adapter.random):
        raise PfieldError("the model has no random effects. Declare one with pf.Random.")
    name = next(iter(per)) if name is None else name
    check_choice("random effect", name, per)
    width.check_level(probability)
    values = EffectValues(record.problem)
    mode, variance, gradient = values.at_mode(record.theta)
    ends = width.interval_of(width.functions(mode, gradient, variance), probability)
    chosen = np.flatnonzero(
        np.repeat([*values.labels], [*map(len, values.labels.values())]) == name
    )
    order = np.argsort(mode[chosen], kind="stable")
    ax, heights, is_named = style.axes(ax), np.arange(len(order)), len(order) <= _MOST_NAMED
    ax.hlines(
        heights, *ends[:, chosen[order]], color=style.POSTERIOR, linewidth=1.5 if is_named else 0.5
    )
    ax.plot(
        mode[chosen[order]], heights, "o" if is_named else ".", color=style.ESTIMATE, markersize=4
    )
    ax.set_yticks([])
    if is_named:
        labels = [printable(label) for label in values.labels[name][order]]
        ax.set_yticks(heights, labels, fontsize="small" if len(order) <= 20 else "xx-small")
        style.as_typed(*ax.get_yticklabels())
    title = f"{name} for each {per[name]}, with {100 * probability:g}% intervals"
    ax.set(xlabel=style.with_unit(name, record.problem), ylabel=printable(per[name]), title=title)
    return ax
