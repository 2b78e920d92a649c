"""Run a graph without compiling it: right for whatever runs once, on whole arrays."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

UNCOMPILED = Mode(linker="py", optimizer=None)


def graph_function(
    inputs: Sequence[Any], outputs: Sequence[Any], mode: Any = UNCOMPILED
) -> Callable[..., list[np.ndarray]]:
    """A PyTensor function that threads can share, and that gives NaN and inf silently.

    A graph evaluates both branches of every `switch`, so a floating-point fault means nothing.
    """
    function = pytensor.function(
        list(inputs), list(outputs), mode=mode, on_unused_input="ignore", accept_inplace=True
    )
    lock = Lock()

    def call(*values: Any) -> list[np.ndarray]:
        with lock, np.errstate(all="ignore"):
            return [np.asarray(result) for result in function(*values)]

    return call


def evaluate(outputs: Sequence[Any]) -> list[np.ndarray]:
    """The values of tensors that depend on constants and shared data alone."""
    return graph_function([], outputs)()
