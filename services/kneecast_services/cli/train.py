"""`kneecast train`"""

from typing import Annotated

import typer

from kneecast_services.cli import options
from kneecast_services.cli.output import err, out, print_json
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from kneecast_services.trainer import Refit, attempts, refit


def command(
    store: options.Store = None,
    cohort: options.Cohort = None,
    force: Annotated[bool, typer.Option("--force", help="Activate the refit even if it scores worse.")] = False,
    request: Annotated[bool, typer.Option("--request", help="Ask the running trainer, and do not wait.")] = False,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Fit a model for each cohort. A refit replaces the active model only if it is no worse."""
    settings = load_settings(config, store=store)
    with open_store(settings) as opened:
        for name in settings.cohorts_besides(opened.cohorts()):
            err.print(f"note: there are settings for cohort {name}, but no cell is in it")
        for name in options.chosen_cohorts(opened.cohorts(), cohort):
            if request:
                attempts.request(opened, name)
                err.print(f"Asked the trainer to refit cohort {name}.")
                continue
            err.print(f"Training cohort {name}")
            result = refit(
                opened, name, settings.for_cohort(name), progress=lambda stage: err.print(f"  {stage}"), force=force
            )
            if as_json:
                card = result.card and result.card.model_dump(mode="json")
                version = result.version and str(result.version)
                print_json(
                    {
                        "cohort": name,
                        "outcome": result.outcome,
                        "note": result.note,
                        "model_version": version,
                        "card": card,
                    }
                )
            else:
                show(result)


def show(result: Refit) -> None:
    if result.card is None:
        out.print(f"Cohort {result.cohort} has no new model: {result.note}")
        return
    outcome = "is now active" if result.outcome == "activated" else "was stored but not activated"
    out.print(f"Cohort {result.cohort}: model {result.version} {outcome} ({result.note}).")
    for line in result.card.lines():
        out.print(f"  {line}")
