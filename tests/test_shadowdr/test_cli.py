import os
import subprocess
import sys
import warnings

import pytest

import shadowdr as sd
from shadowdr import cli, problems


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SHADOWDR_CACHE", "0")

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["shadowdr", *args])
        with warnings.catch_warnings(action="default"), pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_the_default_prints_the_table_and_writes_the_figure(command, tmp_path):
    code, out, err = command("compare")
    assert (code, err) == (0, "")
    assert "shadow DR" in out
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_problem_from_a_file_and_a_warning_on_one_line(command, tmp_path):
    (tmp_path / "mine.py").write_text("import shadowdr as sd\np = sd.problems.box()")
    code, out, err = command(
        "compare", "mine.py:p", "--x0", "-1,2", "--lam", "0.5", "--t-end", "7", "--out", "a.pdf"
    )
    assert code == 0
    assert "t = 7" in out
    assert err.startswith("warning: lam=0.5")
    assert err.count("\n") == 1
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_every_number_may_be_a_fraction(command):
    options = "--lam 1/4 --h 1/3 --t-end 4/3 --x0 1/3,-2/7 --out a.npz"
    assert command("compare", *options.split())[0] == 0
    run = sd.load("a.npz")["shadow DR"]
    assert run.method.parameters["lam"] == 1 / 4
    assert run.t == pytest.approx([0, 1 / 3, 2 / 3, 1, 4 / 3])
    assert list(run.x[0]) == [1 / 3, -2 / 7]
    # Forward-backward converges just when λ < 2β.
    certify = "certify forward_backward --lam 2/3 --lipschitz inf --mu 0/1 --cocoercive"
    assert command(*certify.split(), "2/5")[1].startswith("proved")
    assert command(*certify.split(), "2/7")[1].startswith("refuted")


def test_list(command):
    listed = command("list")[1]
    assert all(name in listed for name in problems.__all__)


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("bx", "Did you mean 'box'"),
        ("--lam 0", "lam must be positive"),
        ("--lam big", "--lam"),
        ("--t-end 1/0", "--t-end"),
        ("--x0 1,2,3", "shape"),
        ("--x0 a,b", "--x0"),
        ("--out a.docx", ".png"),
        ("--out nowhere/a.png", "does not exist"),
        ("missing.py:p", "no file"),
        ("kink --x0 1", "z0"),
    ],
)
def test_an_error_is_one_line(command, tmp_path, args, cause):
    code, out, err = command("compare", *args.split())
    assert code != 0
    assert out == ""
    assert err.count("\n") == 1
    assert cause in err
    assert not list(tmp_path.iterdir())


def test_data_files(command, tmp_path):
    assert command("compare", "--t-end", "3", "--out", "a.npz", "--out", "a.csv")[0] == 0
    assert sd.load("a.npz")["DR"].t[-1] == 3
    assert (tmp_path / "a.csv").read_text().startswith("t,shadow_flow_x1,")


def test_certify(command):
    assert command("certify", "shadow-dr", "--lam", "1/3")[1].startswith("refuted")
    code, out, _ = command(
        "certify", "shadow_dr", "--lam", "0.1", "--h", "1", "--lipschitz", "2", "--mu", "1"
    )
    assert code == 0
    assert out.startswith("proved")
    assert "0.91496" in out
    for args, cause in [(["tseng"], "needs --lam"), (["pdhg", "--lam", "1"], "primal-dual")]:
        code, _, err = command("certify", *args)
        assert code == 1
        assert cause in err
        assert err.count("\n") == 1


def test_a_proof_is_printed_saved_and_checked(command, tmp_path):
    path = str(tmp_path / "proof.json")
    code, out, _ = command("certify", "ShadowFlow", "--lam", "2", "--proof", "--out", path)
    assert code == 0
    assert "V = ‖x + y − z̄‖²" in out
    assert "The proof is valid" in command("check", path)[1]
    assert command("check", __file__)[0] == 1
    steps = ["certify", "davis_yin", "--lam", "1.9", "--c-cocoercive"]
    assert command(*steps, "1")[1].startswith("proved")
    assert command(*steps, "0.9", "--out", path)[0] == 1
    steps = ["certify", "forward_backward", "--lam", "1"]
    assert command(*steps)[1].startswith("refuted")
    assert command(*steps, "--convex", "B")[1].startswith("proved")


def test_a_second_run_loads_all_its_compiled_code(tmp_path):
    script = """
import atexit, collections, jax, sys
from shadowdr import cli
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
atexit.register(lambda: print(events["cache_hits"], events["compile_requests_use_cache"]))
sys.argv = ["shadowdr", "compare", "kink", "--t-end", "2", "--out", "a.csv"]
cli.main()
"""
    options = dict(
        cwd=tmp_path,
        env=os.environ | dict(XDG_CACHE_HOME=str(tmp_path / "cache")),
        capture_output=True,
        text=True,
    )
    second = [subprocess.run([sys.executable, "-c", script], **options) for _ in range(2)][1]
    hits, requests = second.stdout.split()[-2:]
    assert hits == requests != "0"
    assert second.stderr == ""
