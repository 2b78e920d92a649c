"""Identify each name in a declaration as a free parameter, a fixed one or a column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pfield.chain.correlation import Correlation
from pfield.chain.likelihood import Chain
from pfield.chain.stage import Stage, is_number
from pfield.errors import ModelError, check_choice
from pfield.model.data.format import check_data_format
from pfield.model.data.geography import NORTH
from pfield.model.data.sensors import AXES, EFFECT, MAP, UNKNOWN, Schema
from pfield.model.declaration.declaration import Declaration, checked_parameter
from pfield.model.declaration.derived import Derived
from pfield.model.declaration.expression import Expression
from pfield.model.declaration.field import FieldDefinition
from pfield.model.declaration.parameters import Free
from pfield.model.declaration.random import Random
from pfield.model.resolution import validation
from pfield.model.resolution.random_effects import ResolvedEffects
from pfield.model.resolution.settings import Settings, names_in_stages


class ResolvedNames:
    """A checked declaration that knows what each name means, and what a table must hold.

    Attributes
    ----------
    declared
        The parameters as the user wrote them.
    free, fixed
        The parameters to estimate, and those with a known value. A parameter with a separate value
        for each source appears under its numbered names, such as ``xc_1``.
    random
        The random effects.
    per, labels
        A parameter may have one value for each distinct label in a column, such as "site". `per`
        maps each such parameter to its column. `labels` maps that column to its labels, once the
        model has been adapted to a table.
    thresholds
        The free parameters that are a quantizer's thresholds, in increasing order.
    columns, defaults
        The columns that the likelihood uses, and the values of those that a table may omit.
    arrays
        The settings, such as "noise.sigma", that are given as an array with an entry for each row.
    schema
        Everything that is needed to read a table for this model.
    effects
        Each sensor's calibrated offset or gain, or None.
    follows_field
        Whether a setting depends on the field's value, as in ``sigma = "0.1 * field"``.
    reported
        The derived quantities that a fit reports. See `_reportable_derived`.
    position, positions, position_names
        `position` maps each axis to the parameter for a source's coordinate, as in {"x": "xc"}.
        `positions` has such a mapping for each source, with names such as "xc_2" if there are
        several sources. `position_names` lists all the names in `positions`.
    """

    def __init__(self, model: Declaration) -> None:
        self.declared_chain = Chain.of(
            model.noise, model.quantizer, model.channel, model.truncation
        )
        self.derived = derived = Derived(model.derived, model.lookups)
        self.field = FieldDefinition(model.field, model.parameters, derived)
        self.format, self.scenario, self.effects = model.data, model.scenario, model.sensor_effects
        self.declared = {name: checked_parameter(name, v) for name, v in model.parameters.items()}
        parameters = self.field.expanded(self.declared)
        free = {name: value for name, value in parameters.items() if isinstance(value, Free)}
        random = {name: value for name, value in parameters.items() if isinstance(value, Random)}
        self.fixed = {name: value for name, value in parameters.items() if is_number(value)}
        self.declared_correlation, self.calibration = model.correlation, model.calibration
        terms = {f"correlation.{index}": term for index, term in enumerate(model.correlation)}
        # A correlation with `if_repeated` is left out here. If a table has several readings in one
        # of its groups, a copy of the model is made with that flag cleared.
        self._active_terms = {key: term for key, term in terms.items() if not term.if_repeated}
        stages = {stage.role: stage for stage in self.declared_chain} | self._active_terms
        self._settings = settings = Settings(stages, free, self.fixed, derived)

        # `used` collects the parameters and columns that the likelihood depends on.
        used = [*self.field.names, *(n for key in settings.parsed for n in settings.names_in(key))]
        self.random = ResolvedEffects(random, used, free, self.fixed, derived)
        used += self.random.needs
        validation.check_random_effects(self.random, self._active_terms.values())
        self.follows_field = "field" in used and self._can_name_the_field(parameters)
        if self.declared_chain.noise.reads_field_from_settings:
            validation.check_noise_uses_field(settings, is_hidden=not self.follows_field)
        if self.follows_field:
            used = [name for name in used if name != "field"]
        used += self._implied_columns()

        self.per = {n: p.per for n, p in free.items() if p.per is not None and n in used}
        groups = [term.by for term in model.correlation if term.by is not None]
        groups += [effect.per for effect in random.values()]
        # `known` has the names in `used`, and also those that are mentioned only by an inactive
        # part of the model, such as the formula of a source when there are no sources.
        known = [*used, *groups, *self.names_used([*self.declared_chain, *model.correlation])]
        known += [name for term in model.correlation for name in term.over]
        known += [
            *self.per.values(),
            *(n for n in derived.inputs_of(model.derived) if n in self.fixed),
        ]
        groups += self.per.values()
        validation.check_correlations(self._active_terms, settings, parameters)
        validation.check_all_used(list(parameters), used, known)
        validation.check_estimable(settings, {*free, *random}, self.declared_chain)
        reading_parts = self.declared_chain.channel.reading_columns
        check_data_format(self.format, [*known, *reading_parts], self.declared)

        # Do not estimate parameters that only an absent source or an inactive correlation uses.
        self.free = settings.within_range({name: p for name, p in free.items() if name in used})
        self.free = self.random.settings.within_range(self.free)
        self.thresholds = list(settings.thresholds())
        self.labels = {self.per[n]: p._labels for n, p in self.free.items() if p._labels}

        # A fixed parameter that a table may override is treated as a column, whose default is the
        # fixed value.
        overridable = {*self.format.optional, *self.format.defaults} & self.fixed.keys()
        self.defaults = {**self.format.defaults, **{n: self.fixed[n] for n in overridable}}
        if self.format._has_north:
            self.defaults[NORTH] = 0.0
        # An argument of the field's function that has a default value is read from the table only
        # if the model's [data] section mentions it.
        left_at_default = self.field.defaults.keys() - {*self.format.defaults, *self.format.columns}
        not_columns = {*parameters, *left_at_default} - overridable
        self.columns = tuple(name for name in dict.fromkeys(used) if name not in not_columns)
        self.arrays = settings.arrays
        self.schema = self._schema(parameters, overridable, groups)

        all_stages = [*self.declared_chain, *model.correlation, *random.values()]
        self.reported = self._reportable_derived(all_stages)
        self.position = self._position_parameters(model.position)
        numbered = {axis: self.field.numbered(name) for axis, name in self.position.items()}
        # A coordinate that all sources share has a list of just one name, so `%` picks that name
        # for every source.
        self.positions = [
            {axis: names[source % len(names)] for axis, names in numbered.items()}
            for source in range(self.field.count)
        ]
        self.position_names = [name for source in self.positions for name in source.values()]
        validation.check_margins(self.free, self.positions, self.columns)
        if self.scenario is not None:
            for name in self.scenario.truth:
                check_choice(
                    "name in scenario.truth:", name, self.declared | parameters, ModelError
                )

    @property
    def terms_if_repeated(self) -> list[Correlation | Random]:
        """The correlations and random effects that apply only if several rows share a label."""
        terms: list[Correlation | Random] = [
            *self.declared_correlation,
            *self.declared_random.values(),
        ]
        return [term for term in terms if term.if_repeated]

    def _can_name_the_field(self, parameters: Iterable[str]) -> bool:
        """Whether `field`, in an expression such as sigma = "0.1 * field", is the field's value.

        It does unless a parameter or a column has that name. The quantizer and the truncation
        cannot depend on the field, so if they use the name, it is a column.
        """
        if "field" in {*parameters, *self.field.names, *self.format.columns, *self.format.defaults}:
            return False
        keys = (key for key in self._settings.parsed if key.startswith(("quantizer", "truncation")))
        return not any("field" in self._settings.names_in(key) for key in keys)

    def _implied_columns(self) -> list[str]:
        """The columns that the likelihood needs although no expression mentions them."""
        columns = [name for term in self._active_terms.values() for name in term.over]
        if self.effects is not None:
            columns.append(EFFECT)
        if self.carries_sensor_variance:
            columns.append(UNKNOWN)
        if self._has_maps:
            columns.append(MAP)
        if self.format._has_north:
            columns.append(NORTH)
        return columns

    def _schema(
        self, parameters: Mapping[str, Any], overridable: set[str], groups: Sequence[str]
    ) -> Schema:
        """What the model needs from a table.

        `overridable` are the fixed parameters that a column may replace, and `groups` are the
        columns of labels.
        """
        # A correlation or random effect with `if_repeated` applies only if a label repeats. That is
        # not known until the table has been read, so read the columns of such terms too.
        terms = [term for term in self.declared_correlation if term.if_repeated]
        effects = [p for p in parameters.values() if isinstance(p, Random) and p.if_repeated]
        names = [*self.derived.inputs_of(names_in_stages([*terms, *effects]))]
        names += [name for term in terms for name in term.over]
        columns = dict.fromkeys([*self.columns, *(n for n in names if n not in parameters)])
        # In an expression such as sigma = "0.1 * field", the name `field` means the table's column
        # of that name if there is one, so read it as an optional column. The exception is a
        # `Distribution` noise, which has no other way to refer to the field's value.
        noise_needs_field = self.declared_chain.noise.reads_field_from_settings
        return Schema(
            columns=tuple(columns),
            format=replace(self.format, defaults=self.defaults),
            arrays=self.arrays,
            effects=self.effects,
            groups=tuple(groups),
            parameters=parameters.keys() - overridable,
            optional=("field",) if self.follows_field and not noise_needs_field else (),
            detection_limit=self._detection_limit(),
            no_intervals=self._why_no_intervals(),
            reading_parts=self.declared_chain.channel.reading_columns,
        )

    def _detection_limit(self) -> float | str | None:
        """The quantizer's lower limit, as a number or a column's header, or None if it has none."""
        limit = self._settings.parsed.get("quantizer.lower")
        if isinstance(limit, Expression):
            return self.format.own_name(limit.text.strip())
        return limit if is_number(limit) else None

    def _why_no_intervals(self) -> str:
        """The end of the error for a reading that is an interval, or "" if those are allowed."""
        noise, channel = self.declared_chain.noise, self.declared_chain.channel
        if not channel.is_ideal:
            return f"which the {channel.kind} channel cannot deliver. Give the number received."
        if noise.is_circular:
            return f"which {noise.kind} noise cannot take."
        return ""

    def _reportable_derived(self, stages: Sequence[Stage]) -> dict[str, tuple[str, int]]:
        """The derived quantities that a fit can report, as {reported name: (name, source index)}.

        Such a quantity depends on no numeric column. It may use parameters that have one value for
        each group, provided that they are all grouped by the same column. If it depends on a
        parameter that differs between sources, it is reported for each source, with a numbered
        name.
        """
        used = self.derived.with_dependencies([*self.field.arguments, *names_in_stages(stages)])
        parameters = {*self.free, *self.fixed, *self.field.defaults} - {*self.columns}
        known = {*self.declared, *self.field.single_names, *self.schema.columns, *parameters}
        reported: dict[str, tuple[str, int]] = {}
        for name in self.derived.expressions:
            needs = self.derived.inputs_of([name])
            validation.check_derived(name, needs, known, is_used=name in used)
            numbered_needs = {numbered for n in needs for numbered in self.field.numbered(n)}
            label_columns = {self.per[n] for n in needs if n in self.per}
            if numbered_needs <= parameters and len(label_columns) < 2:
                count = self.field.count if {*needs} & {*self.field.each} else 1
                for source in range(count):
                    reported[f"{name}_{source + 1}" if count > 1 else name] = name, source
        return reported

    def _position_parameters(self, given: Sequence[str] | None) -> dict[str, str]:
        """For each axis, the parameter for a source's coordinate, such as "xc" (never "xc_1")."""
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

    @property
    def _has_maps(self) -> bool:
        """Whether the sensors' offsets or gains vary with the position of the (single) source."""
        return self.effects is not None and bool(self.effects.maps) and self.field.count == 1

    @property
    def carries_sensor_variance(self) -> bool:
        """Whether uncalibrated sensors each get a random error that all their rows share."""
        return self.effects is not None and self.effects.spread > 0

    @property
    def has_shared_errors(self) -> bool:
        return bool(self._active_terms) or self.carries_sensor_variance

    @property
    def declared_random(self) -> dict[str, Random]:
        return {name: value for name, value in self.declared.items() if isinstance(value, Random)}

    def names_used(self, stages: Iterable[Stage]) -> list[str]:
        """The parameters and columns that the field, the random effects and `stages` mention."""
        return [
            *self.field.names,
            *self.field.single_names,
            *self.derived.inputs_of(names_in_stages([*stages, *self.declared_random.values()])),
        ]

    def without_correlation(self, model: Declaration) -> dict[str, Any]:
        """The changes to a `Model`'s arguments that remove its correlations.

        Parameters, derived quantities and columns that only the correlations use are removed too.
        """
        terms = model.correlation
        unneeded = {*self.derived.inputs_of(names_in_stages(terms))}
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
                if unneeded.isdisjoint(self.derived.inputs_of([n]))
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
