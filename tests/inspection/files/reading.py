"""Read a file's content as rows that a test can compare."""

from typing import NamedTuple

from bms_service.inspection.files.account import Account
from bms_service.inspection.files.reader import TableOptions, read_batches
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.wire.decoder import Decoder


class Read(NamedTuple):
    rows: list
    """time_s, voltage_v, current_a, and temperature_c or None."""
    names: list
    skipped: dict
    news: str
    account: Account

    @property
    def said(self):
        return "\n".join(self.account.lines())


def read(folder, content, sources=(), **options):
    path = folder / "input"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_paths(path, sources, **options)


def read_paths(path, sources=(), **options):
    account = Account()
    decoder = Decoder(Roster(), Rejections(), sources=sources)
    rows, names = [], []
    for samples, _ in read_batches(path, decoder, TableOptions(**options), account=account):
        for cell, _, time_s, _, voltage_v, current_a, temperature_c in samples.tolist():
            known = temperature_c == temperature_c
            rows.append((time_s, voltage_v, current_a, temperature_c if known else None))
            names.append("/".join(decoder.roster.names[cell]))
    skipped = {reason: count for reason, count in decoder.rejections.counts.items() if count}
    return Read(rows, names, skipped, "\n".join(decoder.rejections.news()), account)
