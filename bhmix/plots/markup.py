"""Pieces of HTML. All text is escaped here, so users' names stay text."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_MOST_ROWS = 120  # of a table


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def items(texts: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(text)}</li>" for text in texts)}</ul>'


def table(head: Sequence[object], rows: Sequence[Sequence[object]], rest: str = "") -> str:
    """The first cell heads its row. `rest` says where to find the rows of a table that is cut."""
    titles = "".join(f"<th>{escape(str(title))}</th>" for title in head)
    body = "".join(
        f'<tr><th scope="row">{escape(str(first))}</th>'
        + "".join(f"<td>{escape(str(cell))}</td>" for cell in cells)
        + "</tr>"
        for first, *cells in rows[:_MOST_ROWS]
    )
    cut = f"These are the first {_MOST_ROWS} of {len(rows):,} rows. {rest}"
    parts = f"<thead><tr>{titles}</tr></thead><tbody>{body}</tbody>"
    whole = f'<div class="wide"><table>{parts}</table></div>'
    return whole + (paragraph(cut, "small") if len(rows) > _MOST_ROWS else "")


def image(png: bytes, title: str) -> str:
    source = base64.b64encode(png).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{source}">'


def section(title: str, *parts: str, kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{escape(title)}</h2>{"".join(parts)}</section>'
