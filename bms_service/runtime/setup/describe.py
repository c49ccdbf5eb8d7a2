"""What a survey found, in lines for a terminal."""

from collections.abc import Iterator, Sequence

import numpy as np

from bms_service.inspection.recognition.battery import Fact
from bms_service.runtime.setup.findings import counted
from bms_service.runtime.setup.groups import CellGroup
from bms_service.runtime.setup.plan import Pack
from bms_service.runtime.setup.survey import Survey
from bms_service.telemetry.samples import Samples

MOST_SHOWN = 20


def readings(samples: Samples) -> str:
    def span(values: np.ndarray, unit: str) -> str:
        ends = dict.fromkeys(f"{end + 0.0:.4g}" for end in (values.min(), values.max()))
        return f"{' to '.join(ends)} {unit}"

    temperatures_c = samples["temperature_c"][np.isfinite(samples["temperature_c"])]
    heat = span(temperatures_c, "C") if len(temperatures_c) else "no temperature"
    return f"{span(samples['voltage_v'], 'V')}, {span(samples['current_a'], 'A')}, {heat}"


def pack_line(groups: Sequence[CellGroup]) -> str:
    cells = [cell for group in groups for cell in group.cells]
    line = f"{counted(len(cells), 'cell')}, {readings(np.concatenate([c.samples for c in cells]))}"
    if period_s := max(cell.period_s for cell in cells):
        line += f", every {period_s:.3g} s"
    if (count := groups[0].settings.cells_in_series) > 1:
        cell_v = groups[0].voltage_v / count
        line += f"; {cell_v:.3f} V a cell, as {count} in series"
    return line


def found_lines(
    survey: Survey, packs: Sequence[Pack], groups: dict[str, list[CellGroup]]
) -> Iterator[str]:
    """Each pack, with how it is read and why."""
    for pack in packs[:MOST_SHOWN]:
        how = "in the service's own format" if survey.traffic.messages else "from the file"
        if pack.battery:
            preset = pack.battery.source.preset
            how = f"read as {preset}" if preset else "found by its names and readings"
        yield f"{pack.name}, {how}"
        what = "one voltage" if pack.sensors == 1 else f"{pack.sensors} cells in series"
        what = f"{pack.sensors} separate batteries" if pack.separate else what
        facts = [Fact("voltage", f"{what}, near {pack.voltages.median_v:.4g} V")]
        if own := groups.get(pack.name):
            every = np.concatenate([cell.samples for group in own for cell in group.cells])
            facts.append(Fact("readings", readings(every)))
        if pack.battery and not pack.battery.source.preset:
            layout = pack.battery.layout
            more = " and its like" * (pack.sensors > 1)
            facts.append(
                Fact("from", f"{layout.voltages[0].name}{more}; {layout.currents[0].name}")
            )
        elif not pack.battery and own and own[0].response.reversed is False:
            facts.append(Fact("sign", "the voltage fell with discharge"))
        for fact in (*facts, *(pack.battery.facts if pack.battery else ()), *pack.facts):
            yield f"  {fact.topic.capitalize():13}{fact}"
    if len(packs) > MOST_SHOWN:
        yield f"and {len(packs) - MOST_SHOWN} more packs"


def passed_over_lines(survey: Survey) -> Iterator[str]:
    for shunt, cells in survey.site.twins:
        if shunt.name in survey.shunts:
            yield f"{cells.name} takes its current from {shunt.name}."
        else:
            yield (
                f"{shunt.name} and {cells.name} seem to measure one battery. Both are kept: do not "
                "put them in one bank. To make one pack of them, see current_for in the file."
            )
    views = [(battery.name, why) for battery, why in survey.site.views]
    views = [view for view in views if all(view[0] != bank.name for bank in survey.site.banks)]
    for name, why in [*views, *survey.site.passed_over][:MOST_SHOWN]:
        yield f"Left out {name}: {why}."
