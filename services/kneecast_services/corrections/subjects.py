"""Finding the cell or pack that an operator has named."""

from dataclasses import dataclass

from kneecast.errors import BadInput
from kneecast.messages.inputs import check_id
from kneecast.readers.notes import counted
from kneecast_services.store.corrections import lives
from kneecast_services.store.corrections.routes import Kind, Routes
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells

KINDS: tuple[Kind, ...] = ("cell", "pack")


@dataclass(frozen=True)
class Subject:
    id: str
    kind: Kind
    cell_ids: list[str]
    """The cell itself, or the cells of the pack."""

    def __str__(self) -> str:
        if self.kind == "cell" or self.cell_ids == [self.id]:
            return f"{self.kind} {self.id}"
        return f"pack {self.id} ({counted(len(self.cell_ids), 'cell')})"

    @property
    def is_unit(self) -> bool:
        """Whether it is a pack that is stored as one cell of the same id."""
        return self.kind == "pack" and self.id in self.cell_ids


def checked_id(text: str) -> str:
    try:
        return check_id(text)
    except ValueError as error:
        raise BadInput(f"{text!r} cannot be an id: {error}") from None


def find(connection: Connection, name: str, kind: Kind | None = None) -> Subject:
    """The cell or pack with this id. `kind` chooses if there is one of each. Raises BadInput."""
    cell = read_cells(connection, [checked_id(name)]).get(name)
    members = lives.members(connection, name)
    is_pack = bool(members) or lives.is_described(connection, name)
    is_unit = bool(cell and is_pack and (name in members or not (members or cell.pack_id)))
    if is_unit and not (kind == "cell" and len(members) > 1):
        return Subject(name, "pack", members or [name])
    if cell and is_pack and kind is None:
        raise BadInput(f"both a cell and a pack have the id {name}: choose with --cell or --pack")
    if cell and kind != "pack":
        return Subject(name, "cell", [name])
    if is_pack and kind != "cell":
        return Subject(name, "pack", members)
    raise BadInput(f"the store has no {kind or 'cell or pack'} {name}{_what_became_of(connection, name)}")


def _what_became_of(connection: Connection, name: str) -> str:
    for kind in KINDS:
        present_id = Routes(connection, kind, [name]).present(name)
        if present_id != name:
            return f": it was renamed to {present_id}" if present_id else ": it was deleted"
    return "; `kneecast export cells` lists them"


def old_lives(connection: Connection, cell_ids: list[str]) -> set[str]:
    """Those of these stored cells that a replacement has ended."""
    routes = Routes(connection, "cell", cell_ids)
    return {cell_id for cell_id in cell_ids if routes.present(cell_id) is None}
