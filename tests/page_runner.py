"""Run the examples on pages of the manual. As a script, it stores what they draw and print.

A link to ``figures/<page>-<anything>.png`` shows a figure of the code block before it. A block
marked ``output`` shows what that code printed; ``output random`` says that it came from a sampler.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from PIL import Image

from pfield.cli.main import main

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def sections(page):
    """The language and text of each code block, and the pictures between it and the next."""
    flags = re.MULTILINE | re.DOTALL
    pieces = re.split(r"^```([\w ]+)\n(.*?)^```", page.read_text("utf-8"), flags=flags)
    link = rf"[(\"]((?:docs/)?figures/{page.stem.lower()}-[\w-]+\.png)[)\"]"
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


def is_same_output(printed, shown, is_random):
    """The words must agree. A number may be rounded the other way, or differ by 3% if random."""
    (words, numbers), (shown_words, shown_numbers) = (
        (NUMBER.sub("#", text).split(), NUMBER.findall(text)) for text in (printed, shown)
    )

    def is_close(number, shown_number):
        last_digit = 10.0 ** Decimal(shown_number).as_tuple().exponent
        slack = 0.03 * abs(float(shown_number)) if is_random else 0
        return abs(float(number) - float(shown_number)) <= 1.001 * last_digit + slack

    return words == shown_words and all(map(is_close, numbers, shown_numbers))


def store_picture(figure, path):
    figure.savefig(png := io.BytesIO(), dpi=130, bbox_inches="tight")
    # A palette makes the file about a third of the size.
    image = Image.open(png).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2000)
    image.save(path, optimize=True)


def store_results(page):
    """Run the page, save its pictures, and rewrite its output blocks."""
    names, outputs = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, text, pictures in sections(page):
            if not language.startswith("output"):
                plt.close("all")
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    run_block(language, text, names, page.name)
            else:
                outputs.append(re.sub(r" +\n", "\n", printed.getvalue()))
            for picture, figure in zip(pictures, drawn_figures()[: len(pictures)], strict=True):
                store_picture(figure, page.parent / picture)
    block = re.compile(r"^(```output[\w ]*\n).*?^```", re.MULTILINE | re.DOTALL)
    text = block.sub(lambda found: f"{found[1]}{outputs.pop(0)}```", page.read_text("utf-8"))
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in sys.argv[1:]:
        store_results(Path(path).resolve())
