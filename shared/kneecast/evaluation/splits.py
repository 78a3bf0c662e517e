"""Dividing cells into those that a model is trained on and those that it is tested on."""

from collections.abc import Iterator, Sequence

from sklearn.model_selection import GroupKFold, LeaveOneGroupOut

from kneecast.arrays import Ints
from kneecast.errors import BadInput, NotEnoughData
from kneecast.history import CellHistory


def splits(
    histories: Sequence[CellHistory], folds: int, seed: int, label: str | None = None
) -> Iterator[tuple[Ints, Ints]]:
    """The positions of each fold's training and test cells. A pack is never divided, nor is a value of `label`."""
    groups = [one.cell.labels.get(label, "") if label else one.pack for one in histories]
    if label and len(set(groups)) < 2:
        known = ", ".join(sorted({name for history in histories for name in history.cell.labels})) or "none"
        raise BadInput(f"the label {label!r} does not divide the cells into groups; their labels are: {known}")
    if len(set(groups)) < 2:
        raise NotEnoughData("holding cells out needs at least two packs, since the cells of a pack share their use")
    splitter = (
        LeaveOneGroupOut() if label else GroupKFold(min(folds, len(set(groups))), shuffle=True, random_state=seed)
    )
    yield from splitter.split(groups, groups=groups)


def describe_splits(histories: Sequence[CellHistory], folds: int, label: str | None = None) -> str:
    if label:
        return f"each {label} held out in turn"
    unit = "pack" if any(history.cell.pack_id for history in histories) else "cell"
    return f"{min(folds, len({history.pack for history in histories}))} folds by {unit}"
