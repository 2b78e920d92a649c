"""`save` and `load_result`. The formats hold numbers and text only, so a file cannot run code."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from pfield.compat import has_group
from pfield.engine.problem.objective import Objective
from pfield.errors import PfieldError
from pfield.files.draws import load_posterior, save_posterior
from pfield.files.text import decode, read_bytes
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.estimation.stored_fit import fit_fields
from pfield.inference.tracking.result import KIND, Track, stored_track
from pfield.model.model import Model
from pfield.planning.studies.run import load_study_result

MAX_BYTES = 1_000_000_000


def save(result: Any, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit or a track as JSON, a posterior as netCDF, or a model as TOML.

    The write is atomic, so an interruption never leaves part of a file.

    Parameters
    ----------
    result : Fit, Track, Model, or what `sample` returns
    path : str or path
    overwrite : bool
        Whether to replace a file that exists.

    Examples
    --------
    >>> pf.save(pf.sample(fit, seed=0), "posterior.nc")
    """
    if isinstance(result, Fit | Track | Model):
        result.save(path, overwrite=overwrite)
    elif has_group(result, "posterior"):
        save_posterior(result, path, overwrite)
    else:
        raise PfieldError(
            f"save takes a fit, a track, a posterior or a model, not a {type(result).__name__}."
        )


def load_result(path: str | PathLike[str], model: Any = None) -> Any:
    """Read what `save` wrote, or the folder of a finished study.

    Parameters
    ----------
    path : str or path
    model : Model or pymc.Model, optional
        The model that was fitted, if it contains Python code and so was not saved with the fit.
        Without it, such a fit has all its numbers, but cannot be profiled or mapped.

    Returns
    -------
    Fit, Track, StudyResult, or what `sample` returns

    Raises
    ------
    PfieldError
        If the file is damaged or from a newer pfield, or `model` is not the one that was fitted.

    Examples
    --------
    >>> fit.save("kept.json")
    >>> pf.load_result("kept.json").estimates == fit.estimates
    True
    """
    file = Path(path)
    if file.is_dir():
        return load_study_result(file)
    try:
        with file.open("rb") as start:
            is_netcdf = start.read(4) == b"\x89HDF"
    except OSError as error:
        raise PfieldError(f"{path}: cannot be read: {error.strerror}.") from None
    text = "" if is_netcdf else decode(read_bytes(file, MAX_BYTES), file)
    try:
        if is_netcdf:
            return load_posterior(file)
        record = json.loads(text)
        return stored_track(record) if record.get("format") == KIND else _load_fit(record, model)
    except PfieldError as error:
        raise PfieldError(f"{path}: {error}") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OSError,
        RuntimeError,
        ArithmeticError,
    ) as error:
        reason = f"{type(error).__name__}: {error}"[:200]
        raise PfieldError(
            f"{path}: this file is damaged, or is not a saved result ({reason})."
        ) from None


def _load_fit(record: Any, model: Any) -> Fit:
    """Rebuild a `Fit` from its parsed JSON. `model` is the user's model, or None."""
    fields, by_row = fit_fields(record, model)
    fit = Fit(**fields)
    # Store the saved per-row results, such as residuals, as the fit's cached properties.
    # Recomputing them would need the model, which may be absent.
    vars(fit).update(by_row)
    if model is not None:
        _check_same_model(fit)
    return fit


def _check_same_model(fit: Fit) -> None:
    """Raise an error unless the fit's model gives the saved log-likelihood at the estimate."""
    record = record_of(fit)
    if set(record.problem.names) == set(fit.estimates):
        loglik = Objective(record.problem).values(record.theta[None])[0]
        if abs(loglik - fit.loglik) < 1e-6 * (1 + abs(fit.loglik)):
            return
    raise PfieldError(
        "the given model does not give the saved log-likelihood, so it is not the model that was "
        "fitted."
    )
