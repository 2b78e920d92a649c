"""The likelihood near an anchor, against expectation propagation in full."""

import numpy as np
import pytest
from scipy import special, stats

import pfield as pf
from pfield.engine.likelihood.shared.propagation import Propagation
from pfield.engine.problem.problem import problem_of
from pfield.inference.estimation.result import record_of
from tests.engine.likelihood.test_shared_errors import FIELD, GROUND, TRUTH, table

C, F, Q = pf.Correlation, pf.Free, pf.Quantizer
CASES = {
    "rounded": ((pf.Gaussian("s"), Q.round(1)), "s", GROUND),
    "one bit": ((pf.Gaussian(0.4), Q.table([2.5])), "", GROUND),
    "censored": ((pf.LogNormal("s"), Q.clip(2)), "s", GROUND),
    "counts": ((pf.Poisson(),), "", GROUND),
    "heavy tails": ((pf.StudentT("s", 4),), "s", GROUND),
    "free scale": ((pf.Gaussian("s"), Q.round(1)), "s tau", GROUND),
    "free length": ((pf.Gaussian(0.4), Q.round(1)), "reach", GROUND),
    "groups": ((pf.Gaussian("s"), Q.round(1)), "s tau", C("group", by="sensor", sigma="tau")),
    "groups of counts": ((pf.Poisson(),), "tau", C("group", by="batch", sigma="tau")),
    "gains": ((pf.StudentT("s", 4),), "s", C("group", by="batch", sigma="tau * field / 3")),
}


def case(name, rows=80):
    chain, settings, term = CASES[name]
    used = {"tau", *settings.split(), *(["reach"] if term is GROUND else [])}
    parameters = {"a": F(0, 20), "b": F(-3, 3)}
    parameters |= {n: F(0.05, 20) if n in settings.split() else TRUTH[n] for n in sorted(used)}
    model = pf.Model(FIELD, parameters, *chain, correlation=[term])
    truth = {name: TRUTH[name] for name in model.free}
    return model, pf.simulate(model, table(rows), truth, seed=0), truth


def around(fit, count):
    """Points that reach twice as far as the posterior does."""
    record, rng = record_of(fit), np.random.default_rng(0)
    theta = rng.multivariate_normal(record.theta, 4 * np.asarray(fit.covariance), count)
    return np.clip(theta, *record.problem.space.bounds), np.zeros(count, int)


@pytest.mark.parametrize("name", CASES)
def test_the_shortcut_keeps_to_its_tolerance(name):
    model, data, truth = case(name)
    fit = pf.fit(model, data, start=truth, starts=1)
    likelihood, points = record_of(fit).problem.chains[0].likelihood, around(fit, 40)
    near, exact = likelihood.near(record_of(fit).theta[None]), likelihood.loglik(*points)
    drop = fit.loglik - exact
    assert (np.abs(near.loglik(*points) - exact) < 0.01 * (1 + (drop / 3) ** 2)).all()
    rows = (each.pointwise_loglik(*points).reshape(40, -1) for each in (near, likelihood))
    assert np.abs(np.subtract(*rows))[drop < 6].mean() < 0.01


def test_a_known_kernel_is_not_factorised_for_each_proposal(monkeypatch):
    model, data, _ = case("rounded")
    sweep, members = Propagation.sweep, []

    def counted(self, sites):
        members.append(len(sites.shift))
        return sweep(self, sites)

    monkeypatch.setattr(Propagation, "sweep", counted)
    assert pf.sample(model, data, seed=0, cores=1).attrs["sampler"] == "metropolis"
    assert sum(members) < 4000  # fewer than one for each draw, of which each takes many proposals


def test_a_result_does_not_depend_on_earlier_calls():
    model, data, truth = case("rounded")
    theta, event = np.array([list(truth.values())]), np.zeros(1, int)
    fresh, used = (problem_of(model, data).chains[0].likelihood for _ in range(2))
    used.quadratic_model(1.1 * theta, event)
    used.observed_information(theta)
    for first, second in zip(
        *(e.quadratic_model(theta, event) for e in (fresh, used)), strict=True
    ):
        np.testing.assert_array_equal(first, second)


def test_the_shortcut_draws_a_groups_error_from_its_posterior():
    """One count in each group leaves the error's posterior skewed."""
    model = pf.Model(
        "a", {"a": F(0, 9)}, pf.Poisson(), correlation=[C("group", by="sensor", sigma=0.8)]
    )
    counts, theta = np.array([0.0, 1, 6]), np.full((20_000, 1), 2.0)
    likelihood = problem_of(model, {"sensor": range(3), "reading": counts}).chains[0].likelihood
    loglik, drawn = likelihood.near(theta[:1]).leave_one_out(theta, np.zeros(len(theta), int), 0)
    rate = 2 * np.exp(0.8 * (score := np.linspace(-8, 8, 1601))[:, None])
    rows = stats.poisson.logpmf(counts, rate)
    weight = special.softmax(rows - score[:, None] ** 2 / 2, axis=0)
    for found, values in [(loglik, rows), (drawn, rate)]:
        found = found.reshape(-1, 3)
        error = found.std(axis=0) / np.sqrt(len(found))
        assert (abs(found.mean(axis=0) - (weight * values).sum(axis=0)) < 4 * error).all()
