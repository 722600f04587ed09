"""Files that release 064b13a wrote open whole. `made_by.txt`, beside them, is the program that it ran."""

import csv
import json

import numpy as np
import pytest
from release.surface import SAVED

import shadowdr as sd

ARCHIVES = ["sweep", "flowless", "saddle"]


def columns(path):
    with open(path, encoding="utf-8") as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize("name", ARCHIVES)
def test_a_file_gives_the_table_that_the_release_wrote(name, tmp_path):
    sd.load(SAVED / f"{name}.npz").to_csv(tmp_path / "today.csv")
    today = columns(tmp_path / "today.csv")
    for header, values in columns(SAVED / f"{name}.csv").items():
        assert today[header] == values, header


@pytest.mark.parametrize("name", ARCHIVES)
def test_no_array_is_lost_when_a_file_is_saved_again(name, tmp_path):
    sd.save(sd.load(SAVED / f"{name}.npz"), tmp_path / "again.npz")
    with np.load(SAVED / f"{name}.npz") as released, np.load(tmp_path / "again.npz") as again:
        for entry in set(released) - {"shadowdr"}:
            np.testing.assert_array_equal(again[entry], released[entry], err_msg=entry)


def test_a_sweep_has_its_axes_and_history_and_plots():
    grid = sd.load(SAVED / "sweep.npz")
    assert list(grid.axes) == ["lam", "x0"]
    assert grid.history.shape == (3, 2, 13, 2)
    np.testing.assert_allclose(grid.history[1, 0, 3], [5 / 16, 27 / 32])
    assert "finished" in str(grid)
    assert grid.plot("residual", at=dict(x0=0)).get_xlabel() == r"$\lambda$"


def test_a_flowless_comparison_prints_plots_and_goes_on():
    comparison = sd.load(SAVED / "flowless.npz")
    assert list(comparison.runs) == ["DR", "shadow DR"]
    assert str(comparison).count("holds") == 2
    assert comparison.plot().axes
    scheme = sd.methods.shadow_dr(0.25)
    longer = sd.iterate(scheme, sd.problems.box(), comparison["shadow DR"], steps=3)
    np.testing.assert_allclose(longer.x, sd.iterate(scheme, sd.problems.box(), steps=15).x, atol=1e-14)


def test_a_saddle_run_has_its_halves_and_goes_on():
    run = sd.load(SAVED / "saddle.npz")
    np.testing.assert_array_equal(np.hstack([run.u, run.v]), run.x)
    assert (run.method.tau, run.method.sigma) == (0.25, 0.5)
    assert sd.lyapunov(run).holds
    assert len(run.plot().axes) == 4
    scheme = sd.methods.shadow_pd(0.25, 0.5)
    saddle = sd.Saddle(g=sd.operators.L1Norm(), f=sd.operators.L1Norm(), K=[[1, 2], [0, 1]])
    whole = sd.iterate(scheme, saddle, ([3, -1], [0.5, 0]), steps=15)
    np.testing.assert_allclose(sd.iterate(scheme, saddle, run, steps=3).x, whole.x, atol=1e-14)


def test_a_proof_is_checked_and_not_believed(tmp_path):
    assert sd.load(SAVED / "proof.json").recheck()
    content = json.loads((SAVED / "proof.json").read_text(encoding="utf-8"))
    content["classes"]["B"]["lipschitz"] = "2"
    (tmp_path / "false.json").write_text(json.dumps(content), encoding="utf-8")
    assert not sd.load(tmp_path / "false.json").recheck()
