"""The result of a protocol."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from kneecast.evaluation.example import Example
from kneecast.spreadsheets import spreadsheet_safe

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Report:
    """The result of one of the `evaluate_` functions.

    >>> report = Report("live", "An example", {"eol": pd.DataFrame({"median": [4.25]})}, pd.DataFrame())
    >>> report.to_dict()["tables"]
    {'eol': [{'median': 4.25}]}
    """

    protocol: str
    """The name of the protocol, such as `live`."""
    label: str
    """What the figures may and may not be taken for. It goes wherever they go."""
    tables: dict[str, pd.DataFrame]
    """The summaries, by name."""
    records: pd.DataFrame
    """A row for each scored forecast. Times are ages."""
    examples: list[Example] = field(default_factory=list)
    """A few cells with their forecasts, for the plots."""
    similarity: pd.DataFrame | None = None
    """The absolute correlations among the features and fade, if the cells have telemetry."""

    def to_dict(self) -> dict[str, Any]:
        """The protocol, the label and the tables as plain values, ready for JSON."""
        tables = {name: json.loads(table.round(4).to_json(orient="records")) for name, table in self.tables.items()}
        return {"schema_version": FORMAT_VERSION, "protocol": self.protocol, "label": self.label, "tables": tables}

    def write(self, directory: Path) -> list[Path]:
        """Write report.json, a CSV file for each table and for the records, and the plots. Returns their paths.

        Args:
            directory: The folder to write in. It is made if it is not there.
        """
        from kneecast.evaluation.plots import draw  # matplotlib is slow to load

        directory.mkdir(parents=True, exist_ok=True)
        paths = [directory / "report.json"]
        paths[0].write_text(json.dumps(self.to_dict(), indent=2) + "\n", encoding="utf-8")
        for name, table in {**self.tables, "records": self.records}.items():
            paths.append(directory / f"{name}.csv")
            table.map(spreadsheet_safe).round(4).to_csv(paths[-1], index=False)
        figures = draw(self.protocol, self.label, self.tables, self.records, self.examples, self.similarity)
        for name, figure in figures.items():
            paths.append(directory / f"{name}.png")
            figure.savefig(paths[-1], dpi=110)
        return paths
