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
    """A number with enough digits to show two of `resolution`, such as its standard error."""
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else f"{value:g}"
    if not 0 < resolution < math.inf:
        return f"{value:.10g}" if 1e4 <= abs(value) < 1e10 else f"{value:.6g}"
    last = math.floor(math.log10(resolution)) - 1
    leading = math.floor(math.log10(max(abs(value), resolution)))
    if -7 < leading < 10 and last < 4:
        return f"{value:.{min(max(-last, 0), 15 - leading)}f}"
    return f"{value:.{min(leading - last, 15)}e}"


def printable(text: object) -> str:
    """Users' text with control characters spelt out, so that it cannot steer a terminal."""
    if (whole := str(text)).isprintable():
        return whole
    return "".join(c if c.isprintable() or c in "\n\xa0" else repr(c)[1:-1] for c in whole)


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
    """A result that defines `_view` can be printed, and shown in a notebook."""

    def _view(self) -> View:
        raise NotImplementedError

    def _record(self, *names: str) -> dict[str, Any]:
        """These attributes as plain values for JSON."""
        return json_ready({name: getattr(self, name) for name in names})

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def json_ready(value: Any) -> Any:
    """Plain Python values, with None for a number that is not finite."""
    if is_dataclass(value):
        return json_ready(vars(value))
    if isinstance(value, dict):
        return {str(key): json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    if hasattr(value, "tolist"):
        return json_ready(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
