"""Run the examples on pages of the manual. As a script, it stores the pictures that they draw.

A link to ``figures/<page>-<anything>.png`` shows a figure of the code block before it.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from PIL import Image

from pfield.cli.main import main


def sections(page):
    """The language and text of each code block, and the pictures between it and the next."""
    flags = re.MULTILINE | re.DOTALL
    pieces = re.split(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), flags=flags)
    link = rf"\]\((figures/{page.stem}-[\w-]+\.png)\)"
    return [
        (language, text, re.findall(link, prose))
        for language, text, prose in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True)
    ]


def blocks(page):
    return [(language, text) for language, text, _ in sections(page)]


def run_block(language, text, names, filename):
    """A TOML or text block is written to the file that its first line names."""
    if language == "python":
        exec(compile(text, filename, "exec"), names)
    elif language == "toml":
        Path(text.split()[1]).write_text(text)
    elif language == "text" and (named := re.match(r"# (\S+\.csv)\n", text)):
        Path(named[1]).write_text(text)
    elif language == "sh":
        for command in re.findall(r"^pfield (.*)", text, re.MULTILINE):
            with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
                main(shlex.split(command, comments=True))
            assert stop.value.code == 0, command


def drawn_figures():
    return [plt.figure(number) for number in plt.get_fignums()]


def store_pictures(page):
    """Run the page as far as its last picture."""
    remaining, names = sections(page), {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        while any(pictures for _, _, pictures in remaining):
            language, text, pictures = remaining.pop(0)
            if language != "output":
                plt.close("all")
                run_block(language, text, names, page.name)
            for picture, figure in zip(pictures, drawn_figures()[: len(pictures)], strict=True):
                figure.savefig(png := io.BytesIO(), dpi=110, bbox_inches="tight")
                # A palette makes the file about a third of the size.
                image = (
                    Image.open(png)
                    .convert("RGB")
                    .quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2000)
                )
                image.save(page.parent / picture, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in sys.argv[1:]:
        store_pictures(Path(path).resolve())
