"""`kneecast status`"""

import typer

from kneecast_services.cli import options
from kneecast_services.cli.output import print_json, print_table
from kneecast_services.settings import load_settings
from kneecast_services.status import check_everything


def command(
    store: options.Store = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Tell whether everything is connected and current. Exits with 1 if it is not."""
    checks = check_everything(load_settings(config, store=store, kafka=kafka, redis=redis))
    well = all(check.ok for check in checks)
    if as_json:
        print_json({"ok": well, "checks": [check._asdict() for check in checks]})
    else:
        print_table(
            ["Part", "State", "Detail"], [[part, "ok" if ok else "PROBLEM", detail] for part, ok, detail in checks]
        )
    raise typer.Exit(0 if well else 1)
