"""NUTS by PyMC or nutpie, on pfield's own compiled log-posterior or on a user's PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pfield.compat import PlainDensity, group, pymc_process_context
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.target import Density, Whitening
from pfield.parallel import ending_with_parent, propagating_interrupts


def run_nuts(peaks: Peaks, options: SamplerOptions) -> tuple[np.ndarray, Any]:
    """Sample pfield's compiled log-posterior by NUTS, in whitened coordinates.

    Returns the parameters, shaped (chain, draw, parameter), and the sampler's statistics.
    """
    density = Density(peaks.objective, Whitening(peaks))
    if options.sampler == "nutpie":
        # Use one core, because the density is a Python function and holds the interpreter lock.
        trace = _by_nutpie(_for_nutpie(density), options, cores=1)
    else:
        starts = density.starts(options.chains, np.random.default_rng(options.seed))
        # pfield computes the density itself, so all that PyTensor does is copy the parameter
        # vector. Use FAST_COMPILE, since that is not worth compiling.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model(model=None):
            pm.Flat("point", shape=density.whitening.size)
            step = pm.NUTS(
                logp_dlogp_func=PlainDensity(density), target_accept=options.target_accept
            )
            trace = _by_pymc(options, step=step, initvals=[{"point": start} for start in starts])
    points = group(trace, "posterior")["point"].to_numpy()
    return density.whitening.parameters(points), group(trace, "sample_stats")


def nuts_on_model(
    model: pm.Model, options: SamplerOptions, starts: list[dict[str, np.ndarray]] | None = None
) -> Any:
    """Let PyMC or nutpie compile the model, and start from one point for each chain, if given."""
    # Turn off jitter if starts are given. It ignores the parameters' units, so it could move a
    # start far from the peak.
    if options.sampler == "nutpie":
        import nutpie

        given = {} if starts is None else {"initial_points": starts[0], "jitter_rvs": set()}
        return _by_nutpie(nutpie.compile_pymc_model(model, **given), options, options.cores)
    arguments = {} if starts is None else {"initvals": starts, "init": "adapt_diag"}
    return _by_pymc(options, model=model, target_accept=options.target_accept, **arguments)


def _by_pymc(options: SamplerOptions, **arguments: Any) -> Any:
    """Call `pm.sample` with the options, and with any further `arguments`."""
    with propagating_interrupts():
        trace = pm.sample(
            draws=options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=options.cores,
            random_seed=options.seed,
            progressbar=options.progressbar,
            quiet=not options.progressbar,
            nuts_sampler="pymc",
            compute_convergence_checks=False,
            mp_ctx=ending_with_parent(pymc_process_context()),
            **arguments,
        )
    return _check_complete(trace, options)


def _for_nutpie(density: Density) -> Any:
    """Wrap the density as a model for nutpie, with one variable that is called "point"."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        density.whitening.size,
        lambda: density,
        lambda *_: lambda point: {"point": point.copy()},
        [np.dtype(float)],
        [(density.whitening.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: density.starts(1, np.random.default_rng(seed))[0],
    )


def _by_nutpie(compiled: Any, options: SamplerOptions, cores: int | None) -> Any:
    """Call `nutpie.sample` on a compiled model, with the options."""
    import nutpie

    with propagating_interrupts():
        trace = nutpie.sample(
            compiled,
            draws=options.draws,
            tune=max(options.tune, 1),
            chains=options.chains,
            cores=cores,
            seed=options.seed,
            target_accept=options.target_accept,
            progress_bar=options.progressbar,
            save_warmup=False,
        )
    return _check_complete(trace, options)


def _check_complete(trace: Any, options: SamplerOptions) -> Any:
    """Return the trace, or raise KeyboardInterrupt if the sampler caught one and stopped early."""
    sizes = group(trace, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != (options.chains, options.draws):
        raise KeyboardInterrupt
    return trace
