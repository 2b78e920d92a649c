"""The answer at the top of a report."""

from collections.abc import Iterator

import numpy as np

from pfield.diagnostics.profile import profile_of
from pfield.display import to_precision
from pfield.errors import listed
from pfield.inference.estimation.result import Fit, record_of
from pfield.notices import Notice


def answer_sentences(fit: Fit, warnings: list[Notice]) -> Iterator[str]:
    """State the result in sentences, leaving out any estimate that is not determined."""
    undetermined = {n for w in warnings if w.code == "not_identifiable" for n in w.parameters}
    undetermined = undetermined if fit.converged else set(fit.estimates)

    def stated(name: str) -> str:
        """One estimate with its 95% profile interval, as in "xc = 3.1 (2.8 to 3.4)"."""
        value, error = fit.estimates[name], fit.standard_errors[name]
        if not np.isfinite(error):
            is_at_bound = any(w.code == "at_bound" and name in w.parameters for w in warnings)
            reason = "at a bound" if is_at_bound else "no error bar"
            return f"{name} = {to_precision(value)} ({reason})"
        low, high = (to_precision(end, error) for end in profile_of(fit, name).interval())
        return f"{name} = {to_precision(value, error)} ({low} to {high})"

    positions = record_of(fit).problem.positions
    coordinates = positions.names
    for source in positions.sources:
        if known := [name for name in source.values() if name not in undetermined]:
            yield f"The most likely position is {listed(map(stated, known))}."
    if fit.location and not undetermined & set(coordinates):
        degrees = [
            f"{key} {value:.6f}°" for key, value in fit.location.items() if key.startswith("l")
        ]
        yield f"That is {listed(degrees)}."
    if others := [name for name in fit.estimates if name not in (*coordinates, *undetermined)]:
        opening = "The fit also gives" if coordinates else "The estimate is"
        yield f"{opening} {listed(map(stated, others[:12]))}."
    for name, (value, error) in fit.derived[:12].dropna().iterrows():
        value, error = to_precision(value, error), to_precision(error, error)
        yield f"{name} = {value}, with a standard error of {error}."
    if undetermined:
        yield (
            "These readings do not determine "
            f"{listed(name for name in fit.estimates if name in undetermined)}."
        )
    if len(undetermined) < len(fit.estimates):
        yield "The ranges are 95% profile intervals. " + (
            "Read the warnings before you use them." if warnings else "No check found a problem."
        )
