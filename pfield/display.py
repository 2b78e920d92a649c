"""How a result shows itself, as text in a terminal and as HTML in a notebook."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

UNDEFINED = "undefined"
# TeX's special characters, written for math mode, where MathJax, KaTeX and LaTeX agree on them.
_TEX_SPECIALS = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\tilde{\ }}",
    "<": r"{\lt}",
    ">": r"{\gt}",
}


def to_precision(value: float, resolution: float = math.nan) -> str:
    """Format a number down to the second significant digit of `resolution`.

    The resolution is usually a standard error: 3.14159 with an error of 0.025 gives "3.142".
    Without one, about six digits are shown.
    """
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else f"{value:g}"
    if not 0 < resolution < math.inf:
        return f"{value:.10g}" if 1e4 <= abs(value) < 1e10 else f"{value:.6g}"
    # The powers of ten of the last and of the first digit to show.
    last_digit = math.floor(math.log10(resolution)) - 1
    first_digit = math.floor(math.log10(max(abs(value), resolution)))
    # Use an exponent only for an extreme number or a resolution of 1e5 or more. Either way, show no
    # more than the 16 digits that a float holds.
    if -7 < first_digit < 10 and last_digit < 4:
        return f"{value:.{min(max(-last_digit, 0), 15 - first_digit)}f}"
    return f"{value:.{min(first_digit - last_digit, 15)}e}"


def printable(text: object) -> str:
    """A user's text with control characters escaped, so that it cannot alter a terminal."""
    string = str(text)
    if string.isprintable():
        return string
    return "".join(c if c.isprintable() or c in "\n\xa0" else repr(c)[1:-1] for c in string)


def tex_text(text: object) -> str:
    """Users' text for TeX's math mode: upright, and with no character that TeX would act on."""
    pieces = re.split(r"([#$%&_{}\\^~<>])", printable(text).replace("\n", " "))
    return "".join(_TEX_SPECIALS.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)


@dataclass(frozen=True)
class View:
    """A title, a table whose first row is its header, and notes and warnings below it."""

    title: str
    table: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    warnings: Sequence[object] = ()

    def text(self, *, with_warnings: bool = True) -> str:
        """The view as plain text, with aligned columns and the notes wrapped to 100 characters."""
        rows = [[printable(cell) for cell in row] for row in self.table]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        below = [*self.notes, *(f"warning {w}" for w in self.warnings if with_warnings)]
        lines_below = (line for note in below for line in printable(note).split("\n"))
        wrapped = [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines_below]
        return "\n\n".join(
            filter(None, [printable(self.title), "\n".join(lines), "\n".join(wrapped)])
        )

    def html(self) -> str:
        def cells(row: Sequence[str], tag: str) -> str:
            first = f'<th style="text-align:left">{html.escape(row[0])}</th>'
            return first + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])

        rows = [f"<tr>{cells(row, 'td' if n else 'th')}</tr>" for n, row in enumerate(self.table)]
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        style = "border-left:4px solid #d9822b;padding-left:0.6em;white-space:pre-line"
        notes += [f'<p style="{style}">{html.escape(str(w))}</p>' for w in self.warnings]
        table = f"<table>{''.join(rows)}</table>" if rows else ""
        body = f"<p><b>{html.escape(self.title)}</b></p>{table}{''.join(notes)}"
        # These classes stop MathJax from typesetting a label that has dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Displayed:
    """The base class of results. A subclass defines `_view`, which gives its text and HTML."""

    def _view(self) -> View:
        raise NotImplementedError

    def _record(self, *names: str) -> dict[str, Any]:
        """The named attributes, as a dict of plain values for JSON."""
        return json_ready({name: getattr(self, name) for name in names})

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def json_ready(value: Any) -> Any:
    """Convert arrays, dataclasses and containers to the types that JSON can hold.

    A number that is not finite becomes None.
    """
    if is_dataclass(value):
        return json_ready(vars(value))
    if isinstance(value, dict):
        return {str(key): json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    if hasattr(value, "tolist"):
        return json_ready(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
