"""Gathers the findings of a pack's cells into as few as a workshop needs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import get_args

from kneecast.messages import Forecast
from kneecast.messages.findings import Finding, FindingKind
from kneecast.parameters.findings import FEW

_ALIKE = 3
"""This many cells with one fault make it their module's. Where modules are not known, they must lie this near."""


def gather(cells: Sequence[Forecast]) -> list[Finding]:
    """The findings of a pack, the most urgent first. Its cells must be in the order in which they lie."""
    places = {cell.cell_id: place for place, cell in enumerate(cells)}
    gathered = []
    for kind in get_args(FindingKind):
        findings = [finding for cell in cells for finding in cell.findings if finding.kind == kind]
        of_cells = _grouped([finding for finding in findings if finding.cells], places)
        gathered += sorted(of_cells, key=lambda finding: -finding.size)
        gathered += sorted((one for one in findings if not one.cells), key=lambda finding: -finding.size)[:1]
    return gathered


def _grouped(findings: Sequence[Finding], places: dict[str, int]) -> Iterator[Finding]:
    """Whole modules, then each of the other cells if they are few, and otherwise all of them together."""
    left = []
    for near in _neighbourhoods(findings, places):
        first, last = near[0], near[-1]
        share_a_wire = first.kind == "sensor" and places[last.cells[0]] - places[first.cells[0]] == 1
        if len(near) >= _ALIKE:
            where = f"from {first.cell_id} to {last.cell_id}" if first.module is None else f"of module {first.module}"
            yield _as_one(near, f"{len(near)} cells {where}").model_copy(update={"cell_id": None})
        elif share_a_wire:
            yield _as_one(near, "two neighbours")
        else:
            left += near
    yield from left if len(left) <= FEW else [_as_one(left, f"{len(left)} cells throughout the pack")]


def _neighbourhoods(findings: Sequence[Finding], places: dict[str, int]) -> list[list[Finding]]:
    modules: dict[int, list[Finding]] = defaultdict(list)
    rows: list[list[Finding]] = []
    for finding in findings:
        if finding.module is not None:
            modules[finding.module].append(finding)
        elif rows and places[finding.cells[0]] - places[rows[-1][-1].cells[0]] <= _ALIKE:
            rows[-1].append(finding)
        else:
            rows.append([finding])
    return [*modules.values(), *rows]


def _as_one(findings: Sequence[Finding], which: str) -> Finding:
    """The finding of the worst of these cells, made to stand for them all."""
    worst = max(findings, key=lambda finding: finding.size)
    return worst.model_copy(
        update={
            "cells": [finding.cells[0] for finding in findings],
            "since_s": min(finding.since_s for finding in findings),
            "evidence": f"{worst.evidence[:-1]}, and is the worst of {which} that are alike.",
        }
    )
