"""Small tables, as text and as HTML."""

import html


class Tabular:
    """What prints as a table."""

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, the rows with the heading first, and notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), *notes])

    def _repr_html_(self) -> str:
        title, rows, notes = self._table()
        cells = ["".join(_tagged("td" if i else "th", cell) for cell in row) for i, row in enumerate(rows)]
        body = "".join(f"<tr>{row}</tr>" for row in cells)
        above, below = _tagged("p", title), "".join(_tagged("p", note) for note in notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{above}<table>{body}</table>{below}</div>'


def _tagged(tag: str, text: str) -> str:
    # Notebooks would typeset whatever stands between two dollar signs.
    safe = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="text-align:left">{safe}</{tag}>'
