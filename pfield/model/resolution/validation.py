"""Checks that a declaration uses its names consistently."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from pfield.chain.correlation import Correlation
from pfield.chain.likelihood import Chain
from pfield.chain.ordered import MAX_ESTIMATED
from pfield.errors import ModelError, check_count, listed, suggestion
from pfield.model.declaration.declaration import RESERVED_NAMES
from pfield.model.declaration.parameters import Free
from pfield.model.resolution.random_effects import ResolvedEffects
from pfield.model.resolution.settings import Settings


def check_all_used(declared: Sequence[str], used: Sequence[str], known: Sequence[str]) -> None:
    """Refuse a declared parameter that nothing mentions, and any use of a reserved name.

    `used` has the names that the likelihood depends on. `known` also has those that are mentioned
    only by an inactive part of the model, such as an absent source.
    """
    for name in declared:
        if name not in known:
            hint = suggestion(name, [n for n in used if n not in declared] or used)
            raise ModelError(f"parameters.{name} is not used by the field or the chain. {hint}")
    for name in set(used) & set(RESERVED_NAMES):
        raise ModelError(f"the field and the chain cannot use the name {name!r}.")


def check_estimable(settings: Settings, unknown: set[str], chain: Chain) -> None:
    """Refuse a free parameter or a random effect in a setting that cannot be estimated.

    The likelihood is either not smooth in such an argument, or does not depend on it.
    """
    for key in (key for key in chain.settings() if key not in chain.smooth_keys()):
        if not (estimated := [name for name in settings.names_in(key) if name in unknown]):
            continue
        if key != "quantizer.thresholds":
            hint = ", though a table's thresholds can" if key.startswith("quantizer") else ""
            raise ModelError(f"{key} cannot be estimated{hint}. Fix {listed(estimated)}.")
        if chain.noise.is_count:
            raise ModelError(
                f"thresholds cannot be estimated under {chain.noise.kind} noise, because counts "
                f"cannot place one between two whole numbers. Fix {listed(estimated)}."
            )
        check_count(
            "the number of thresholds in a table that is estimated",
            len(settings.parsed[key]),
            1,
            MAX_ESTIMATED,
            ModelError,
        )


def check_noise_uses_field(settings: Settings, *, is_hidden: bool) -> None:
    """Check that noise given as a PyMC distribution has the field in one of its arguments.

    `is_hidden` says that the name `field` means something else, such as a parameter or a column.
    """
    keys = (key for key in settings.parsed if key.startswith("noise"))
    if not any("field" in settings.names_in(key) for key in keys):
        raise ModelError('no argument of the noise uses the field. Set one to "field".')
    if is_hidden:
        raise ModelError(
            "the noise needs `field` to mean the field. Rename the parameter or column that "
            "has that name."
        )


def check_margins(
    free: Mapping[str, Free], positions: Sequence[Mapping[str, str]], columns: Sequence[str]
) -> None:
    """Refuse a `margin` on a parameter that is not a source's position along one of the columns."""
    placed = {name for source in positions for axis, name in source.items() if axis in columns}
    for name in free:
        if free[name].margin is not None and name not in placed:
            raise ModelError(
                f"parameters.{name}: margin can be used only for a source's position along the "
                "column x, y or z."
            )


def check_correlations(
    terms: Mapping[str, Correlation], settings: Settings, parameters: Iterable[str]
) -> None:
    """Refuse a correlation if `over` or `by` names a parameter, or if `length` uses a column."""
    for key, term in terms.items():
        if clashes := set(parameters) & {*term.over, term.by}:
            raise ModelError(f"{key}: {listed(clashes)} is a parameter, and must be a column.")
        names = [] if term.length is None else settings.names_in(f"{key}.length")
        if columns := [name for name in names if name not in parameters]:
            raise ModelError(
                f"{key}.length must be the same for every row, but {listed(columns)} is not a "
                "parameter. Declare it as one."
            )


def check_derived(
    name: str, needs: Sequence[str], known: Collection[str], *, is_used: bool
) -> None:
    """Refuse an unused derived quantity that mentions an unknown name.

    A mistyped parameter would be taken for a column, and the quantity would never be reported.
    """
    if is_used:
        return
    for unknown in (n for n in needs if n not in known):
        raise ModelError(
            f"derived.{name} uses {unknown!r}, which is not a parameter, and nothing uses "
            f"{name}. {suggestion(unknown, known)}"
        )


def check_random_effects(random: ResolvedEffects, terms: Iterable[Correlation]) -> None:
    """Refuse random effects that depend on `field`, or that are used with a Gaussian process."""
    for term in (term for term in terms if term.over and random.per):
        raise ModelError(
            f"the random effect {listed(random.per)} cannot be used with a correlation of kind "
            f"{term.kind!r}. With such a correlation, an effect can only be added to the field: "
            'declare it as a correlation of kind "group".'
        )
    if "field" in random.needs:
        raise ModelError("the mean and the spread of a random effect cannot use `field`.")
