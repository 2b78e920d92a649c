"""Progress bars, shown only in a notebook or when standard error is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Lock, Thread
from typing import Any

# The seconds before a bar appears by default, and the seconds between its updates.
_PATIENCE, _REFRESH = 2.0, 0.2
# The outermost task holds this lock, so that nested tasks show no bars.
_SHOWING = Lock()


def _is_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _show(what: str, total: int | None, done: list[int], delay: Any, ended: Event) -> None:
    if ended.wait(delay):
        return
    from rich import progress as rich
    from rich.console import Console

    last = rich.MofNCompleteColumn() if total else rich.TimeElapsedColumn()
    columns = [*rich.Progress.get_default_columns()[: 4 if total else 2], last]
    # Do not let rich redirect piped results to standard error, where the bar is.
    options: dict[str, Any] = {"transient": True, "redirect_stdout": sys.stdout.isatty()}
    bar = rich.Progress(*columns, console=Console(stderr=True), auto_refresh=False, **options)
    task = bar.add_task(what, total=total, completed=done[0])
    shown: Any = bar.tasks[0]
    shown.start_time -= delay
    if _is_notebook():  # rich would need ipywidgets
        from IPython.display import HTML, display

        handle = display(bar.make_tasks_table(bar.tasks), display_id=True)
        while not ended.wait(_REFRESH):
            bar.update(task, completed=done[0])
            handle.update(bar.make_tasks_table(bar.tasks))
        handle.update(HTML(""))
        return
    with bar:
        while not ended.wait(_REFRESH):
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
    if not is_watched or not _SHOWING.acquire(blocking=False):
        yield advance
        return
    delay, ended = None if shown is False else 0.0 if shown else _PATIENCE, Event()
    thread = Thread(target=_show, args=(what, total, count, delay, ended), daemon=True)
    try:
        thread.start()
        yield advance
    finally:
        ended.set()
        _SHOWING.release()
        thread.join()
