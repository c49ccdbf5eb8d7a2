"""Advice is tried on the file before it is given, so that it can neither loop nor mislead."""

import logging
from collections.abc import Iterator

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch, read_ahead
from bms_service.inspection.files.options import Flags, Unclear
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.wire.decoder import Decoder

MOST_FLAGS = 5


def first_samples(batches: Iterator[FileBatch], decoder: Decoder) -> tuple[Samples, Roster]:
    """Those that a file is judged by, read without a word. Raises if most rows give none."""
    logging.disable(logging.WARNING)
    try:
        ahead = read_ahead(batches)
    finally:
        logging.disable(logging.NOTSET)
    if sum(len(batch.samples) for batch in ahead) <= sum(decoder.rejections.counts.values()):
        raise UserError("most rows hold no sample")
    return np.concatenate([batch.samples for batch in ahead]), decoder.roster


def with_tried_advice(error: Unclear, account: Account) -> UserError:
    """Offers the candidates that make the file readable, and if some do, only those that fit."""
    tried = filter(None, (_tried(flags, account) for flags in error.candidates))
    readable = dict(tried) if account.reread else dict.fromkeys(error.candidates, True)
    fitting = [flags for flags, fits in readable.items() if fits]
    offered = (fitting or list(readable))[: error.most_offered]
    if not offered:
        return UserError(
            f"{error} Nothing that was tried reads it. If a column has what it lacks, name "
            "that as in --column voltage=HEADER. If another file does, give both."
        )
    guessed = any(name == "period_s" for flags in offered for name, _ in flags)
    caveat = ", with the true seconds between its rows" * guessed
    return UserError(f"{error} Add {' or '.join(map(str, offered))}{caveat}.")


def _tried(flags: Flags, account: Account) -> tuple[Flags, bool] | None:
    """These flags with any others that it then needs, and whether the result fits the battery."""
    try:
        return (flags, account.fits(*account.reread(flags))) if account.reread else None
    except Unclear as error:
        further = (more for more in error.candidates[:2] if not {*more} & {*flags})
        tried = (_tried(Flags(flags + more), account) for more in further)
        return next(filter(None, tried), None) if len(flags) < MOST_FLAGS else None
    except UserError:
        return None
