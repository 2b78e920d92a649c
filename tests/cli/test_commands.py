import json
import subprocess
import sys
import tomllib

import pytest

import pfield as pf
from tests.inference.calibration.test_calibration import COMMON, survey
from tests.support import BELL_JSON, REFERENCE, TRUTH, public_data

MODEL, DATA = str(REFERENCE / "bell.toml"), str(REFERENCE / "bell.csv")
FIT_KEYS = {
    "estimates",
    "standard_errors",
    "covariance",
    "loglik",
    "converged",
    "iterations",
    "modes",
    "warnings",
    "intervals",
    "calibrated",
}


def test_fit_as_a_table_and_as_json(run):
    assert "7.83" in run("fit", MODEL, DATA).out
    [record] = run("fit", MODEL, DATA, "--json").records
    assert set(record) == FIT_KEYS
    assert record["estimates"] == pytest.approx(BELL_JSON["estimates"], abs=1e-5)


def test_events_keep_their_names_and_undefined_is_null(run, readings, tmp_path):
    readings.assign(run=["007"] * 38 + ["=1+1"] * 2).to_csv(tmp_path / "t.csv", index=False)
    result = run("fit", MODEL, "t.csv", "--by", "run", "--json", "-o", "fits.csv")
    good, bad = result.records
    assert set(good) == FIT_KEYS | {"event"}
    assert (good["event"], bad["event"]) == ("007", "=1+1")
    assert bad["standard_errors"] == dict.fromkeys(TRUTH)
    assert "warning (=1+1) not_identifiable" in result.err
    assert "\n'=1+1," in (tmp_path / "fits.csv").read_text()
    assert "undefined" in run("fit", MODEL, "t.csv", "--by", "run").out


def test_simulate_then_fit(run, tmp_path):
    run("simulate", "bell", "--count", "300", "--at", "xc=2.5,yc=5", "--seed", "0", "-o", "r.csv")
    [record] = run("fit", "bell", "r.csv", "--json", "-o", "fit.json").records
    assert record["estimates"] == pytest.approx({"peak": 8, "xc": 2.5, "yc": 5}, abs=0.4)
    assert pf.load_result(tmp_path / "fit.json").estimates == record["estimates"]
    assert "r.csv exists" in run("simulate", "bell", "-o", "r.csv", status=2).err
    assert run("simulate", "bell", DATA).out.startswith("x,y,reading\n5.466,7.907,")


def test_demo_can_run_twice_and_replaces_nothing(run, tmp_path):
    assert "truth" in run("demo").out
    run("demo")
    assert [path.read_bytes()[:4] for path in sorted(tmp_path.glob("demo*.png"))] == [
        b"\x89PNG"
    ] * 2


def test_models(run):
    assert "paper_squared" in run("models").out
    assert "sigma = 0.35283" in run("models", "bell", "--set", "noise.sigma.snr_db=20").out
    assert run("models", "bell", "--toml").out.startswith("# A Gaussian bell")
    changed = run("models", "bell", "--toml", "--set", "noise.sigma=0.125").out
    assert tomllib.loads(changed)["noise"]["sigma"] == 0.125


def test_bound_identify_and_sample(run, tmp_path):
    [bound] = run("bound", MODEL, DATA, "--at", "peak=8,xc=4,yc=4", "--json").records
    assert bound["matrix"]["xc"]["xc"] == pytest.approx(BELL_JSON["fisher"][1][1])
    assert "a better link" in run("bound", MODEL, DATA).out
    assert run("identify", MODEL, DATA, "--json").records[0]["identifiable"]
    [drawn] = run("sample", MODEL, DATA, "--sampler", "smc", "--json", "-o", "p.nc").records
    assert drawn["posterior"]["xc"]["mean"] == pytest.approx(
        float(pf.load_result(tmp_path / "p.nc").posterior["xc"].mean())
    )


def test_an_event_that_cannot_be_sampled_stops_no_other(run, readings, tmp_path):
    readings.loc[0, "reading"] = None
    readings.assign(event=["empty"] + ["full"] * 39).to_csv(tmp_path / "t.csv", index=False)
    result = run("sample", MODEL, "t.csv", "--by", "event", "--sampler", "smc")
    assert "full. Posterior by smc" in result.out
    assert "(empty) not_converged: every reading is missing" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "bel", DATA], "Did you mean 'bell'?"),
        (["fit", MODEL, "absent.csv"], "absent.csv: cannot be read"),
        (["fit", MODEL, DATA, "--by", "event"], "bell.csv: there is no column 'event'"),
        (
            ["fit", MODEL, DATA, "--set", "noise.sigma=-1"],
            "bell.toml: noise.sigma must be positive",
        ),
        (["fit", MODEL, DATA, "--start", "peak"], "--start takes NAME=VALUE"),
        (
            ["fit", MODEL, "bad.csv"],
            "bad.csv: the row on line 4, column 'reading': 'x\\x1b[2J' is not",
        ),
        (["simulate", MODEL], "has no [scenario]"),
    ],
)
def test_unusable_input_gets_one_message(run, tmp_path, arguments, message):
    (tmp_path / "bad.csv").write_text("x,y,reading\n1,2,3\n\n2,2,x\x1b[2J\n")
    result = run(*arguments, status=2)
    assert not result.out
    assert message in result.err
    assert result.err.count("\n") == 1


def test_the_earthquakes_are_located(run):
    folder = public_data("jma_intensity")
    records = run(
        "fit", folder / "model.toml", folder / "readings.csv", "--by", "event", "--json"
    ).records
    assert len(records) == 95
    assert all(record["converged"] for record in records)


def test_help_loads_no_numerics():
    check = "import sys, pfield.cli.main; assert not {'numpy', 'pymc'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_standard_input_and_the_notice_of_compiling(empty_cache):
    command = [sys.executable, "-m", "pfield", "fit", MODEL, "-", "--json"]
    first, second = (
        subprocess.run(
            command,
            input=(REFERENCE / "bell.csv").read_text(),
            env=empty_cache,
            capture_output=True,
            text=True,
        )
        for _ in range(2)
    )
    assert json.loads(first.stdout)["loglik"] == pytest.approx(BELL_JSON["loglik"])
    assert first.stderr.startswith("Compiling")
    assert (second.stdout, second.stderr) == (first.stdout, "")


def test_calibrate_then_fit(run, tmp_path):
    radio = pf.load_model("radio")
    for table, name in zip(survey(radio, 10, COMMON), ("data.csv", "truth.csv"), strict=True):
        table.to_csv(tmp_path / name, index=False)
    (tmp_path / "site.toml").write_text(run("calibrate", "radio", "data.csv", "truth.csv").out)
    assert set(
        run("fit", "site.toml", "data.csv", "--by", "event", "--json").records[0]["estimates"]
    ) == {"xc", "yc"}
    assert "10 events, which are taken as one" in run("fit", "site.toml", "data.csv").err
    run("report", "site.toml", "data.csv", "--event", "3")
    assert "3, by the model site" in (tmp_path / "report.html").read_text()


def test_designs_are_files_that_the_other_commands_read(run):
    shared = ["--at", "peak=8,xc=3:5,yc=4", "--trials", "20", "--picture", "p.png", "--overwrite"]
    assert (
        "grid"
        in run(
            "design", "sensors", "bell", "--count", "3", "--sites", DATA, *shared, "-o", "s.csv"
        ).out
    )
    [design] = run(
        "design", "thresholds", "bell", "s.csv", "--levels", "2", *shared, "-o", "m.toml", "--json"
    ).records
    assert len(design["thresholds"]) == 1
    assert "location" in run("bound", "m.toml", "s.csv", "--at", "peak=8,xc=4,yc=4").out
    assert (
        "sensors placed"
        in run("design", "size", "bell", "--error", "0.4", "--layout", "grid", *shared).out
    )
    assert (
        "LOW:HIGH" in run("design", "bits", "bell", "--total", "9", "--at", "xc=2..6", status=2).err
    )


@pytest.mark.slow
def test_the_paper_at_its_quick_size(run, tmp_path):
    assert "pfield" in run("study", "paper", "--quick", "--set", "model=bell").out
    folder = tmp_path / "paper-quick-study"
    figures = {
        "measures",
        "example",
        "outliers",
        "outliers-by-setting",
        "boxes-squared_error",
        "boxes-integrated_error",
    }
    assert {path.stem for path in folder.glob("*.png")} == figures
    assert {"mean_se", "mean_ise", "outliers", "bias", "coverage", "mean_bound", "failed"} <= set(
        pf.read_data(folder / "table.csv")["measure"]
    )
    assert "cannot be resumed" in run("study", "paper", "--quick", status=2).err


def test_validate(run, tmp_path):
    for table, name in zip(
        survey(pf.load_model("radio"), 4, COMMON), ("data.csv", "truth.csv"), strict=True
    ):
        table.to_csv(tmp_path / name, index=False)
    arguments = "validate", "radio", "data.csv", "truth.csv"
    [record] = run(*arguments, "--json", "-o", "events.csv", "--picture", "p.png").records
    assert record["summary"]["coverage"] == sum(event["covered"] for event in record["events"]) / 4
    assert list(pf.read_data(tmp_path / "events.csv")["error"]) == [
        e["error"] for e in record["events"]
    ]
    assert (tmp_path / "p.png").read_bytes()[:4] == b"\x89PNG"
    assert "folds is 9" in run(*arguments, "--folds", "9", status=2).err
