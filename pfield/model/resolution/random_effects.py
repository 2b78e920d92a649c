"""A model's random effects, with their means and spreads parsed and put in order."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.errors import DataError, ModelError, listed
from pfield.model.data.sensors import Sensors, group_column
from pfield.model.declaration.derived import Derived
from pfield.model.declaration.random import Random, standard_normal_name
from pfield.model.resolution.settings import Settings


class ResolvedEffects:
    """The random effects that a model uses.

    `per` maps each effect that is integrated out to the column that defines its groups, and lists
    an effect after any that it depends on. `needs` lists the parameters, effects and columns that
    the means and spreads (standard deviations) use. An effect with `if_repeated` set is inactive,
    and is held at its mean.
    """

    def __init__(
        self,
        declared: Mapping[str, Random],
        used: Iterable[str],
        free: Iterable[str],
        fixed: Mapping[str, float],
        derived: Derived,
    ) -> None:
        stages = {
            f"parameters.{name}": replace(effect, spread=0.0) if effect.if_repeated else effect
            for name, effect in declared.items()
        }
        self.settings = Settings(stages, free, fixed, derived)
        # For each effect that the model uses, directly or through another effect, the names in its
        # mean and its spread.
        self._needs: dict[str, list[str]] = {}
        to_visit = [name for name in used if name in declared]
        while to_visit:
            if (name := to_visit.pop(0)) not in self._needs:
                self._needs[name] = [*self._names_in(name, "mean"), *self._names_in(name, "spread")]
                to_visit += [other for other in self._needs[name] if other in declared]
        self.needs = [name for names in self._needs.values() for name in names]
        try:
            dependencies = {
                name: [other for other in self._needs[name] if other in declared]
                for name in declared
                if name in self._needs
            }
            self._order = list(TopologicalSorter(dependencies).static_order())
        except CycleError as error:
            cycle = listed(dict.fromkeys(error.args[1]))
            raise ModelError(f"the random effects {cycle} have a circular definition.") from None
        self._declared = declared
        self.per = {n: declared[n].per for n in self._order if not declared[n].if_repeated}

    def _names_in(self, name: str, setting: str) -> list[str]:
        return self.settings.names_in(f"parameters.{name}.{setting}")

    def mean_and_spread(self, name: str, values: Mapping[str, Tensor]) -> list[Tensor]:
        keys = (f"parameters.{name}.{setting}" for setting in ("mean", "spread"))
        return [self.settings.tensor(key, values) for key in keys]

    def computed(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A copy of `values`, with each random effect that it lacks added as mean + spread * z.

        The standard normal z is taken from `values`, under `standard_normal_name`. Without it, the
        effect equals its mean.
        """
        values = dict(values)
        for name in (name for name in self._order if name not in values):
            mean, spread = self.mean_and_spread(name, values)
            z = values.get(standard_normal_name(name))
            values[name] = mean if z is None else mean + pt.mul(spread, z)
        return values

    def check_table(self, sensors: Sensors, per_of_parameters: Mapping[str, str]) -> None:
        """Refuse a random effect whose mean or spread differs between rows of the same group.

        A spread that is a column must not be negative either. `per_of_parameters` maps each free
        parameter that has one value for each group to the column that defines those groups.
        """
        by_label = {**per_of_parameters, **self.per}
        for name, per in self.per.items():
            labels = sensors.values[group_column(per)].astype(int)
            for other in self._needs[name]:
                column = group_column(by_label[other]) if other in by_label else other
                if (values := sensors.values.get(column)) is None:
                    continue
                first_in_label = pd.Series(values).groupby(labels).transform("first").to_numpy()
                for row in np.flatnonzero(values != first_in_label)[:1]:
                    raise DataError(
                        f"{sensors.describe_row(row)}: {by_label.get(other, other)} differs "
                        f"between the rows of {per} {sensors.groups[per][labels[row]]!r}, but the "
                        f"mean and the spread of {name} must be the same for all of them."
                    )
            spread = str(self._declared[name].spread).strip()
            for row in np.flatnonzero(np.less(sensors.values.get(spread, 0), 0))[:1]:
                raise DataError(
                    f"{sensors.describe_row(row)}: {spread} is {sensors.values[spread][row]:g}, "
                    f"but the spread of {name} must be zero or positive."
                )
