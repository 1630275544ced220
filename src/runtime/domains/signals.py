"""Signals, the models that judge them, and their decisions."""

from functools import partial

from ...adapters.market import Market
from ...adapters.models import Models, Prompts
from ...consumers.signals.metrics import PipelineMetrics
from ...consumers.signals.pipeline import Pipeline
from ...core.projecting.history import History
from ...events.signals.models import MODELS, PROVIDERS
from ...events.signals.pipeline import ENRICH, SIGNALS
from ...http.routes import signals as routes
from ...http.routes.signals.context import SignalsContext
from ...http.submitting import Submissions
from ...projections.signals import state, tables
from ...projections.signals.configs import ModelConfigs
from ...projections.signals.feed import DecisionFeed
from ...rules.signals.pipeline import Guards, Retries
from ..domain import Domain, Process


def build(process: Process) -> None:
    settings = process.settings
    prompts = process.add(Prompts(settings.prompt_dir))
    urls = {provider: getattr(settings, f"{name}_base_url") for name, provider in PROVIDERS.items()}
    models = Models({provider: url for provider, url in urls.items() if url}, prompts)
    process.close_on_exit(process.add(models))
    process.follow("model configurations", ModelConfigs(process.log))


def serve(process: Process) -> None:
    context = SignalsContext(
        history=_history(process),
        configs=process[ModelConfigs],
        feed=DecisionFeed(process.views),
        models=process[Models],
        prompts=process[Prompts],
        rate=process[Submissions].rate,
    )
    process.services.start("decision feed", process.add(context).feed.follow)


def work(process: Process) -> None:
    settings = process.settings
    process.close_on_exit(market := Market(settings.hyperliquid_base_url, settings.feature_profile))
    pipeline = Pipeline(
        log=process.log,
        runner=process.runner,
        signals=_history(process),
        configs=process[ModelConfigs],
        sealer=process.sealer,
        market=market,
        models=process[Models],
        with_baseline=settings.baseline_model,
        calls_at_once=settings.model_concurrency,
        guards=Guards(settings.signal_max_age_seconds, settings.signal_max_drift_bps),
        retries=Retries(
            settings.retry_max,
            settings.retry_base_delay_ms / 1000,
            settings.retry_max_delay_ms / 1000,
        ),
        metrics=PipelineMetrics(process.metrics),
    )
    process.services.start("model libraries", pipeline.prepare_models)
    for reactor in pipeline.reactors():
        name, react = f"{reactor.name} reactor", partial(reactor.run, process.log)
        if reactor.name == ENRICH:  # one budget and one cache for the exchange
            process.start_under_lease("market", {name: react})
        else:
            process.services.start(name, react)


def _history(process: Process) -> History[state.SignalState]:
    return History(process.log, SIGNALS, state.SignalState(), state.evolve)


DOMAIN = Domain(
    streams=[SIGNALS, MODELS],
    projections=[tables.SIGNALS],
    routes=routes.MODULES,
    build=build,
    serve=serve,
    work=work,
)
