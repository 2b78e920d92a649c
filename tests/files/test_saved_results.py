import json
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.compat import groups_of
from tests.engine.problem.test_own_model import own_bell
from tests.inference.posterior.test_sampling import sampled
from tests.support import BELL_JSON, LINE, ROOT, TRUTH

# Files as released versions wrote them. They are never rewritten.
STORED = ROOT / "tests" / "stored"


def test_a_fit_comes_back_whole(bell, tmp_path):
    data = pf.simulate(
        bell, LINE.assign(sensor=[f"00{n}" for n in range(9)]), TRUTH | {"yc": 2}, seed=0
    )
    data.loc[0, "reading"] = np.nan
    fit = pf.fit(bell, data, start=pd.Series(TRUTH), seed=7)
    fit.save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json")
    assert (str(loaded), str(loaded.model), loaded.to_dict()) == (
        str(fit),
        str(bell),
        fit.to_dict(),
    )
    for name in ("covariance", "iterates", "residuals", "latent_mean", "cell_probabilities"):
        assert getattr(loaded, name).equals(getattr(fit, name)), name
    assert pf.profile(loaded, "xc").interval() == pf.profile(fit, "xc").interval()
    record = json.loads((tmp_path / "fit.json").read_text())
    assert (record["options"]["seed"], record["data"]["sensor"][0]) == (7, "001")
    assert {"pfield", "python", "pymc"} <= set(record["versions"])
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == record


@pytest.mark.parametrize("own", [False, True])
def test_a_model_with_python_in_it_must_be_given_again(bell, readings, tmp_path, own):
    model = (
        own_bell(readings)
        if own
        else bell.replace(
            field=lambda x, y, peak, xc, yc, width: peak / (width + (x - xc) ** 2 + (y - yc) ** 2)
        )
    )
    fit = pf.fit(model, None if own else readings)
    pf.save(fit, tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json")
    assert (loaded.estimates, loaded.bic, loaded.model) == (fit.estimates, fit.bic, None)
    with pytest.raises(pf.PfieldError, match=r"load_result\(path, model=model\)"):
        pf.profile(loaded, "xc")
    assert (
        pf.profile(pf.load_result(tmp_path / "fit.json", model), "xc").interval()
        == pf.profile(fit, "xc").interval()
    )
    with pytest.raises(pf.PfieldError, match="not the model that was fitted"):
        pf.load_result(tmp_path / "fit.json", own_bell(readings[1:]) if own else bell)


def test_a_given_model_may_declare_its_parameters_in_another_order(tmp_path):
    def line(order):
        return pf.Model(lambda x, a, b: a + b * x, {n: pf.Free() for n in order}, pf.Gaussian("s"))

    fit = pf.fit(line("abs"), {"x": [0, 1, 2, 3, 9], "reading": [0.1, 0.9, 2.2, 2.8, 9.1]})
    fit.save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json", line("sba"))
    assert loaded.intervals().loc[list("abs")].equals(fit.intervals())
    np.testing.assert_allclose(pf.predict(loaded, {"x": [5]}), pf.predict(fit, {"x": [5]}))


@pytest.mark.parametrize("sampler", ["nuts", "nutpie", "smc"])
def test_a_posterior_comes_back_whole_and_arviz_reads_it(bell, readings, tmp_path, sampler):
    posterior = sampled(
        bell,
        readings.assign(sensor=[f"{n:03d}" for n in range(40)]),
        seed=5,
        sampler=sampler,
        chains=2,
    )
    pf.save(posterior, tmp_path / "p.nc")
    loaded = pf.load_result(tmp_path / "p.nc")
    assert type(loaded) is type(posterior)
    assert (loaded.attrs["seed"], loaded.attrs["sampler"]) == ("5", sampler)
    assert "gaussian_bell" in loaded.attrs["model"]
    for name, group in groups_of(posterior).items():
        assert groups_of(loaded)[name].equals(group), name
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "p.nc").posterior["xc"], posterior.posterior["xc"]
    )


def test_nothing_is_overwritten_unasked_or_left_half_written(bell_fit, tmp_path, monkeypatch):
    (tmp_path / "fit.json").write_text("precious")
    with pytest.raises(pf.PfieldError, match="exists"):
        bell_fit.save(tmp_path / "fit.json")

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(pf.PfieldError, match="No space left"):
        bell_fit.save(tmp_path / "fit.json", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_every_stored_format_opens():
    fit = pf.load_result(STORED / "fit-1.json")
    assert fit.estimates == pytest.approx(BELL_JSON["estimates"], abs=1e-5)
    assert pf.fisher(fit).standard_errors == pytest.approx(fit.standard_errors, rel=0.05)
    for line in ("pymc5", "pymc6"):
        posterior = pf.load_result(STORED / f"posterior-1-{line}.nc")
        assert float(posterior.posterior["xc"].mean()) == pytest.approx(4, abs=0.5)
        assert posterior.log_likelihood["reading"].shape == (2, 20, 12)
    assert len(pf.load_result(STORED / "study-1").runs) == 8
    assert pf.load_model(STORED / "model-1.toml").sensor_effects.values == {"007": 1.5}


def test_stored_tracks_and_models_with_every_key_open():
    track = pf.load_result(STORED / "track-1.json")
    assert track.smoothed["time"].tolist() == [0, 1]
    assert (track.motion.kind, track.motion.drift) == ("constant_velocity", {"level": 0.5})
    fit = pf.load_result(STORED / "fit-1-extended.json")
    assert pf.profile(fit, "xc").curve["loglik"].max() == pytest.approx(fit.loglik, abs=1e-4)
    assert list(fit.derived.index) == ["twice"]
    assert fit.model.sensor_effects.maps == {"A": [0.5, -0.5]}
    assert (fit.model.data.epoch, fit.model.data.missing) == ("2026-01-01", ("off",))


def flipped(content):
    """With one bit of one draw changed."""
    place = content.index(
        pf.load_result(STORED / "posterior-1-pymc6.nc").posterior["xc"].to_numpy().tobytes()[:16]
    )
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        (
            "fit-1.json",
            lambda c: c.replace(b'"format_version": 1', b'"format_version": 9'),
            "Upgrade pfield",
        ),
        ("fit-1.json", lambda c: c[:-50], "damaged"),
        ("fit-1.json", lambda c: c.replace(b'"loglik"', b'"other"'), "damaged"),
        (
            "fit-1.json",
            lambda c: c.replace(b'kind = \\"gaussian_bell\\"', b'expression = \\"__import__(1)\\"'),
            "unknown function",
        ),
        ("fit-1.json", lambda c: b"{}", "not a saved fit"),
        ("fit-1.json", lambda c: b"[" * 100_000, "damaged"),
        ("posterior-1-pymc6.nc", lambda c: c[:3000], "damaged"),
        ("posterior-1-pymc6.nc", flipped, "damaged"),
    ],
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_newer_or_damaged_file_gets_a_clear_error(tmp_path, name, spoil, message):
    (tmp_path / name).write_bytes(spoil((STORED / name).read_bytes()))
    with pytest.raises(pf.PfieldError, match=f"{name}: .*{message}"):
        pf.load_result(tmp_path / name)


CAPPED = """
import resource, sys, pfield as pf
pf.Model
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        readers = {"csv": pf.read_data, "toml": pf.load_model, "study": pf.load_study}
        readers[path.rpartition(".")[2]](path)
    except pf.PfieldError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_past_a_limit_the_refusal_needs_little_memory(tmp_path):
    bell = (ROOT / "models" / "bell.toml").read_text()
    files = {
        "rows.csv": "reading\n" + "1\n" * 5_100_000,
        "columns.csv": ",".join(f"c{n}" for n in range(3000)) + "\n" + "1," * 2999 + "1\n",
        "levels.toml": bell.replace("levels = 8", "levels = 1000000000000"),
        "sources.toml": bell.replace("[parameters]", "sources = 1000000000\n[parameters]"),
        "parameters.toml": bell.replace(
            "[noise]", "".join(f"p{n} = 1\n" for n in range(9999)) + "[noise]"
        ),
        "large.toml": "#" * 11_000_000,
        "networks.study": 'model = "bell"\nsensors = 5\nnetworks = 1000000000000',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *files], cwd=tmp_path, capture_output=True, text=True
    )
    assert [line.partition(":")[0] for line in run.stdout.splitlines()] == list(files), run.stderr
    assert all("limit" in line or "more than" in line for line in run.stdout.splitlines())
