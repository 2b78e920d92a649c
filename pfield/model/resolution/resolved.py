"""Turn a declaration, once its names are resolved, into tensors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pfield.chain.correlation import Correlation
from pfield.chain.distribution import as_float_tensor
from pfield.chain.likelihood import Chain
from pfield.chain.precision import check_double_precision
from pfield.chain.stage import SNR, Tensor, is_number
from pfield.errors import ModelError, listed
from pfield.evaluate import evaluate
from pfield.model.data.geography import NORTH
from pfield.model.data.readings import INTERVAL_COLUMNS
from pfield.model.data.sensors import AXES, EFFECT, MAP, UNKNOWN, label_column
from pfield.model.declaration.declaration import Declaration
from pfield.model.declaration.scenario import area_nodes
from pfield.model.resolution.directions import computes_an_angle, seen_from_sensors
from pfield.model.resolution.names import ResolvedNames
from pfield.model.resolution.roots import with_smooth_roots

# To convert a signal-to-noise ratio, the signal's power is averaged over a rectangle with this many
# Gauss-Legendre nodes along each side. That gives the mean square of a Gaussian bell to ten digits.
_SNR_NODES = 48


class ResolvedModel(ResolvedNames):
    """A checked declaration that can build the tensors of its field, chain and correlations.

    `ResolvedNames` describes most of its attributes. `numeric_settings` has the settings that are
    plain numbers, including those declared as an SNR. `reads_directions` says whether the model
    may depend on the direction of north.
    """

    def __init__(self, model: Declaration) -> None:
        check_double_precision()
        super().__init__(model)
        settings = self._settings.parsed
        for key, setting in settings.items():
            if isinstance(setting, SNR):
                settings[key] = self._sigma_from_snr(key, setting, model)
        self.numeric_settings = {key: value for key, value in settings.items() if is_number(value)}
        self.reads_directions = self._reads_directions(self._try_building())
        if self.reads_directions:
            self.schema = replace(self.schema, optional=(*self.schema.optional, NORTH))
        has_height = "z" in self.position and "z" in self.columns
        self.schema = replace(self.schema, has_straight_lines=has_height)

    def _reads_directions(self, field: Tensor) -> bool:
        """Whether the readings, or any column that the field uses, may be compass directions.

        They may be if the source has a position in x and y, and the field computes an angle or uses
        a column besides x, y and z. A field that uses the column `NORTH` allows for north itself.
        """
        has_position = {"x", "y"} <= self.position.keys() & {*self.columns}
        other_columns = {*self.field.names} & {*self.columns} - {*AXES}
        return (
            has_position
            and NORTH not in other_columns
            and (bool(other_columns) or computes_an_angle(field))
        )

    def _sensor_map_value(self, values: Mapping[str, Tensor]) -> Tensor:
        """The part of each row's offset or log gain that varies with the source's position.

        See `SensorEffects.maps` for the formula.
        """
        assert self.effects is not None
        if not {"x", "y"} <= self.position.keys():
            raise ModelError("sensors.maps needs a source with a position in x and y.")
        knots = np.array(self.effects.knots)
        # The first row is for sensors that have no map.
        weights = np.array([np.zeros(len(knots)), *self.effects.maps.values()])
        east, north = (
            values[self.position[a]] - knot_coordinates
            for a, knot_coordinates in zip("xy", knots.T, strict=True)
        )
        basis = 1 / (1 + (east**2 + north**2) / np.float64(self.effects.length**2))
        return (pt.constant(weights)[values[MAP].astype("int64")] * basis).sum(axis=-1)

    def derived_tensors(self, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The tensor of each derived quantity that a fit reports.

        It is a scalar, or a vector if it depends on a parameter with one value for each group.
        """
        values = {**self.field.defaults, **self.fixed, **parameters}
        return {
            key: as_float_tensor(
                self.derived.computed([name], self.field.of_source(source, values))[name], key
            )
            for key, (name, source) in self.reported.items()
        }

    def _sigma_from_snr(self, key: str, snr: SNR, model: Declaration) -> float:
        """The standard deviation that gives the setting `key` its signal-to-noise ratio.

        The signal's power is averaged over the scenario's region, at the scenario's true values.
        """
        if self.scenario is None:
            raise ModelError(f"{key} is an SNR, which needs a scenario with truth and region.")
        per_source = self.field.each
        if self.field.count != 1 and self.scenario.truth.keys() & set(per_source):
            # The scenario describes a single source. Compute the noise level from that, so that it
            # is the same for any number of sources.
            single = {
                n: v for n, v in model.parameters.items() if n.rpartition("_")[0] not in per_source
            }
            one_source = replace(model, field=self.field.sources.field, parameters=single)
            return ResolvedModel(one_source).numeric_settings[key]
        if self._active_terms:  # the signal's power does not depend on the correlations
            return ResolvedModel(
                replace(model, **self.without_correlation(model))
            ).numeric_settings[key]
        if absent := [name for name in self.free if name not in self.scenario.truth]:
            raise ModelError(f"{key} is an SNR, so scenario.truth needs {listed(absent)}.")
        typical_sensor = (
            {} if self.effects is None else {EFFECT: self.effects.pooled, UNKNOWN: 0.0, MAP: 0.0}
        )
        constant = {**self.defaults, **typical_sensor}
        if other_columns := [
            n for n in (*self.columns, *self.arrays) if n not in ("x", "y", *constant)
        ]:
            raise ModelError(
                f"{key} is an SNR over an area of x and y, but the model also depends on "
                f"{listed(other_columns)}. Give {key} as a number."
            )
        x, y, weights = area_nodes(self.scenario.region, _SNR_NODES)
        values = {**constant, **self.scenario.truth, "x": x, "y": y}
        names = [*self.free, *self.columns]
        field, chain, _ = self.tensors(
            {name: as_float_tensor(values[name], name) for name in names}
        )
        power = float(np.sum(weights * evaluate([chain.signal_power(key, field)])[0]))
        if not 0 < power < np.inf:
            raise ModelError(f"{key} is an SNR, but the scenario's signal has power {power:g}.")
        return float(np.sqrt(power / 10 ** (snr.db / 10)))

    def _try_building(self) -> Tensor:
        """Build the graph once, so that a faulty field function fails now and not in a fit."""
        variables = {n: pt.dscalar() for n in self.free} | {n: pt.dvector() for n in self.columns}
        for key, array in self.arrays.items():
            variables[key] = pt.tensor(dtype="float64", shape=(None, *array.shape[1:]))
        return self.tensors(variables)[0]

    def at_rows(self, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Merge the fixed parameters with `variables`, and line them up with the table's rows.

        A parameter with one value for each group is expanded to one for each row. The random
        effects are not computed.
        """
        fixed = {name: pt.constant(np.float64(value), name) for name, value in self.fixed.items()}
        values = {**fixed, **variables}
        for name, by in self.per.items():
            if values[name].ndim:
                values[name] = values[name][values[label_column(by)].astype("int64")]
        return values

    def _values(self, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The tensor of every parameter, column and random effect, lined up with the table's rows.

        If true north differs between sensors, the sources' positions are rotated to allow for that.
        """
        values = self.random.computed(self.at_rows(variables))
        if self.format._has_north:
            values |= seen_from_sensors(values, self.positions)
        return values

    def field_tensor(self, variables: Mapping[str, Tensor]) -> Tensor:
        """The field, including each sensor's calibrated offset or gain."""
        values = self._values(variables)
        field = self.field(values).astype("float64")
        if self.effects is not None and self.effects.kind == "gain":
            field = field * values[EFFECT]
            field = field * pt.exp(self._sensor_map_value(values)) if self._has_maps else field
        elif self.effects is not None:
            field = field + values[EFFECT]
            field = field + self._sensor_map_value(values) if self._has_maps else field
        return field

    def tensors(
        self, variables: Mapping[str, Tensor], field: Tensor = None
    ) -> tuple[Tensor, Chain, list[Correlation]]:
        """Build the field, the chain and the correlation terms, with tensors as their settings.

        `variables` has a tensor for each free parameter, column and array. Pass `field` if its
        tensor has been built already. If uncalibrated sensors have a random error, its term comes
        last.
        """
        values = self._values(variables)
        field = self.field_tensor(variables) if field is None else field
        # A `Distribution` noise searches the graphs of its arguments for the field's node, so give
        # it a distinct copy of that node. Otherwise, if the field were just one parameter, a use of
        # `field` could not be told from a use of that parameter.
        needs_copy = self.declared_chain.noise.reads_field_from_settings
        field_for_settings = field.copy() if needs_copy else field
        field_by_name = {"field": field_for_settings} if self.follows_field else {}
        settings = self._settings.tensors({**self.field.defaults, **values, **field_by_name})
        field, field_for_settings, *smooth = with_smooth_roots(
            [field, field_for_settings, *settings.values()], list(variables.values())
        )
        settings = dict(zip(settings, smooth, strict=True))
        terms = [
            term.with_settings(**{name: settings.pop(f"{key}.{name}") for name in term.settings()})
            for key, term in self._active_terms.items()
        ]
        chain = self.declared_chain.with_settings(settings)
        chain = replace(chain, noise=chain.noise.in_terms_of(field_for_settings))
        if self.effects is not None and self.carries_sensor_variance:
            sigma = np.float64(self.effects.spread) * values[UNKNOWN]
            if self.effects.kind == "gain" and not chain.noise.is_multiplicative:
                sigma = sigma * pt.abs(field)  # to first order in the gain's logarithm
            terms.append(Correlation("group", by="sensor", sigma=sigma))
        if self._active_terms and not chain.noise.measures_field:
            raise ModelError(
                "a shared error needs noise that lies around the field, as it does with "
                'mu = "field". For an effect inside the noise\'s arguments, use pf.Random.'
            )
        if INTERVAL_COLUMNS[0] in variables:
            ends = (variables[name] for name in INTERVAL_COLUMNS)
            chain = replace(chain, quantizer=chain.quantizer.with_intervals(*ends))
        return field, chain, terms
