"""What a site needs and a code host does not: navigation, an index.html, and a page behind each link."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx


def contents(caption: str, entries: list[str]) -> str:
    """A section of the sidebar, in Markdown."""
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", *entries, "```", ""])


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The manual goes in the order of the README's table, and then come any pages that it leaves out."""
    if name == app.config.root_doc:
        listed = re.findall(r"^\| *\[[^]]+\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
        present = sorted(f"docs/{page.stem}" for page in app.srcdir.glob("docs/*.md"))
        source[0] += contents("Manual", [*dict.fromkeys(listed + present)])
        source[0] += contents("Notebooks", ["notebooks/*"])
        source[0] += contents("Reference", ["docs/reference/*"])


def open_folders(app: Sphinx, name: str, source: list[str]) -> None:
    """A site cannot list a folder. A link to one goes to its first notebook, or else becomes plain text."""

    def opened(link: re.Match[str]) -> str:
        folder = (app.srcdir / name).parent / link["target"]
        if not folder.is_dir():
            return link[0]
        first = min(folder.glob("*.ipynb"), default=None)
        if first is None:
            return link["text"]
        return f"[{link['text']}]({Path(link['target'], first.name).as_posix()})"

    source[0] = re.sub(r"\[(?P<text>[^][]+)\]\((?P<target>[\w./-]+)\)", opened, source[0])


def show_script(app: Sphinx, name: str, source: list[str]) -> None:
    """A study's script becomes a page, to which the gallery links."""
    if name.startswith("experiments/"):
        source[0] = f"---\norphan: true\n---\n\n# {name}.py\n\n````python\n{source[0]}````\n"


def add_index(app: Sphinx, failure: Exception | None) -> None:
    if failure is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("source-read", open_folders)
    app.connect("source-read", show_script)
    app.add_source_suffix(".py", "myst-nb")
    app.connect("build-finished", add_index)
