import pymc as pm
import pytest

import pfield as pf
from tests.support import REFERENCE, TRUTH, level_model

TEXT = (REFERENCE / "bell.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma = 0.6274", "sigma = -1", "noise.sigma must be positive"),
        ("sigma =", "sigam =", "unknown key in noise: 'sigam'. Did you mean 'sigma'"),
        ("[noise]", "[nosie]", "Did you mean 'noise'"),
        ("peak =", "peek =", "parameters.peek .*Did you mean 'peak'"),
        ("upper = 20.0", "uper = 20.0", "parameters.peak: .*Did you mean 'upper'"),
        ("upper = 20.0", "upper = -1", "parameters.peak: there is no room"),
        ("upper = 20.0", "start = -1", "parameters.peak: start -1 is outside"),
        ("upper = 20.0", 'prior = "Nromal"', "parameters.peak: .*Did you mean 'Normal'"),
        ("upper = 20.0", 'prior = "sample"', "unknown prior"),
        ("upper = 20.0", 'prior = "Normal", sgima = 1', "Did you mean 'sigma'"),
        ("upper = 20.0", 'prior = "Gamma"', "the Gamma prior cannot be built"),
        ('"gaussian_bell"', '"gauss_bell"', "field.kind .*Did you mean 'gaussian_bell'"),
        ('kind = "gaussian_bell"', 'expression = "x.y"', "field.expression"),
        ("levels = 8\n", "", "quantizer needs levels"),
        (
            '"uniform"\nlevels = 8\nstep = 1.0\nfirst = 0.5',
            '"table"\nthresholds = [2, 1]',
            "quantizer.thresholds must increase",
        ),
        ("eta = 0.6338", "eta = 0,6338", "not valid TOML.*line 22"),
        ("[field]", "format = 2\n[field]", "Upgrade pfield"),
    ],
)
def test_a_fault_names_the_file_and_the_key(tmp_path, old, new, message):
    assert old in TEXT
    (tmp_path / "m.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(pf.PfieldError, match=f"m.toml: .*{message}"):
        pf.load_model(tmp_path / "m.toml")


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(pf.PfieldError, match="Did you mean 'paper'"):
        pf.load_model("papre")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_saved_on_windows(tmp_path, bell, encoding):
    (tmp_path / "m.toml").write_text(f"# 20 °C\n{TEXT}", encoding, newline="\r\n")
    assert str(pf.load_model(tmp_path / "m.toml")) == str(bell)


def test_a_saved_model_loads_as_it_was(tmp_path, readings):
    model = pf.load_model("paper_squared").replace(
        data=pf.DataFormat({"x": "x"}, [127]), position=["yc", "xc"]
    )
    model.save(tmp_path / "m.toml")
    loaded = pf.load_model(tmp_path / "m.toml")
    assert str(loaded) == str(model)
    assert pf.loglik(loaded, readings, TRUTH) == pf.loglik(model, readings, TRUTH)


@pytest.mark.parametrize(
    "prior",
    [
        pm.HalfNormal.dist(3),
        pm.Gamma.dist(3, 4),
        pm.Exponential.dist(4),
        pm.LogNormal.dist(1, 2),
        pm.Uniform.dist(0, 3),
        pm.StudentT.dist(4, mu=1, sigma=2),
        pm.HalfCauchy.dist(2),
        pm.TruncatedNormal.dist(1, 2, lower=0, upper=3),
    ],
)
def test_a_pymc_prior_survives_saving(tmp_path, prior):
    model = level_model(pf.Gaussian(1), level=prior)
    model.save(tmp_path / "m.toml")
    before, after = (
        pf.fit(m, {"reading": [2.0]}, method="map")
        for m in (model, pf.load_model(tmp_path / "m.toml"))
    )
    assert after.iterates["objective"].iloc[-1] == pytest.approx(
        before.iterates["objective"].iloc[-1]
    )
    assert after.estimates == pytest.approx(before.estimates)


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    mixture = pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1)
    for model in (
        level_model(pf.Gaussian(1), level=mixture),
        pf.Model(lambda a: a, {"a": 1}, pf.Gaussian(1)),
    ):
        with pytest.raises(pf.PfieldError, match="cannot go in a file"):
            model.save(tmp_path / "m.toml")
    assert not list(tmp_path.iterdir())
