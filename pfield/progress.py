"""Progress bars, shown only in a notebook or when standard error is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Lock, Thread
from typing import Any

# The seconds before a bar appears by default, and the seconds between its updates.
_DELAY_SECONDS, _REFRESH_SECONDS = 2.0, 0.2
# The outermost `progress_bar` holds this lock, so that any nested in it are not shown.
_BAR_LOCK = Lock()


def _is_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _show(what: str, total: int | None, done: list[int], delay: Any, ended: Event) -> None:
    """Draw a bar labelled `what` until `ended` is set. It runs in a thread of its own.

    It first waits for `delay` seconds, or for ever if that is None. `done[0]` is the amount of work
    done so far, which the working thread updates.
    """
    if ended.wait(delay):
        return
    from rich import progress as rich
    from rich.console import Console

    last_column = rich.MofNCompleteColumn() if total else rich.TimeElapsedColumn()
    columns = [*rich.Progress.get_default_columns()[: 4 if total else 2], last_column]
    # The rich library can redirect printed output to standard error, where the bar is. Allow that
    # only on a terminal, so that piped results stay on standard output.
    options: dict[str, Any] = {"transient": True, "redirect_stdout": sys.stdout.isatty()}
    bar = rich.Progress(*columns, console=Console(stderr=True), auto_refresh=False, **options)
    task = bar.add_task(what, total=total, completed=done[0])
    bar_task: Any = bar.tasks[0]
    bar_task.start_time -= delay  # the work began before the bar appeared
    if _is_notebook():  # update an IPython display, since rich's live bar would need ipywidgets
        from IPython.display import HTML, display

        handle = display(bar.make_tasks_table(bar.tasks), display_id=True)
        while not ended.wait(_REFRESH_SECONDS):
            bar.update(task, completed=done[0])
            handle.update(bar.make_tasks_table(bar.tasks))
        handle.update(HTML(""))
        return
    with bar:
        while not ended.wait(_REFRESH_SECONDS):
            bar.update(task, completed=done[0], refresh=True)


@contextmanager
def progress_bar(
    what: str, total: int | None = None, done: int = 0, *, shown: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by an amount of work. It also works as a decorator.

    The bar appears at once if `shown` is True, never if False, and otherwise after two seconds.
    """
    count = [done]

    def advance(amount: int) -> None:
        count[0] += amount

    is_watched = _is_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if not is_watched or not _BAR_LOCK.acquire(blocking=False):
        yield advance
        return
    delay: float | None = 0.0 if shown else _DELAY_SECONDS
    if shown is False:
        delay = None
    ended = Event()
    thread = Thread(target=_show, args=(what, total, count, delay, ended), daemon=True)
    try:
        thread.start()
        yield advance
    finally:
        ended.set()
        _BAR_LOCK.release()
        thread.join()
