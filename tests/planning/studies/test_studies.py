import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster

import pfield as pf
from tests.support import TRUTH, scattered

STUDY = """
model = "bell"
networks = 300
[sweep]
sensors = { from = 10, to = 120, step = 10 }
"""


def value(result, measure, **where):
    [row] = result.table.query(
        " and ".join(f"{k} == {v!r}" for k, v in {"measure": measure, **where}.items())
    ).itertuples()
    return row.value, row.mc_error


@pytest.fixture(scope="module")
def small():
    model = pf.load_model("bell").replace(
        field=lambda x, y, peak, xc, yc, width: (
            peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 2 / width**2)
        )
    )
    study = pf.Study(
        model, 60, sweep={"sensors": [10, 20, 30, 40], "levels": [4, 8]}, truth={"xc": [3, 5]}
    )
    return study, pf.run_study(study, workers=1)


@pytest.mark.slow
def test_the_bell_reaches_the_bound():
    result = pf.run_study(pf.Study(pf.load_model("bell"), 4000, sweep={"sensors": [20, 50, 200]}))
    print(result)
    assert value(result, "outliers", sensors=20, threshold=1)[0] <= 0.005
    for count in (50, 200):
        assert value(result, "se_over_bound", sensors=count)[0] == pytest.approx(1, abs=0.1)
        for name in TRUTH:
            assert 0.93 <= value(result, "coverage", sensors=count, parameter=name)[0] <= 0.97


def test_outliers_at_ten_sensors_are_the_likelihoods_and_not_the_searchs(bell):
    data = pf.simulate(bell, scattered(10, 0, events=3000), TRUTH, seed=0)
    found, from_truth = pf.fit_many(bell, data), pf.fit_many(bell, data, start=TRUTH, starts=1)
    assert ((found["xc"] - 4) ** 2 + (found["yc"] - 4) ** 2 > 1).any()
    assert (found["loglik"] > from_truth["loglik"] - 1e-6).all()


def test_measures_against_a_closed_form():
    model = pf.Model("level + 0 * x * y", {"level": pf.Free()}, pf.Gaussian(1))
    study = pf.Study(
        model,
        3000,
        sensors=4,
        layout="grid",
        region=((0, 1), (0, 1)),
        truth={"level": 2},
        sweep={"noise.sigma": [3.0]},
    )
    result = pf.run_study(study)
    assert value(result, "crlb")[0] == pytest.approx(9 / 4)
    assert value(result, "mse")[1] == pytest.approx(9 / 4 * np.sqrt(2 / 3000), rel=0.15)
    for measure, expected in [
        ("mse", 9 / 4),
        ("bias", 0),
        ("coverage", 0.95),
        ("mean_ise", 9 / 16),
    ]:
        found, error = value(result, measure)
        assert found == pytest.approx(expected, abs=4 * error)


def test_failed_fits_are_counted_and_never_dropped():
    study = pf.Study(
        pf.load_model("bell"), 200, sensors=5, estimators={"paper": {"algorithm": "paper"}}
    )
    result = pf.run_study(study)
    failed = value(result, "failed")[0]
    assert len(result.runs) == 200
    assert failed == (~result.runs["converged"]).mean() > 0.3
    assert value(result, "coverage", parameter="xc")[0] <= 1 - failed


def test_processes_give_the_same_table_even_for_a_lambda(small):
    pd.testing.assert_frame_equal(
        pf.run_study(small[0], workers=2).table, small[1].table, check_exact=True
    )


def test_resuming_redoes_only_what_is_missing_or_damaged(small, tmp_path):
    study, expected = small
    pf.run_study(study, tmp_path, workers=1)
    lost, damaged, *kept = sorted((tmp_path / "blocks").iterdir())
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-99])
    with pytest.raises(pf.PfieldError, match="2 blocks are unfinished"):
        pf.load_result(tmp_path)
    stamps = [path.stat().st_mtime_ns for path in kept]
    pd.testing.assert_frame_equal(
        pf.run_study(study, tmp_path, workers=1).runs, expected.runs, check_exact=True
    )
    assert stamps == [path.stat().st_mtime_ns for path in kept]
    pd.testing.assert_frame_equal(pf.load_result(tmp_path).table, expected.table)


def test_changed_settings_are_refused(tmp_path):
    model = pf.load_model("bell").replace(
        field=lambda x, y, peak, xc, yc, width: peak / (width + (x - xc) ** 2 + (y - yc) ** 2),
        noise=pf.Gaussian(0.5),
        channel=None,
    )
    edited = model.replace(
        field=lambda x, y, peak, xc, yc, width: peak / (width + (x - xc) ** 2 + (y - yc) ** 4)
    )
    pf.run_study(pf.Study(model, 4, sensors=9), tmp_path)
    for key, other in [
        ("seed", pf.Study(model, 4, sensors=9, seed=1)),
        ("networks", pf.Study(model, 5, sensors=9)),
        ("cells", pf.Study(model, 4, sensors=9, layout="grid")),
        ("models", pf.Study(edited, 4, sensors=9)),
    ]:
        with pytest.raises(pf.PfieldError, match=f"'{key}' differs"):
            pf.run_study(other, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_command_resumes_with_nothing_lost(tmp_path, stop):
    (tmp_path / "s.toml").write_text(STUDY)
    command = [sys.executable, "-m", "pfield", "study", "s.toml", "--workers", "2"]
    # A shell's background job inherits an ignored SIGINT, which the command must not.
    heeding = {
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    }
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, **heeding
    ) as run:
        while len(list(tmp_path.glob("s-study/blocks/[0-9]*.npz"))) < 2 and run.poll() is None:
            time.sleep(0.01)
        os.killpg(run.pid, stop)
        assert "Traceback" not in run.stderr.read()
    assert 2 <= len(list(tmp_path.glob("s-study/blocks/[0-9]*.npz"))) < 12
    study = pf.load_study(tmp_path / "s.toml")
    pd.testing.assert_frame_equal(
        pf.run_study(study, tmp_path / "s-study", workers=1).runs,
        pf.run_study(study, workers=1).runs,
        check_exact=True,
    )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_that_dies(small, bell, tmp_path):
    study, expected = small
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        [(victim, pid), _], killed = client.run(os.getpid).items(), []

        def kill_while_it_works():
            for _ in range(6000):
                if client.processing([victim])[victim]:
                    os.kill(pid, signal.SIGKILL)
                    return killed.append(pid)
                time.sleep(0.01)

        killer = threading.Thread(target=kill_while_it_works)
        killer.start()
        result = pf.run_study(study, tmp_path, client=client)
        killer.join()
        assert killed
        pd.testing.assert_frame_equal(result.runs, expected.runs, check_exact=True)
        data = pf.simulate(bell, scattered(50, 0, events=600), TRUTH, seed=0)
        pd.testing.assert_frame_equal(
            pf.fit_many(bell, data, client=cluster.scheduler_address),
            pf.fit_many(bell, data),
            check_exact=True,
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("networks", "netwroks", "Did you mean 'networks'"),
        ("sensors =", "sensor =", "Did you mean 'sensors'"),
        ("= 300", "= 10000000", "number of fits is .* limit is 20,000,000"),
        ("to = 120", "to = 100000000000", "limit is 10,000"),
        ("[sweep]", "[sweep]\nnoise.sigma = [1, -1]", "with noise.sigma = -1.*must be positive"),
        (
            "[sweep]",
            "[estimators]\na = { algoritm = 'em' }\n[sweep]",
            "estimators.a: .*Did you mean 'algorithm'",
        ),
        ("[sweep]", "[truth]\nxc = [5, 3]\n[sweep]", "truth of xc"),
        ('"bell"', '"absent.toml"', "no such file"),
    ],
)
def test_a_fault_in_a_study_file_is_named_before_any_work(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(pf.PfieldError, match=f"s.toml: .*{message}"):
        pf.load_study(tmp_path / "s.toml")


def test_a_layout_from_a_file_beside_the_study(tmp_path, readings):
    readings.to_csv(tmp_path / "sensors.csv", index=False)
    (tmp_path / "s.toml").write_text('model = "bell"\nnetworks = 5\nlayout = "sensors.csv"')
    bound = pf.fisher(pf.load_model("bell"), readings, TRUTH).location_bound
    assert value(pf.run_study(pf.load_study(tmp_path / "s.toml")), "mean_bound")[
        0
    ] == pytest.approx(bound)
