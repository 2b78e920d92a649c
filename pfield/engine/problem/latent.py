"""Choose an event's likelihood, according to the errors or random effects that its rows share.

This is the one place that knows which likelihood a model needs: a sum over independent rows,
quadrature over random effects and groups, or expectation propagation for a Gaussian process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors

from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Clip
from pfield.engine.compiler.across_rows import combined_across_rows
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs
from pfield.engine.compiler.effect_graph import EffectGraph
from pfield.engine.compiler.model_graph import Data
from pfield.engine.compiler.tracing import per_row
from pfield.engine.likelihood.effects.group_errors import GroupErrors
from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.protocol import EventLikelihood
from pfield.engine.likelihood.shared.covariance import Term
from pfield.engine.likelihood.shared.event import SharedInputs
from pfield.engine.likelihood.shared.likelihood import SharedErrors
from pfield.engine.problem.adapter import Adapter
from pfield.engine.problem.paths import inputs_on
from pfield.engine.problem.whole_events import WholeEvents
from pfield.errors import ModelError
from pfield.model.data.sensors import Sensors, row_groups
from pfield.model.resolution.build import check_no_paths

# The kinds of noise whose likelihood is log-concave. If random effects are added to the field,
# their distribution given the readings then has a single mode, and no search for others is needed.
_LOG_CONCAVE = ("gaussian", "lognormal", "poisson", "negative_binomial")


@dataclass(frozen=True, eq=False)
class Latent:
    """The unobserved variables that the rows of an event share, and the likelihood that results."""

    # Makes the event's likelihood from that of independent rows. By default nothing is shared.
    likelihood: Callable[[IndependentRows], EventLikelihood] = lambda rows: rows
    # The correlation terms, if there are any.
    shared: SharedInputs | None = None
    # The graph of the random effects that are integrated out, if there are any.
    effects: EffectGraph | None = None
    # For each effect that is integrated out, the column that groups the rows. The declared random
    # effects come first. Then come the correlation terms that give each group a common error, which
    # are integrated out in the same way.
    per: tuple[str, ...] = ()
    # Why these variables cannot be integrated out, if that is so. They can still be simulated.
    refusal: str | None = None

    def check_integrable(self) -> None:
        if self.refusal is not None:
            raise ModelError(self.refusal)


def latent_of(events: WholeEvents | None) -> Latent:
    """Find the errors and random effects that the rows share, and choose a likelihood to suit."""
    if events is None:
        return Latent()
    adapter, data, sensors = events.adapter, events.data, events.sensors
    graph, terms = adapter.graph, adapter.shared_errors_of(sensors)
    check_no_paths(terms, sensors)
    shared = _shared_inputs(adapter, data, sensors) if terms else None
    # A term that varies over coordinates is a Gaussian process.
    if shared is not None and any(term.over for term in terms):
        refusal = _why_not_integrable(graph.chains[0].stages, {"field"})
        return Latent(partial(SharedErrors, shared=shared), shared, refusal=refusal)
    per = (*adapter.random.values(), *(str(term.by) for term in terms))
    if not per:
        return Latent()
    effects = adapter.effect_graph(sensors)
    labels = np.column_stack([row_groups(sensors, column) for column in per])
    inputs, undivided = _inputs_by_label(effects, per, events)

    def likelihood(rows: IndependentRows) -> RandomEffects:
        stages, parts = rows.pointwise.stages, (rows, inputs, labels, graph.is_setting)
        is_log_concave = stages.noise.kind in _LOG_CONCAVE and stages.channel.is_ideal
        if shared is None or adapter.random:
            is_additive = effects.is_additive and is_log_concave
            return RandomEffects(*parts, is_additive, is_log_concave, undivided)
        return GroupErrors(*parts, is_additive=True, is_log_concave=is_log_concave, shared=shared)

    refusal = _why_not_integrable(graph.chains[0].stages, effects.affected)
    return Latent(likelihood, shared, effects, per, refusal)


def _why_not_integrable(stages: Chain, affected: set[str]) -> str | None:
    """An error message if the likelihood is not smooth in the `affected` inputs, or else None.

    The integrals over shared errors and random effects are centred by Newton's method, and are
    differentiated under the integral sign. Both fail at an edge or a corner of the likelihood.
    """
    noise = stages.noise
    # Integrating the density over a quantizer's cells smooths a corner enough, but not an edge.
    has_cells = not isinstance(stages.quantizer, Clip)
    if affected & noise.moves_edge:
        fault, remedy = "ends abruptly", ""
    elif affected & noise.moves_corner and not has_cells:
        fault, remedy = "has a corner", "declare the readings' rounding with Quantizer.round, "
    else:
        return None
    return (
        f"the density of {noise.kind} noise {fault} at a point that a random effect or a shared "
        "error moves, so pfield cannot integrate that effect or error out. Use a smooth noise "
        f"such as StudentT or Gamma, {remedy}or sample `model.to_pymc(data)` with PyMC."
    )


def effect_inputs(effects: EffectGraph, data: Data, sensors: Sensors) -> ChainInputs:
    """The field and settings such as sigma, as functions of parameters and effects' z-scores."""
    return inputs_on(effects.graph, effects.chain, data, (len(sensors),), sensors)


def _inputs_by_label(
    effects: EffectGraph, per: tuple[str, ...], events: WholeEvents
) -> tuple[ChainInputs, ChainInputs | None]:
    """The `effect_inputs`, in a form that can be evaluated at the rows of one label at a time.

    A field that computes across rows is computed on the whole event. But if an effect enters that
    computation, it is done separately for each of the effect's labels. The second result is then
    the inputs of the undivided event, with which a fit checks that this made no difference.
    """
    graph, chain = effects.graph, effects.chain
    inputs = effect_inputs(effects, events.data, events.sensors)
    if not events.are_needed_by(graph, chain, inputs):
        return inputs, None
    combined = set(ancestors(combined_across_rows(graph, chain)))
    by = [column for column, score in zip(per, effects.scores, strict=True) if score in combined]
    return events.inputs(graph, chain, by), events.inputs(graph, chain) if by else None


def _shared_inputs(adapter: Adapter, data: Data, sensors: Sensors) -> SharedInputs:
    """Collect what is needed to compute the covariance of the errors that the rows share.

    For each correlation term, that is each row's group and coordinates, and the term's standard
    deviation and length scale.
    """
    graph, shape = adapter.graph.shared_errors, (len(sensors),)
    assert graph is not None
    known = {k: per_row(v, shape) for k, v in zip(graph.known, graph.data(data), strict=True)}
    terms = [
        Term(
            t.kind,
            row_groups(sensors, t.by),
            np.reshape([sensors.values[n] for n in t.over], (-1, *shape)).T,
        )
        for t in graph.terms
    ]
    inputs = chain_inputs(adapter.graph, graph, data, shape) if graph.varying else None
    return SharedInputs(terms, [data[v] for v in graph.columns], known, list(graph.varying), inputs)
