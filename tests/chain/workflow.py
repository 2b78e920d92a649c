"""One pass through every method, for a test of a new kind of stage."""

import numpy as np
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import pfield as pf
from pfield.compat import group


def check_every_method(model, data, folder):
    """The methods must agree with each other, on data that determine the parameters well."""
    fit = pf.fit(model, data, seed=0)
    assert fit.converged
    assert not fit.warnings
    names = list(fit.estimates)
    estimates, errors = (np.array([*v.values()]) for v in (fit.estimates, fit.standard_errors))

    by_em = pf.fit(
        model,
        data,
        algorithm="em",
        start=dict(zip(names, estimates + errors / 4, strict=True)),
        starts=1,
    )
    assert np.abs([*by_em.estimates.values()] - estimates).max() < 0.02 * errors.max()
    assert [*pf.fisher(fit).standard_errors.values()] == pytest.approx(errors, rel=0.25)
    assert not pf.identify(fit).warnings
    lower, upper = pf.profile(fit, names[0]).interval()
    assert upper - lower == pytest.approx(3.92 * errors[0], rel=0.2)
    assert len(pf.predict(fit, data.head(3))) == 3
    assert abs(fit.residuals.mean()) < 4 / np.sqrt(len(data))
    assert fit.residuals.std() == pytest.approx(1, abs=3 / np.sqrt(len(data)))

    posterior = pf.sample(model, data, seed=0, draws=300, cores=1, progressbar=False)
    spreads = [float(group(posterior, "posterior")[name].std()) for name in names]
    assert spreads == pytest.approx(errors, rel=0.3)
    observed = group(posterior, "observed_data")["reading"]
    replicates = group(posterior, "posterior_predictive")["reading"]
    assert replicates.shape[2:] == observed.shape
    assert float(replicates.mean()) == pytest.approx(
        float(observed.mean()), abs=0.2 * float(observed.std())
    )

    built = model.to_pymc(data)
    assert np.isfinite(built.compile_logp(mode="FAST_COMPILE")(built.initial_point()))
    plain = remove_value_transforms(built)
    density = plain.compile_logp([plain["reading"]], mode="FAST_COMPILE")
    assert density(fit.estimates) == pytest.approx(fit.loglik, rel=1e-9)

    model.save(folder / "model.toml")
    assert pf.loglik(pf.load_model(folder / "model.toml"), data, fit.estimates) == pytest.approx(
        fit.loglik, rel=1e-12
    )
    pf.save(fit, folder / "fit.json")
    again = pf.load_result(folder / "fit.json")
    assert pf.fisher(again).standard_errors == pytest.approx(pf.fisher(fit).standard_errors)
    pf.save(posterior, folder / "posterior.nc")
    assert len(pf.predict(pf.load_result(folder / "posterior.nc"), data.head(3))) == 3
    return fit
