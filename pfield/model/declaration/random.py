"""Random effects: parameters that vary between groups of rows, and are integrated out."""

from dataclasses import dataclass
from typing import ClassVar

from pfield.chain.stage import FINITE, NOT_NEGATIVE, Range, Stage, is_number
from pfield.errors import ModelError


@dataclass(frozen=True, eq=False, repr=False)
class Random(Stage):
    """A normal random effect, with one value for each label of a column.

    Give it as a value in a model's ``parameters``. It may enter the field, the noise or the
    channel in any way.
    `fit` integrates it out, and gives its likeliest values in `Fit.effects`.

    Parameters
    ----------
    per : str
        The column whose labels define the groups. For ``"sensor"``, if the table has no such
        column, rows at the same position count as one sensor.
    spread : float or str
        The standard deviation: a number, or an expression of parameters and of columns that are
        constant within a label.
    mean : float or str
        The mean, in the same forms as `spread`. It may name another random effect, if this
        effect's labels are nested within that effect's.
    if_repeated : bool
        If true, the effect applies only to a fit in which some label has several readings, since
        otherwise it cannot be told from the noise. In any other fit it is held at its mean, and the
        parameters that only its spread uses are left out.

    Examples
    --------
    >>> free = {"level": pf.Random("site", "tau", mean="mu"), "mu": pf.Free(), "tau": pf.Free(0)}
    >>> data = {"site": list("aabbcc"), "reading": [1, 2, 4, 5, 7, 8]}
    >>> fit = pf.fit(pf.Model("level", free, pf.Gaussian(0.5)), data)
    >>> fit.effects["estimate"].round(2).to_dict()
    {'level[a]': 1.56, 'level[b]': 4.5, 'level[c]': 7.44}
    """

    per: str
    spread: float | str
    mean: float | str = 0
    if_repeated: bool = False
    role, kind = "Random", "Random"
    ranges: ClassVar[dict[str, Range]] = {"spread": NOT_NEGATIVE, "mean": FINITE}

    def __post_init__(self) -> None:
        if not isinstance(self.per, str):
            raise ModelError(f"per must name one column, not {self.per!r:.60}.")
        for name in self.ranges:
            if not (is_number(value := getattr(self, name)) or isinstance(value, str)):
                raise ModelError(f"{name} must be a number or an expression, not {value!r:.60}.")
        if not isinstance(self.if_repeated, bool):
            raise ModelError(f"if_repeated must be true or false, not {self.if_repeated!r:.60}.")
        super().__post_init__()


def standard_normal_name(effect: str) -> str:
    """The name of the standard normal variable z, in effect = mean + spread * z."""
    return f"{effect}_score"
