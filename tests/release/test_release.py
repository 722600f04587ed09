"""Programs written against a release keep working. The folder of a release is never edited."""

import importlib.util
import json
from pathlib import Path

import pytest
from release.surface import surface

HERE = Path(__file__).parent
PAGES = sorted(HERE.glob("*/manual/*.txt"))

# These took `*states`, which had to be those that they now name.
NAMED = {
    "a_saddle_scheme.dissipation",
    *(f"shadowdr.{flow}Flow.dissipation" for flow in ("Gradient", "Reflected", "Tseng")),
}


def accepts(now, then):
    """Whether every call that fitted the parameters `then` means the same with those of `now`."""

    def positional(parameters):
        return [p[:2] for p in parameters if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]

    names, required = [p[0] for p in then], {p[0] for p in then if not p[2]}
    return (
        positional(now)[: len(positional(then))] == positional(then)
        and [p[0] for p in now if p[0] in names] == names
        and all(p[2] or p[0] in required or p[1].startswith("VAR") for p in now)
    )


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", ["3d1444f", "064b13a"])
def test_the_released_names_and_parameters_are_there_in_their_order(release, today):
    released = json.loads((HERE / release / "surface.json").read_text(encoding="utf-8"))
    if not importlib.util.find_spec("ipympl"):
        released = {name: then for name, then in released.items() if not name.startswith("an_explorer")}
    assert sorted(set(released) - set(today)) == []
    changed = {name for name, then in released.items() if then and not accepts(today[name], then)}
    assert sorted(changed - NAMED) == []


def test_a_moved_renamed_or_newly_required_parameter_would_be_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]
    assert accepts([a, b, ["c", "KEYWORD_ONLY", True]], [a, b])
    for now in (
        [b, a],
        [a],
        [a, ["c", *b[1:]], b],
        [a, [*b[:2], False]],
        [a, b, ["c", "KEYWORD_ONLY", False]],
    ):
        assert not accepts(now, [a, b])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    if page.stem == "explorer":
        pytest.importorskip("ipywidgets")  # importing ipympl would switch the backend
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "manual"})
