"""PyMC's or nutpie's NUTS on the compiled loops of the fit, so that no event compiles anything."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pfield.compat import PlainDensity, group
from pfield.errors import as_seed, check_choice, check_count, check_probability
from pfield.extras import require
from pfield.inference.posterior.target import Target
from pfield.parallel import core_count


@dataclass(frozen=True)
class Plan:
    """How to sample, as the user asked."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    sampler: str = "auto"
    target_accept: float = 0.8
    cores: int | None = None
    progressbar: bool = False
    seed: Any = None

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

    def for_pymc(self) -> dict[str, Any]:
        shared = {
            key: getattr(self, key) for key in ("draws", "tune", "chains", "cores", "progressbar")
        }
        return shared | {
            "random_seed": self.seed,
            "compute_convergence_checks": False,
            "quiet": not self.progressbar,
        }


def run_nuts(target: Target, plan: Plan) -> tuple[np.ndarray, Any]:
    """Parameters shaped (chain, draw, parameter), and the sampler's statistics."""
    trace = (_by_nutpie if plan.sampler == "nutpie" else _by_pymc)(target, plan)
    return target.parameters(group(trace, "posterior")["point"].to_numpy()), group(
        trace, "sample_stats"
    )


def _by_pymc(target: Target, plan: Plan) -> Any:
    starts = target.starts(plan.chains, np.random.default_rng(plan.seed))
    # All that is left to PyTensor is to copy the point, which is not worth compiling.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model(model=None):
        pm.Flat("point", shape=target.size)
        step = pm.NUTS(logp_dlogp_func=PlainDensity(target), target_accept=plan.target_accept)
        initial = [{"point": start} for start in starts]
        return pm.sample(step=step, initvals=initial, nuts_sampler="pymc", **plan.for_pymc())


def _by_nutpie(target: Target, plan: Plan) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = from_pyfunc(
        target.size,
        lambda: target,
        lambda *_: lambda point: {"point": point.copy()},
        [np.dtype(float)],
        [(target.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: target.starts(1, np.random.default_rng(seed))[0],
    )
    # Its threads would only take turns at the interpreter.
    return sample_nutpie(compiled, plan, cores=1)


def sample_nutpie(compiled: Any, plan: Plan, cores: int | None) -> Any:
    import nutpie

    return nutpie.sample(
        compiled,
        draws=plan.draws,
        tune=max(plan.tune, 1),
        chains=plan.chains,
        cores=cores,
        seed=plan.seed,
        target_accept=plan.target_accept,
        progress_bar=plan.progressbar,
        save_warmup=False,
    )
