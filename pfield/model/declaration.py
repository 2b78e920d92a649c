"""`Model`: what a user declares."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

from pfield.chain.channel import Channel
from pfield.chain.noise import Noise
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import Tensor
from pfield.errors import ModelError, check_choice
from pfield.model.build import to_pymc
from pfield.model.data_format import DataFormat, SensorEffects
from pfield.model.describe import describe
from pfield.model.document import as_toml
from pfield.model.field import Sources
from pfield.model.parameters import Free
from pfield.model.scenario import Scenario
from pfield.model.structure import Structure
from pfield.writing import write_text

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A field, its parameters, and the chain that turns it into readings.

    A model holds no data and never changes. Print it to see every default that it chose.

    Parameters
    ----------
    field : callable, str or Sources
        A PyTensor function, an expression, the name of a built-in field, or `Sources` of one of
        these. Each name that it uses is a parameter, or else a column of the data.
    parameters : mapping
        For each parameter a number (fixed), a `Free`, or a prior such as
        ``pm.HalfNormal.dist(10)``.
    noise : Gaussian, StudentT, LogNormal, Poisson or NegativeBinomial
        The sensor noise.
    quantizer : Quantizer, optional
        By default the readings are not quantized.
    channel : AWGN, BinarySymmetric or TransitionMatrix, optional
        By default the channel is ideal.
    position : sequence of str, optional
        The parameters that place the source along ``x``, ``y`` and ``z``. By default, those of
        ``xc``, ``yc`` and ``zc`` that the model has.
    data : DataFormat, optional
        The table's own column names, its codes for no reading, and defaults for columns.
    scenario : Scenario, optional
        The source and region for simulation and for an `SNR`.
    sensor_effects : SensorEffects, optional
        An offset or a gain for each sensor, as `calibrate` gives.

    Raises
    ------
    PfieldError
        If the declaration is inconsistent.
    """

    field: str | Callable[..., Tensor] | Sources
    parameters: Mapping[str, Any]
    noise: Noise
    quantizer: Quantizer | None = None
    channel: Channel | None = None
    _: KW_ONLY
    position: Sequence[str] | None = None
    data: DataFormat = dataclasses.field(default_factory=DataFormat)
    scenario: Scenario | None = None
    sensor_effects: SensorEffects | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping):
            raise ModelError("parameters must map each name to a number, a Free or a prior.")
        for name, kind in [
            ("data", DataFormat),
            ("scenario", Scenario),
            ("sensor_effects", SensorEffects),
        ]:
            if not isinstance(value := getattr(self, name), kind) and (
                value is not None or name == "data"
            ):
                raise ModelError(f"{name} must be a pf.{kind.__name__}, not {value!r:.60}.")
        object.__setattr__(self, "parameters", dict(self.parameters))
        self._structure  # noqa: B018  (building it checks the declaration)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self)

    @property
    def free(self) -> dict[str, Free]:
        """The parameters to estimate, in their declared order."""
        return dict(self._structure.free)

    def replace(self, **changes: Any) -> "Model":
        """Make a model that differs in some arguments.

        Parameters
        ----------
        **changes
            Arguments of `Model`. Entries of ``parameters`` are merged with those that the model
            has, and an entry of None removes one.

        Returns
        -------
        Model
        """
        for name in changes:
            valid = [argument.name for argument in dataclasses.fields(self)]
            check_choice("argument of Model:", name, valid, ModelError)
        merged = {**self.parameters, **changes.pop("parameters", {})}
        kept = {name: value for name, value in merged.items() if value is not None}
        return dataclasses.replace(self, parameters=kept, **changes)

    def with_sources(self, count: int) -> "Model":
        """Make the same model with another number of sources; see `Sources`.

        Parameters
        ----------
        count : int

        Returns
        -------
        Model
        """
        return self.replace(field=dataclasses.replace(self._structure.field.sources, count=count))

    def to_pymc(self, data: Any) -> "pm.Model":
        """Build the ordinary PyMC model.

        Parameters
        ----------
        data : DataFrame or mapping of arrays
            The columns that the model names. With a ``reading`` column the variable ``reading``
            is observed, and rows without a reading are left out.

        Returns
        -------
        pymc.Model
            The columns are ``pm.Data`` along the dimension ``sensor``.
        """
        return to_pymc(self._structure, data)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model file, for `load_model`. A field written in Python has none.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.
        """
        write_text(path, as_toml(self._structure), overwrite)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return describe(self._structure)
