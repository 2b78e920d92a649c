"""Correlated errors: a Gaussian process or a group effect, applied before the sensor noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pfield.chain.stage import NOT_NEGATIVE, POSITIVE, SNR, Range, Setting, Stage
from pfield.errors import ModelError, check_choice, listed

_ROOT_3, _ROOT_5 = 3**0.5, 5**0.5
# Each kernel gives the correlation at distance d, in units of `length`. The caller passes NumPy's
# or PyTensor's `exp`.
KERNELS: dict[str, Callable[[Any, Any], Any]] = {
    "exponential": lambda d, exp: exp(-d),
    "matern32": lambda d, exp: (1 + _ROOT_3 * d) * exp(-_ROOT_3 * d),
    "matern52": lambda d, exp: (1 + _ROOT_5 * d + 5 / 3 * d * d) * exp(-_ROOT_5 * d),
    "squared_exponential": lambda d, exp: exp(-0.5 * d * d),
}


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Stage):
    """An error that several rows share. It is integrated out of the likelihood.

    It is added to the field, or to its logarithm under log-normal and counting noise.

    Parameters
    ----------
    kind : {"exponential", "matern32", "matern52", "squared_exponential", "group"}
        The kernel of a Gaussian process, or one draw for all rows with the same value of `by`.
    over : sequence of str
        For a Gaussian process, the columns in which distance is measured.
    by : str, optional
        A column of group labels. Rows with different labels are independent. For ``"sensor"``, if
        the table has no such column, rows at the same position count as one sensor.
    sigma : float, array or str
        The standard deviation: a number, or an expression of parameters and columns.
    length : float or str
        For a Gaussian process, the distance over which the correlation decays.
    if_repeated : bool
        If true, this error applies only to a fit in which some label of `by` has several readings,
        since otherwise it cannot be told from the noise. In any other fit it is left out, with the
        parameters that only it uses.

    Examples
    --------
    >>> ground = pf.Correlation("exponential", over=["x", "y"], sigma=0.4, length=15)
    >>> link = pf.Correlation("group", by="sensor", sigma=3)
    >>> model = pf.Model("a + b * x", {"a": pf.Free(), "b": pf.Free()}, pf.Gaussian(1),
    ...                  correlation=[ground, link])
    """

    kind: str  # type: ignore[misc]
    over: Sequence[str] = ()
    by: str | None = None
    sigma: Setting = None
    length: Setting = None
    if_repeated: bool = False
    role = "correlation"
    ranges: ClassVar[dict[str, Range]] = {"sigma": NOT_NEGATIVE, "length": POSITIVE}

    def __post_init__(self) -> None:
        check_choice("correlation.kind", self.kind, [*KERNELS, "group"], ModelError)
        over = [self.over] if isinstance(self.over, str) else self.over
        if not isinstance(over, list | tuple) or not all(isinstance(name, str) for name in over):
            raise ModelError(f"correlation.over must list columns, not {self.over!r:.60}.")
        object.__setattr__(self, "over", tuple(dict.fromkeys(over)))
        if not isinstance(self.by, str | None):
            raise ModelError(f"correlation.by must name one column, not {self.by!r:.60}.")
        if not isinstance(self.if_repeated, bool) or (self.if_repeated and self.by is None):
            raise ModelError("correlation.if_repeated is true or false, and needs `by`.")
        needed = ["sigma", "by"] if self.kind == "group" else ["sigma", "over", "length"]
        if absent := [name for name in needed if name not in self.arguments()]:
            raise ModelError(f"a correlation of kind {self.kind!r} needs {listed(absent)}.")
        if self.kind == "group" and (self.over or self.length is not None):
            raise ModelError("a group effect has no `over` or `length`. Name a kernel as its kind.")
        if any(isinstance(setting, SNR) for setting in self.settings().values()):
            raise ModelError("a correlation's settings cannot be an SNR. Give numbers.")
        super().__post_init__()
        if isinstance(self.length, np.ndarray):
            raise ModelError("correlation.length must be the same for every row.")

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if _is_set(value)}

    def __repr__(self) -> str:
        return super().__repr__().replace(f"kind={self.kind!r}, ", "")


def _is_set(value: Any) -> bool:
    """Whether an argument differs from the defaults False and (), which a model file omits."""
    is_empty_tuple = isinstance(value, tuple) and not value
    return value is not False and not is_empty_tuple
