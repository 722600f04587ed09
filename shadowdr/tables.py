"""Small tables, as text and as HTML."""

import html


def as_text(title: str, rows: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([title, *lines, *notes])


def as_html(title: str, rows: list[list[str]], notes: list[str]) -> str:
    def tagged(tag: str, text: str) -> str:
        # Notebooks would typeset whatever stands between two dollar signs.
        safe = html.escape(text).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:left">{safe}</{tag}>'

    body = "".join(
        f"<tr>{''.join(tagged('td' if i else 'th', c) for c in row)}</tr>" for i, row in enumerate(rows)
    )
    below = "".join(tagged("p", note) for note in notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", title)}<table>{body}</table>{below}</div>'
    )
