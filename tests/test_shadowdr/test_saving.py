import json
import os
from pathlib import Path

import numpy as np
import pytest
from known import BOX, X0, close

import shadowdr as sd
from shadowdr import methods

SHADOW = methods.shadow_dr(0.25)
FIXTURES = Path(__file__).parent / "fixtures"


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def test_a_result_comes_back_whole_and_goes_on(tmp_path):
    run = sd.iterate(SHADOW, BOX, X0, 10, tol=1e-9)
    sd.save(run, tmp_path / "a.npz")
    sd.save(sd.load(tmp_path / "a.npz"), tmp_path / "b")
    back = sd.load(tmp_path / "b")
    for name in ("t", "x", "y", "z", "feasible", "residual", "lam"):
        assert np.array_equal(getattr(back, name), getattr(run, name))
    assert (back.status, back.stats, str(back), back.method.lam) == ("max_steps", run.stats, str(run), 0.25)
    assert back.settings["tol"] == 1e-9
    assert back.settings["versions"]["numpy"] == np.__version__
    assert np.array_equal(sd.iterate(SHADOW, BOX, back, 5).x, sd.iterate(SHADOW, BOX, X0, 15).x)


def test_names_and_recorded_values_survive(tmp_path):
    game = sd.Saddle(K=[[1, -1], [-1, 2]], solution=([0, 0], [0, 0]), x0=(X0, X0), name="../$a_b%")
    run = sd.iterate(methods.pdhg(), game, steps=4, record=lambda s: {"a/b": s.u, "array": s.t})
    sd.save(run, tmp_path / "a.npz")
    back = sd.load(tmp_path / "a.npz")
    assert back.problem.name == "../$a_b%"
    assert np.array_equal(back.v, run.v)
    close(back.recorded["a/b"], run.recorded["a/b"])
    back.to_csv(tmp_path / "a.csv")
    assert list(table(tmp_path / "a.csv").dtype.names) == ["t", "a_b1", "a_b2", "array"]


def test_version_1_files_open_and_plot():
    comparison = sd.load(FIXTURES / "comparison_v1.npz")
    close(comparison["shadow DR"].x[3], (5 / 16, 27 / 32))
    close(comparison.flow.x[-1], [-0.0533499331, 0.9007322002], 1e-8)
    plane, _, energy, _ = comparison.plot().axes
    assert len(plane.patches) == 1
    assert len(energy.lines) == 3
    assert str(comparison).count("holds") == 3
    run = sd.load(FIXTURES / "result_v1.npz")
    close(run.v[3], (93 / 128, -59 / 64))
    assert sd.lyapunov(run).holds
    assert len(run.plot().axes) == 4


def test_files_that_cannot_be_read(tmp_path):
    path, good = tmp_path / "a.npz", (FIXTURES / "result_v1.npz").read_bytes()
    for content, message in [(good[:900], "truncated"), (b"", "truncated"), (b"t,x\n", "not written by")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sd.load(path)
    for arrays, message in [
        (dict(x=X0), "not written by"),
        (dict(shadowdr=json.dumps(dict(version=5))), "upgrade"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            sd.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **_):
        file.write(b"half")
        raise OSError("no space")

    (tmp_path / "a.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        sd.save(sd.iterate(SHADOW, BOX, X0, 1), tmp_path / "a.npz")
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_gets_the_bytes_and_stays(tmp_path):
    run = sd.iterate(SHADOW, BOX, X0, 3)
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    run.to_csv(pipe)
    run.to_csv(tmp_path / "a.csv")
    assert os.read(reader, 2**16) == (tmp_path / "a.csv").read_bytes()
    sd.save(run, pipe)
    (tmp_path / "a.npz").write_bytes(os.read(reader, 2**16))
    os.close(reader)
    close(sd.load(tmp_path / "a.npz").x, run.x)
    assert pipe.is_fifo()


def test_csv_has_full_precision(tmp_path):
    comparison = sd.compare(BOX, t_end=3, h=0.3)
    comparison.to_csv(tmp_path / "all.csv")
    comparison["DR"].to_csv(tmp_path / "one.csv")
    both = table(tmp_path / "all.csv")
    one = table(tmp_path / "one.csv")
    assert np.array_equal([one["x1"], one["x2"]], comparison["DR"].x.T)
    gaps = both["shadow_DR_gap"]
    assert np.array_equal(gaps[~np.isnan(gaps)], comparison.gaps["shadow DR"])
    assert np.array_equal(both["shadow_flow_V"], sd.lyapunov(comparison.flow).values)


def test_a_sweep_comes_back_whole_and_writes_a_row_for_each_member(tmp_path):
    lams, starts = [0.1, 0.2, 0.3], np.array([X0, [1, -2]])
    grid = sd.sweep(SHADOW, [BOX], steps=3, over=dict(lam=lams, x0=starts))
    alone = sd.iterate(methods.shadow_dr(0.2), BOX, starts[1], 3)
    close(grid.z[1, 1, 0], alone.z[-1])
    sd.save(grid, tmp_path / "a.npz")
    sd.save(sd.load(tmp_path / "a.npz"), tmp_path / "b.npz")
    back = sd.load(tmp_path / "b.npz")
    for name in ("x", "z", "residual", "t", "status", "rate", "time_to_tol", "history"):
        np.testing.assert_array_equal(getattr(back, name), getattr(grid, name))
    assert str(back) == str(grid)
    assert back.plot().get_xlabel() == r"$\lambda$"
    back.to_csv(tmp_path / "a.csv")
    row = table(tmp_path / "a.csv")[3]
    assert list(row)[:6] == [0.2, 1, -2, 0, "finished", 3]
    close([row["z1"], row["z2"]], alone.z[-1])

    sd.save(alone, tmp_path / "run.npz", lyapunov=False)
    headers = [json.loads(str(np.load(tmp_path / name)["shadowdr"])) for name in ("run.npz", "a.npz")]
    assert [header["version"] for header in headers] == [1, 2]
