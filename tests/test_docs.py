"""The manual's code runs and prints what is shown, its links work, and the public names are in it."""

import doctest
import re
from pathlib import Path

import pytest

import shadowdr as sd

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize("name", PAGES)
def test_page(name, tmp_path, monkeypatch, capsys):
    if name == "explorer.md":
        pytest.importorskip("ipywidgets")  # importing ipympl would switch the backend
    monkeypatch.chdir(tmp_path)
    text, names = PAGES[name].read_text(encoding="utf-8"), {"__name__": "manual"}
    for block, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.S):
        exec(compile(block, name, "exec"), names)
        printed, loosely = capsys.readouterr().out, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert not shown or doctest.OutputChecker().check_output(shown, printed, loosely), printed
    assert [
        link for link in re.findall(r"\]\(([^)#]+)", text) if not (PAGES[name].parent / link).exists()
    ] == []


def test_each_figure_in_the_gallery_links_to_its_script():
    text = PAGES["gallery.md"].read_text(encoding="utf-8")
    assert re.findall(r"\(images/(\w+)\.png\)", text) == re.findall(r"\(\.\./experiments/(\w+)\.py\)", text)


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES.values())
    for module in (sd, sd.methods, sd.operators, sd.problems, sd.plots):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert module is sd.problems or name.lower() in manual.lower(), name
