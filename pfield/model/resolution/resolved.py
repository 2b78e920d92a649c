"""A declaration with each name resolved to a free parameter, a fixed one or a column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pfield.chain.correlation import Correlation
from pfield.chain.distribution import as_float_tensor
from pfield.chain.likelihood import Chain
from pfield.chain.precision import check_double_precision
from pfield.chain.stage import SNR, Stage, Tensor, is_number
from pfield.errors import ModelError, check_choice, listed
from pfield.evaluate import evaluate
from pfield.model.data.format import check_data_format
from pfield.model.data.geography import NORTH
from pfield.model.data.readings import INTERVAL_COLUMNS
from pfield.model.data.sensors import AXES, EFFECT, MAP, UNKNOWN, Schema, label_column
from pfield.model.declaration.declaration import Declaration, checked_parameter
from pfield.model.declaration.derived import Derived
from pfield.model.declaration.expression import Expression
from pfield.model.declaration.field import FieldDefinition
from pfield.model.declaration.parameters import Free
from pfield.model.declaration.random import Random
from pfield.model.declaration.scenario import area_nodes
from pfield.model.resolution import validation
from pfield.model.resolution.directions import computes_an_angle, seen_from_sensors
from pfield.model.resolution.random_effects import ResolvedEffects
from pfield.model.resolution.roots import with_smooth_roots
from pfield.model.resolution.settings import Settings, names_in_stages

# Gauss-Legendre nodes along each side of the scenario's region. This many give the mean square of a
# Gaussian bell to ten digits.
_SNR_NODES = 48


class ResolvedModel:
    """A model's declaration after checking, ready to be turned into tensors.

    `declared` has the parameters as written. In `free` and `fixed`, per-source parameters have
    their numbered names.
    """

    def __init__(self, model: Declaration) -> None:
        check_double_precision()
        self.declared_chain = Chain.of(
            model.noise, model.quantizer, model.channel, model.truncation
        )
        self.derived = derived = Derived(model.derived, model.lookups)
        self.field = FieldDefinition(model.field, model.parameters, derived)
        self.format, self.scenario, self.effects = model.data, model.scenario, model.sensor_effects
        self.declared = {name: checked_parameter(name, v) for name, v in model.parameters.items()}
        expanded = self.field.expanded(self.declared)
        free = {name: value for name, value in expanded.items() if isinstance(value, Free)}
        random = {name: value for name, value in expanded.items() if isinstance(value, Random)}
        self.fixed = {name: value for name, value in expanded.items() if is_number(value)}
        self.declared_correlation, self.calibration = model.correlation, model.calibration
        terms = {f"correlation.{index}": term for index, term in enumerate(model.correlation)}
        self._terms = {key: term for key, term in terms.items() if not term.if_repeated}
        stages = {stage.role: stage for stage in self.declared_chain} | self._terms
        self._settings = settings = Settings(stages, free, self.fixed, derived)

        used = [*self.field.names, *(n for key in settings.parsed for n in settings.names_in(key))]
        self.random = ResolvedEffects(random, used, free, self.fixed, derived)
        used += self.random.needs
        validation.check_random_effects(self.random, self._terms.values())
        # In a setting, the name `field` means the field's value, unless a parameter or column has
        # that name.
        taken = {*expanded, *self.field.names, *self.format.columns, *self.format.defaults}
        self.follows_field = "field" in {*used} - taken and not any(
            "field" in settings.names_in(key)
            for key in settings.parsed
            if key.startswith(("quantizer", "truncation"))
        )
        needs_field = self.declared_chain.noise.reads_field_from_settings
        if needs_field:
            validation.check_noise_uses_field(settings, is_hidden=not self.follows_field)
        used = [name for name in used if name != "field" or not self.follows_field]
        used += [name for term in self._terms.values() for name in term.over]
        used += [EFFECT] * (self.effects is not None) + [UNKNOWN] * self.carries_sensor_variance
        used += [MAP] * self._has_maps + [NORTH] * self.format._has_north
        groups = [term.by for term in model.correlation if term.by is not None]
        groups += [effect.per for effect in random.values()]
        known = [*used, *groups, *self.names_used([*self.declared_chain, *model.correlation])]
        known += [name for term in model.correlation for name in term.over]
        self.per = {n: p.per for n, p in free.items() if p.per is not None and n in used}
        groups += self.per.values()
        known += [*self.per.values(), *(n for n in derived.needs(model.derived) if n in self.fixed)]
        validation.check_correlations(self._terms, settings, expanded)
        validation.check_all_used(list(expanded), used, known)
        validation.check_known(settings, free, self.declared_chain)
        reading_parts = self.declared_chain.channel.reading_columns
        check_data_format(self.format, [*known, *reading_parts], self.declared)
        # Do not estimate parameters that only an absent source or an omitted correlation uses.
        self.free = settings.within_range({name: p for name, p in free.items() if name in used})
        self.free = self.random.settings.within_range(self.free)

        self.thresholds = list(settings.thresholds())
        self.labels = {self.per[n]: p._labels for n, p in self.free.items() if p._labels}

        optional = self.field.defaults.keys() - {*self.format.defaults, *self.format.columns}
        # A fixed parameter that a table may override is treated as a column, whose default is the
        # fixed value.
        overridable = {*self.format.optional, *self.format.defaults} & self.fixed.keys()
        self.defaults = {**self.format.defaults, **{n: self.fixed[n] for n in overridable}}
        self.defaults |= {NORTH: 0.0} if self.format._has_north else {}
        not_read = {*expanded, *optional} - overridable
        self.columns = tuple(name for name in dict.fromkeys(used) if name not in not_read)
        self.arrays = settings.arrays
        # The table is read before it is known which `if_repeated` terms apply, so read their
        # columns too.
        waiting = [term for term in model.correlation if term.if_repeated]
        later = [
            *derived.needs(
                names_in_stages([*waiting, *(e for e in random.values() if e.if_repeated)])
            ),
            *(name for term in waiting for name in term.over),
        ]
        columns = dict.fromkeys([*self.columns, *(name for name in later if name not in expanded)])
        format, unread = replace(self.format, defaults=self.defaults), expanded.keys() - overridable
        self.schema = Schema(
            tuple(columns),
            format,
            self.arrays,
            self.effects,
            tuple(groups),
            unread,
            optional=("field",) if self.follows_field and not needs_field else (),
            detection_limit=self._detection_limit(),
            no_intervals=self._against_intervals(),
            reading_parts=reading_parts,
        )
        self.reported = self._reported([*self.declared_chain, *model.correlation, *random.values()])
        self.position = self._position(model.position)
        numbered = {axis: self.field.numbered(name) for axis, name in self.position.items()}
        self.positions = [
            {axis: names[source % len(names)] for axis, names in numbered.items()}
            for source in range(self.field.count)
        ]
        self.position_names = [name for source in self.positions for name in source.values()]
        validation.check_margins(self.free, self.positions, self.columns)
        for name in () if self.scenario is None else self.scenario.truth:
            check_choice("name in scenario.truth:", name, self.declared | expanded, ModelError)

        for key, setting in settings.parsed.items():
            if isinstance(setting, SNR):
                settings.parsed[key] = self._from_snr(key, setting, model)
        self.numeric_settings = {k: v for k, v in settings.parsed.items() if is_number(v)}
        self.reads_directions = self._reads_directions(self._try_building())
        self.schema = replace(
            self.schema,
            optional=(*self.schema.optional, *([NORTH] if self.reads_directions else [])),
            has_straight_lines="z" in self.position and "z" in self.columns,
        )

    def _reads_directions(self, field: Tensor) -> bool:
        """Whether the readings, or any column of the field, may be directions."""
        is_placed = {"x", "y"} <= self.position.keys() & {*self.columns}
        further = {*self.field.names} & {*self.columns} - {*AXES}
        return is_placed and NORTH not in further and (bool(further) or computes_an_angle(field))

    @property
    def _has_maps(self) -> bool:
        """Whether the sensors' effects vary with the source's position. That needs one source."""
        return self.effects is not None and bool(self.effects.maps) and self.field.count == 1

    def _mapped(self, values: Mapping[str, Tensor]) -> Tensor:
        assert self.effects is not None
        if not {"x", "y"} <= self.position.keys():
            raise ModelError("sensors.maps needs a source with a position in x and y.")
        knots = np.array(self.effects.knots)
        weights = np.array([np.zeros(len(knots)), *self.effects.maps.values()])
        east, north = (
            values[self.position[a]] - knot_coordinates
            for a, knot_coordinates in zip("xy", knots.T, strict=True)
        )
        basis = 1 / (1 + (east**2 + north**2) / np.float64(self.effects.length**2))
        return (pt.constant(weights)[values[MAP].astype("int64")] * basis).sum(axis=-1)

    def _detection_limit(self) -> float | str | None:
        limit = self._settings.parsed.get("quantizer.lower")
        if isinstance(limit, Expression):
            return self.format.own_name(limit.text.strip())
        return limit if is_number(limit) else None

    def _against_intervals(self) -> str:
        noise, channel = self.declared_chain.noise, self.declared_chain.channel
        if not self.declared_chain.channel.is_ideal:
            return f"which the {channel.kind} channel cannot deliver. Give the number received."
        return f"which {noise.kind} noise cannot take." * self.declared_chain.noise.is_circular

    @property
    def carries_sensor_variance(self) -> bool:
        """Whether uncalibrated sensors each get a random error that all their rows share."""
        return self.effects is not None and self.effects.spread > 0

    @property
    def has_shared_errors(self) -> bool:
        return bool(self._terms) or self.carries_sensor_variance

    def names_used(self, stages: Iterable[Stage]) -> list[str]:
        """The names in the field and in the expressions of these stages."""
        return [
            *self.field.names,
            *self.field.single_names,
            *self.derived.needs(names_in_stages([*stages, *self.declared_random.values()])),
        ]

    @property
    def declared_random(self) -> dict[str, Random]:
        return {name: value for name, value in self.declared.items() if isinstance(value, Random)}

    def without_correlation(self, model: Declaration) -> dict[str, Any]:
        """The arguments of `Model` with no correlations, and without the names only they use."""
        terms = model.correlation
        unneeded = {*self.derived.needs(names_in_stages(terms))}
        unneeded |= {name for term in terms for name in (*term.over, term.by) if name is not None}
        unneeded -= {
            *self.names_used(self.declared_chain),
            *AXES,
            "sensor",
            "event",
            *self.per.values(),
        }
        unneeded -= {effect.per for effect in self.declared_random.values()}

        def without(named: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in named.items() if name not in unneeded}

        data, scenario = model.data, model.scenario
        return {
            "correlation": (),
            "derived": {
                n: t
                for n, t in model.derived.items()
                if unneeded.isdisjoint(self.derived.needs([n]))
            },
            "parameters": without(model.parameters),
            "data": replace(
                data,
                columns=without(data.columns),
                defaults=without(data.defaults),
                optional=[name for name in data.optional if name not in unneeded],
            ),
            "scenario": scenario and replace(scenario, truth=without(scenario.truth)),
        }

    def _reported(self, stages: Sequence[Stage]) -> dict[str, tuple[str, int]]:
        """The derived quantities that depend on no column, and so can be reported.

        Each reported name maps to the declared name and the index of its source.
        """
        used = self.derived.reach([*self.field.arguments, *names_in_stages(stages)])
        numbers = {*self.free, *self.fixed, *self.field.defaults} - {*self.columns}
        reported: dict[str, tuple[str, int]] = {}
        for name in self.derived.expressions:
            needs = self.derived.needs([name])
            known = {*self.declared, *self.field.single_names, *self.schema.columns, *numbers}
            validation.check_derived(name, needs, known, is_used=name in used)
            count = self.field.count if {*needs} & {*self.field.each} else 1
            if {numbered for n in needs for numbered in self.field.numbered(n)} <= numbers and len(
                {self.per[n] for n in needs if n in self.per}
            ) < 2:
                reported |= {
                    f"{name}_{n + 1}" if count > 1 else name: (name, n) for n in range(count)
                }
        return reported

    def derived_tensors(self, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The reported quantities. One that depends on a per-label parameter is a vector."""
        values = {**self.field.defaults, **self.fixed, **parameters}
        return {
            key: as_float_tensor(
                self.derived.computed([name], self.field.of_source(n, values))[name], key
            )
            for key, (name, n) in self.reported.items()
        }

    def _position(self, given: Sequence[str] | None) -> dict[str, str]:
        """For each axis, the unnumbered name of the parameter that gives a source's position."""
        names = [
            name
            for name in self.field.single_names
            if name in self.declared or f"{name}_1" in self.declared
        ]
        if given is None:
            return {axis: f"{axis}c" for axis in AXES if f"{axis}c" in names}
        if not isinstance(given, list | tuple) or len(given) > len(AXES):
            raise ModelError(f"field.position must list up to three parameters, not {given!r}.")
        for name in given:
            check_choice("parameter in field.position:", name, names, ModelError)
        return dict(zip(AXES, given, strict=False))

    def _from_snr(self, key: str, snr: SNR, model: Declaration) -> float:
        if self.scenario is None:
            raise ModelError(f"{key} is an SNR, which needs a scenario with truth and region.")
        each = self.field.each
        if self.field.count != 1 and self.scenario.truth.keys() & set(each):
            # The scenario describes a single source. Compute the noise level from that, so that it
            # is the same for any number of sources.
            single = {n: v for n, v in model.parameters.items() if n.rpartition("_")[0] not in each}
            one_source = replace(model, field=self.field.sources.field, parameters=single)
            return ResolvedModel(one_source).numeric_settings[key]
        if self._terms:  # the signal's power does not depend on the correlations
            return ResolvedModel(
                replace(model, **self.without_correlation(model))
            ).numeric_settings[key]
        if absent := [name for name in self.free if name not in self.scenario.truth]:
            raise ModelError(f"{key} is an SNR, so scenario.truth needs {listed(absent)}.")
        pooled = (
            {} if self.effects is None else {EFFECT: self.effects.pooled, UNKNOWN: 0.0, MAP: 0.0}
        )
        constant = {**self.defaults, **pooled}
        if others := [n for n in (*self.columns, *self.arrays) if n not in ("x", "y", *constant)]:
            raise ModelError(
                f"{key} is an SNR over an area of x and y, but the model also depends on "
                f"{listed(others)}. Give {key} as a number."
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
        """The fixed values and `variables`, with per-label parameters expanded to the rows.

        It does not compute the random effects.
        """
        fixed = {name: pt.constant(np.float64(value), name) for name, value in self.fixed.items()}
        values = {**fixed, **variables}
        for name, by in self.per.items():
            if values[name].ndim:
                values[name] = values[name][values[label_column(by)].astype("int64")]
        return values

    def _values(self, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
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
            field = field * pt.exp(self._mapped(values)) if self._has_maps else field
        elif self.effects is not None:
            field = field + values[EFFECT]
            field = field + self._mapped(values) if self._has_maps else field
        return field

    def tensors(
        self, variables: Mapping[str, Tensor], field: Tensor = None
    ) -> tuple[Tensor, Chain, list[Correlation]]:
        """Build the field, the chain and the correlation terms.

        `variables` has a tensor for each free parameter, column and array.
        """
        values = self._values(variables)
        field = self.field_tensor(variables) if field is None else field
        # Give the settings a copy of the field, so that their uses of `field` can be found in the
        # graph. Otherwise a field that is just one parameter could not be told from that parameter.
        marked = field.copy() if self.declared_chain.noise.reads_field_from_settings else field
        named = {"field": marked} if self.follows_field else {}
        settings = self._settings.tensors({**self.field.defaults, **values, **named})
        field, marked, *smooth = with_smooth_roots(
            [field, marked, *settings.values()], list(variables.values())
        )
        settings = dict(zip(settings, smooth, strict=True))
        terms = [
            term.with_settings(**{name: settings.pop(f"{key}.{name}") for name in term.settings()})
            for key, term in self._terms.items()
        ]
        chain = self.declared_chain.with_settings(settings)
        chain = replace(chain, noise=chain.noise.in_terms_of(marked))
        if self.effects is not None and self.carries_sensor_variance:
            sigma = np.float64(self.effects.spread) * values[UNKNOWN]
            if self.effects.kind == "gain" and not chain.noise.is_multiplicative:
                sigma = sigma * pt.abs(field)  # to first order in the gain's logarithm
            terms.append(Correlation("group", by="sensor", sigma=sigma))
        if terms and not chain.noise.measures_field:
            raise ModelError(
                "a shared error needs noise that lies around the field, as it does with "
                'mu = "field". For an effect inside the noise\'s arguments, use pf.Random.'
            )
        if INTERVAL_COLUMNS[0] in variables:
            ends = (variables[name] for name in INTERVAL_COLUMNS)
            chain = replace(chain, quantizer=chain.quantizer.with_intervals(*ends))
        return field, chain, terms
