"""When to raise an alert, and when to take it back.

Each forecast moves its cell's state on: by the rules of `lone_cells`, or by the stricter ones of `cells_in_packs`. Both
warn of an end that `near_end` sees coming. A pack is in the state of its worst cell, and `packs` works out what must be
said of that and of its findings. `workshop` ranks the alerts and words them.
"""

from kneecast.alerts import cells_in_packs, lone_cells
from kneecast.alerts.cells_in_packs import is_in_doubt
from kneecast.alerts.states import SEVERITY, AlertMemory
from kneecast.messages import Forecast

__all__ = ["SEVERITY", "AlertMemory", "advance", "is_in_doubt"]


def advance(
    memory: AlertMemory,
    forecast: Forecast,
    *,
    retired: bool = False,
    in_pack: bool = False,
    pack_in_doubt: bool = False,
    today_s: float | None = None,
) -> AlertMemory:
    """Return a cell's memory after `forecast`. Its `transitions` rises exactly when the state changes.

    Giving it the same forecast twice changes nothing, and a retired cell is `healthy`. Give `today_s` only for a cell
    that has fallen silent, so that its end can become overdue: data that is still arriving may be a backlog.
    `pack_in_doubt` is what `is_in_doubt` says of the forecasts of its pack.
    """
    if retired:
        after = AlertMemory()
    elif in_pack:
        after = cells_in_packs.judge(memory, forecast, today_s, pack_in_doubt=pack_in_doubt)
    else:
        after = lone_cells.judge(memory, forecast, today_s)
    return after.model_copy(update={"transitions": memory.transitions + (after.state != memory.state)})
