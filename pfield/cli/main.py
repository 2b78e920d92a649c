"""The `pfield` command. Each subcommand imports PyMC only once it runs."""

import logging
import os
import sys
import warnings
from typing import Annotated

import typer

import pfield
from pfield.cli import basics, calibrate, design, fit, predict, questions, report, study, track
from pfield.cli.groups import with_groups
from pfield.cli.output import LogPrinter, say
from pfield.errors import PfieldError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    basics.demo,
    basics.models,
    basics.simulate,
    fit.fit,
    questions.bound,
    questions.identify,
    questions.sample,
    predict.predict,
    track.track,
    calibrate.calibrate,
    calibrate.validate,
    study.study,
    report.report,
):
    app.command()(with_groups(command))
app.add_typer(design.app, name="design")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pfield {pfield.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Estimate a physical field from sparse, quantized, noisy sensors.

    \b
    Examples:
      pfield demo
      pfield simulate bell --count 40 --seed 1 -o readings.csv
      pfield fit bell readings.csv
    """


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0 for a result, 2 for unusable input and 1 otherwise."""
    # Warning filters are global, so restore them afterwards in case `main` is called from Python.
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", r"\s*ArviZ is undergoing|PyTensor could not link to a BLAS"
        )
        warnings.showwarning = lambda message, *_, **__: say(f"warning {message}")
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    """Run the app with pfield's log shown, and turn errors into messages and exit statuses."""
    logger, handler = logging.getLogger("pfield"), LogPrinter()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="pfield")
    except PfieldError as error:
        say(f"error: {error}")
        sys.exit(2)
    except (KeyboardInterrupt, SystemExit) as stop:
        # Typer turns Ctrl-C into status 130.
        if getattr(stop, "code", 130) != 130:
            raise
        say("interrupted")
        sys.exit(1)
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Discard further output, so that Python
        # does not report another error when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        logger.removeHandler(handler)
