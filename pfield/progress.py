"""A progress bar on standard error, shown only to someone who is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(
    what: str, total: int, done: int = 0, *, shown: bool = True
) -> Iterator[Callable[[int], None]]:
    """Give a function to call with each further amount of finished work."""
    console = Console(stderr=True)
    watched = shown and (console.is_terminal or console.is_jupyter)
    if not watched:
        yield lambda amount: None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    redirect = sys.stdout.isatty()  # results must not follow the bar to standard error
    with Progress(*columns, console=console, transient=True, redirect_stdout=redirect) as progress:
        task = progress.add_task(what, total=total, completed=done)
        yield lambda amount: progress.advance(task, amount)
