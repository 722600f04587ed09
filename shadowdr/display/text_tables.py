"""Small tables, as text and as HTML."""

import html


class Tabular:
    """A base class for what prints as a table. A subclass supplies `_table`."""

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, the rows with the heading first, and notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), *notes])

    def _repr_html_(self) -> str:
        title, rows, notes = self._table()
        body = _row("th", rows[0]) + "".join(_row("td", row) for row in rows[1:])
        below = "".join(_tagged("p", note) for note in notes)
        content = f"{_tagged('p', title)}<table>{body}</table>{below}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(_tagged(tag, cell) for cell in cells)}</tr>"


def _tagged(tag: str, text: str) -> str:
    # Notebooks would typeset whatever stands between two dollar signs.
    safe = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="text-align:left">{safe}</{tag}>'
