"""Draw several pictures on one figure, without needing a display."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure

# A panel is a title and a function that draws on the axes passed as `ax`. If the title is "", the
# one that the function sets is kept.
Panel = tuple[str, Callable[..., Any]]


def panel_figure(panels: Sequence[Panel], columns: int, title: str, height: float) -> Figure:
    """Draw the panels in a grid with this many columns. Each row is `height` inches tall."""
    rows = -(-len(panels) // columns)
    figure = Figure(
        figsize=((6.6 if columns == 1 else 5.2) * columns, height * rows), layout="constrained"
    )
    if title:
        figure.suptitle(title, fontweight="bold", parse_math=False)
    for number, (label, draw) in enumerate(panels, 1):
        ax = draw(ax=figure.add_subplot(rows, columns, number))
        ax.set_title(label or ax.get_title(), fontsize="medium", parse_math=False)
    return figure
