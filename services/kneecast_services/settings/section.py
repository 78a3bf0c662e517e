"""What every section of the settings shares."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Seconds = Annotated[float, Field(gt=0)]
File = Path
"""A setting whose name ends in `_file`. In the settings file, it counts from that file's folder."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def with_dotted_keys(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted key with a dot as a table within a table. This undoes that.

    >>> with_dotted_keys({"security": {"protocol": "SSL"}, "acks": 1})
    {'security.protocol': 'SSL', 'acks': 1}
    """
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": each for inner, each in with_dotted_keys(value).items()}
        else:
            flat[key] = value
    return flat
