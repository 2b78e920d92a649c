"""`write_report`: one self-contained page about one event."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import pymc as pm
from markupsafe import Markup, escape

import pfield
from pfield.diagnostics.compare import compare
from pfield.diagnostics.identify import identify
from pfield.diagnostics.which_source import (
    ranking_of,
    ranking_sentence,
    ranking_view,
    ranking_warnings,
)
from pfield.display import View, printable
from pfield.errors import PfieldError
from pfield.inference.estimation.fit import fit as fit_model
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.posterior.checks import posterior_view, recorded_warnings
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.sample import posterior_of
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.progress import progress_bar
from pfield.report import plot
from pfield.report.answer import answer_sentences
from pfield.report.figures import panel_figure
from pfield.writing import check_target, write_text

# The heading under which the report shows each kind of warning.
_HEADINGS = {
    "not_converged": "The search or the sampler did not converge",
    "at_bound": "An estimate is at a bound",
    "not_identifiable": "Some parameters are not determined",
    "rival_mode": "Another answer fits about as well",
    "poor_fit": "The model does not fit the readings",
    "suspect_reading": "A reading looks wrong",
    "missing_readings": "Some readings are missing",
    "correlated_errors": "The readings share errors",
    "repeated_rows": "The readings may share errors",
    "assumed_value": "The size of an error is assumed",
    "approximation_unsettled": "The likelihood is only approximate",
    "approximation_doubtful": "The random effects are integrated out only roughly",
    "unknown_sensors": "Some sensors are not calibrated",
    "search_incomplete": "A better answer may exist",
    "not_smooth": "The field has an edge",
    "distant_sensor": "A sensor is far from the others",
    "ignored_column": "A column is not read",
    "unused_column": "A column is not read",
    "impossible_value": "A value is impossible",
    "unknown_qualifier": "A qualifier is not understood",
    "assumed_limit": "The limit of some non-detects is assumed",
    "other_unit": "The readings are in another unit",
    "degrees_as_xy": "x and y are in degrees",
    "coordinates_disagree": "The two kinds of position disagree",
    "map_distortion": "The Earth's curvature matters",
    "weakly_determined": "Some parameters are only weakly determined",
    "unfilled_data": "The table lacks a column",
    "allowance_not_applied": "The position's error bars are too narrow",
    "prior_within_allowance": "The position's prior is used only approximately",
    "too_few_events": "The calibration rests on few events",
    "no_candidate_fits": "No candidate fits the readings",
    "improper_posterior": "The posterior is improper",
}
# A picture with one panel for each parameter, or for each random effect, shows at most this many.
_MOST_PANELS = 6
# Matches a name in backticks that pfield wrote. Backticks inside brackets or quotes, as in
# gain[`A`], are part of a user's label and are not matched.
_CODE_NAME = re.compile(r"(?<!\S)(?<!sensor )`([a-z_][\w.()=]*)`")


@dataclass
class Section:
    """One section of the page. Each of `pictures` is a description and a base64-encoded PNG."""

    heading: str
    text: str = ""
    views: list[View] = field(default_factory=list)
    pictures: list[tuple[str, str]] = field(default_factory=list)

    def draw(self, description: str, panels: Sequence[Callable[..., Any]], height: float) -> None:
        """Add a picture or, if it cannot be drawn for this model, a sentence that says why."""
        try:
            figure = panel_figure(
                [("", draw) for draw in panels],
                min(len(panels), 2 if len(panels) in (2, 4) else 3),
                "",
                height,
            )
        except PfieldError as error:
            self.text += f" There is no picture: {error}"
            return
        figure.savefig(png := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
        self.pictures.append((description, base64.b64encode(png.getvalue()).decode()))


@progress_bar("Writing the report")
def write_report(
    model: Model | pm.Model,
    data: Any,
    path: str | PathLike[str],
    *,
    title: str = "pfield report",
    seed: int = 0,
    overwrite: bool = False,
    candidates: Any = None,
) -> Fit:
    """Fit, sample and check one event, and write it all as one HTML page.

    Parameters
    ----------
    model : Model or pymc.Model
    data : DataFrame or mapping of arrays
        None for a PyMC model.
    path : str or path
    title : str
    seed : int
    overwrite : bool
        Whether to replace a file that exists.
    candidates : DataFrame or mapping of arrays, optional
        Places where the source may be, as for `rank_sources`. The page then ranks them.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = pf.write_report(model, readings, "report.html")
    """
    check_target(path, overwrite)
    fit = fit_model(model, data, seed=seed)
    ranking = None if candidates is None else ranking_of(fit, candidates)
    verdict = identify(fit)
    posterior_section, posterior_warnings = _posterior_section(fit, seed)
    # If `identify` and the fit give the same warning, keep the one from `identify`, which also
    # gives the cause.
    explained = {warning.code for warning in verdict.warnings}
    warnings = [*verdict.warnings, *(w for w in fit.warnings if w.code not in explained)]
    codes_about_draws = "not_converged", "improper_posterior", "search_incomplete"
    warnings += [w for w in posterior_warnings if w.code in codes_about_draws and w not in warnings]

    the_map = Section("Map", "Each sensor has the colour of its reading.")
    the_map.draw("The fitted field and the sensors", [partial(plot.field, fit)], 5.6)
    residuals = Section(
        "Residuals", "If the model is right, these are standard normal and show no pattern."
    )
    residuals.draw("Residuals against the fitted field", [partial(plot.residuals, fit)], 4)
    estimates = Section("Estimates", views=[fit._view()])
    identifiability = Section("Identifiability", views=[verdict._view()])
    sections = [the_map, estimates, posterior_section, identifiability, residuals]
    if len(fit.effects):
        effects = Section(
            "Random effects", "Each label's most probable value, with its 95% interval."
        )
        names = list(record_of(fit).problem.adapter.random)[:_MOST_PANELS]
        effects.draw(
            "The random effects", [partial(plot.effects, fit, name) for name in names], 4.8
        )
        sections.insert(2, effects)
    answer = list(answer_sentences(fit, warnings))
    if ranking is not None:
        which = Section("Which source", views=[ranking_view(ranking)])
        which.draw("Each candidate's probability", [partial(plot.candidates, ranking, fit)], 5.6)
        sections, answer = [which, *sections], [ranking_sentence(ranking), *answer]
        warnings = [*ranking_warnings(ranking), *warnings]
    template = jinja2.Environment(autoescape=True, finalize=_as_html).from_string(
        files("pfield.report").joinpath("page.html").read_text("utf-8")
    )
    page = template.render(
        title=title,
        answer=answer,
        warnings=[
            (_HEADINGS.get(w.code, w.code.replace("_", " ").capitalize()), w) for w in warnings
        ],
        sections=sections,
        model=str(model) if isinstance(model, Model) else model.str_repr(),
        footer=f"{len(fit.fitted):,} readings. pfield {pfield.__version__}, seed {seed}.",
    )
    write_text(path, page, overwrite)
    return fit


def _as_html(text: object) -> Markup:
    """Escape text for HTML, and wrap the names that pfield put in backticks in <code> tags."""
    return Markup(_CODE_NAME.sub(r"<code>\1</code>", escape(printable(text))))


def _posterior_section(fit: Fit, seed: int) -> tuple[Section, list[Notice]]:
    """Sample the posterior, and return its section of the page and the sampler's warnings."""
    section = Section("Maximum likelihood beside the posterior")
    try:
        posterior = posterior_of(fit, None, SamplerOptions(seed=seed), pointwise=False)
    except PfieldError as error:
        section.text = f"There is no posterior: {error}"
        return section, [Notice("improper_posterior", str(error))]
    section.views = [
        compare(fit, posterior)._view(),
        replace(posterior_view(posterior), warnings=()),
    ]
    panels = [
        partial(plot.comparison, fit, posterior, name)
        for name in list(fit.estimates)[:_MOST_PANELS]
    ]
    section.draw("Each parameter's likelihood over its posterior", panels, 3.8)
    return section, recorded_warnings(posterior)
