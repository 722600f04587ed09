"""Programs written against a release keep working. The files beside this one are never edited."""

import json
from pathlib import Path

import pytest
from release.surface import surface

HERE = Path(__file__).parent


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


def test_the_released_names_and_parameters_are_there_in_their_order():
    released, today = json.loads((HERE / "surface.json").read_text(encoding="utf-8")), surface()
    assert sorted(set(released) - set(today)) == []
    assert [name for name, then in released.items() if then and not accepts(today[name], then)] == []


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


@pytest.mark.parametrize("page", sorted(HERE.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "manual"})
