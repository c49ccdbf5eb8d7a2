"""Packs and banks by name: their summaries, their cells' coming and going, and their totals.

A pack's archive holds these in its header, each total as [charged_wh, discharged_wh]:

    "totals": {
        "cells": one for each cell, in the order of the header's cells,
        "removed": of the cells that are gone,
        "banks": {bank: {"member": bool, "base": added to the pack's own, or to 0 once it left}}
    }
    "unused_inputs": the names of removed cells that never read a cell's voltage
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.pipeline.packs.bank import describe_bank
from bms_service.pipeline.packs.string import describe_string
from bms_service.pipeline.results import Summaries, blank_packs
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.state.tables import CellTables
from bms_service.telemetry.roster import Roster

Totals = NDArray[np.float64]


@dataclass
class _Past:
    """What a pack's present cells no longer tell."""

    removed_wh: Totals = field(default_factory=lambda: np.zeros(2))
    bank_base_wh: dict[str, Totals] = field(default_factory=dict)
    """Keeps a bank's totals from jumping when the pack joins or leaves it."""
    unused_inputs: set[int] = field(default_factory=set)


class Batteries:
    def __init__(
        self, tables: CellTables, roster: Roster, banks: Mapping[str, Sequence[str]]
    ) -> None:
        self.banks = banks
        self._tables, self._roster = tables, roster
        self._past: dict[str, _Past] = {}
        self._banks_of: dict[str, list[str]] = {}
        for bank, packs in banks.items():
            for pack in packs:
                self._banks_of.setdefault(pack, []).append(bank)

    def names(self) -> list[str]:
        """The banks that have a pack, and then the packs. A bank hides a pack of its name."""
        packs = self._roster.packs
        banks = [bank for bank, its in self.banks.items() if any(pack in packs for pack in its)]
        return banks + [pack for pack in packs if pack not in self.banks]

    def banks_of(self, packs: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(bank for pack in packs for bank in self._banks_of.get(pack, ())))

    def cells_of(self, name: str) -> list[int]:
        packs = self.banks.get(name, (name,))
        return [cell for pack in packs for cell in self._roster.packs.get(pack, ())]

    def is_whole(self, number: int) -> bool:
        """Whether this "cell" is a whole battery on one sensor."""
        setup = self._tables.setup_of[number]
        several = setup.settings.cells_in_series > 1 or setup.identity["chemistry"] == "lead-acid"
        return several and self._roster.packs.get(self._roster.names[number][0]) == [number]

    def rating(self, number: int) -> dict[str, Any]:
        """What the cell is taken to be."""
        setup = self._tables.setup_of[number]
        told = {key: setup.identity[key] for key in ("chemistry", "capacity_ah", "cells_in_series")}
        told["cut_off_v"] = cast(float, setup.identity["empty_v"]) * setup.settings.cells_in_series
        return told | {"origin": setup.origin, "reserve_soc": setup.settings.reserve_soc}

    def settings(self, number: int) -> CellSettings:
        return self._tables.setup_of[number].settings

    def summaries(self, names: Sequence[str]) -> Summaries:
        summaries = blank_packs(len(names))
        for row, name in enumerate(names):
            if name in self.banks:
                describe_bank(self.strings(self.banks[name]), summaries, row)
                summary = summaries[row]
                summary["charged_wh"], summary["discharged_wh"] = self._bank_totals(name)
            else:
                self._describe(name, summaries, row)
        return summaries

    def counted_packs(self, bank: str) -> dict[str, bool]:
        """Which of a bank's packs are in its figures now."""
        packs = self.strings(self.banks[bank])
        describe_bank(packs, blank_packs(1), 0)
        return dict(zip(self.banks[bank], packs["counted"].tolist(), strict=True))

    def counted_cells(self, pack: str) -> list[int]:
        """Which of a pack's cells are in its figures now."""
        return self._describe(pack, blank_packs(1), 0).tolist()  # type: ignore[no-any-return]

    def remove(self, number: int) -> None:
        pack, cell = self._roster.names[number][0], self._tables.cells.rows[number]
        unused = cell["guard"]["impossible"] and not cell["guard"]["clock"]["count"]
        if unused or any(cell["totals"].item()):
            past = self._past.setdefault(pack, _Past())
            past.removed_wh += cell["totals"].item()
            if unused:
                past.unused_inputs.add(number)
        cell["totals"] = (0.0, 0.0)
        self._roster.remove(number)
        self._tables.link_string([number])
        self._tables.link_string(self._roster.packs.get(pack, []))

    def readmit(self, number: int) -> None:
        pack = self._roster.names[number][0]
        self._roster.readmit(number)
        self._tables.link_string(self._roster.packs[pack])
        if past := self._past.get(pack):
            past.unused_inputs.discard(number)

    def stored(self) -> list[str]:
        """The packs with cells, and those without that have totals."""
        gone = [
            pack
            for pack, past in self._past.items()
            if pack not in self._roster.packs and past.removed_wh.any()
        ]
        return [*self._roster.packs, *gone]

    def dump(self, pack: str) -> dict[str, Any]:
        past, banks = self._past.get(pack) or _Past(), self._banks_of.get(pack, [])
        bases = {bank: np.zeros(2) for bank in banks} | past.bank_base_wh
        return {
            "totals": {
                "cells": self._cell_totals(pack).tolist(),
                "removed": past.removed_wh.tolist(),
                "banks": {
                    bank: {"member": bank in banks, "base": base.tolist()}
                    for bank, base in sorted(bases.items())
                },
            },
            "unused_inputs": sorted(self._roster.names[cell][1] for cell in past.unused_inputs),
        }

    def load(self, header: dict[str, Any]) -> None:
        """Call it once the pack's cells are restored. Version 1 had no totals: they start at 0."""
        pack, stored = header["pack"], header.get("totals")
        if stored is None:
            return
        try:
            for entry, totals in zip(header["cells"], stored["cells"], strict=True):
                number = self._roster.find(pack, entry["name"])
                self._tables.cells.rows["totals"][number] = tuple(totals)
            past = self._past[pack] = _Past(np.array(stored["removed"], float).reshape(2))
            own_wh, banks = self._pack_totals(pack), self._banks_of.get(pack, [])
            for bank in {*banks, *stored["banks"]}:
                before = stored["banks"].get(bank, {"member": False, "base": [0.0, 0.0]})
                left = before["member"] - (bank in banks)  # -1 if it has joined.
                past.bank_base_wh[bank] = before["base"] + left * own_wh
            for cell in header["unused_inputs"]:
                past.unused_inputs.add(self._roster.enrol_removed(pack, cell))
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(f"the stored totals are damaged: {error}") from error

    def _describe(self, pack: str, summaries: Summaries, row: int) -> NDArray[np.int32]:
        numbers = np.array(self._roster.packs.get(pack, ()), np.int32)
        tables = self._tables
        count = describe_string(
            tables.cells.rows, tables.setups.table.rows, numbers, summaries, row
        )
        if past := self._past.get(pack):
            summary = summaries[row]
            summary["charged_wh"] += past.removed_wh[0]
            summary["discharged_wh"] += past.removed_wh[1]
        return numbers[:count]

    def strings(self, packs: Sequence[str]) -> Summaries:
        """The summaries of packs, even of one that a bank's name hides."""
        summaries = blank_packs(len(packs))
        for row, pack in enumerate(packs):
            self._describe(pack, summaries, row)
        return summaries

    def _cell_totals(self, pack: str) -> Totals:
        totals = self._tables.cells.rows["totals"][self._roster.packs.get(pack, [])]
        return totals.view(np.float64).reshape(-1, 2)

    def _pack_totals(self, pack: str) -> Totals:
        past = self._past.get(pack)
        totals: Totals = self._cell_totals(pack).sum(axis=0) + (past.removed_wh if past else 0.0)
        return totals

    def _bank_totals(self, bank: str) -> Totals:
        shares = [self._pack_totals(pack) for pack in self.banks[bank]]
        shares += [
            past.bank_base_wh[bank] for past in self._past.values() if bank in past.bank_base_wh
        ]
        totals: Totals = np.maximum(np.sum(shares, axis=0), 0.0)
        return totals
