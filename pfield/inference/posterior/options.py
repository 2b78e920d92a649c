"""How to sample, as the user asked."""

from dataclasses import dataclass
from typing import Any

from pfield.errors import as_seed, check_choice, check_count, check_probability
from pfield.extras import require
from pfield.parallel import core_count


@dataclass(frozen=True)
class SamplerOptions:
    """The arguments of `sample`, checked. `seed` becomes an integer."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    sampler: str = "auto"
    target_accept: float = 0.8
    cores: int | None = None
    progressbar: bool = False
    seed: Any = None
    shared_dims: bool = False

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, ["auto", "nuts", "nutpie", "smc"])
        check_count("draws", self.draws, 4, 10**7)
        check_count("tune", self.tune, 0, 10**7)
        check_count("chains", self.chains, 1, 1000)
        check_probability(self.target_accept, "target_accept")
        if self.sampler == "nutpie":
            require("nutpie", "nutpie", "This sampler")
        object.__setattr__(self, "cores", min(core_count(self.cores, "cores"), self.chains))
        object.__setattr__(self, "seed", as_seed(self.seed))

    @property
    def nuts_name(self) -> str:
        """The name under which a NUTS run is recorded: "nutpie", or "nuts" for PyMC's own."""
        return "nutpie" if self.sampler == "nutpie" else "nuts"
