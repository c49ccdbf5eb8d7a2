"""Settle which way a table's current runs: by its mode column, its voltage or its format."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from bms_service.inspection import Numbers, rows_by_cell
from bms_service.inspection.diagnosis.sign import LoadResponse, response, response_to_steps, signed
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import (
    CHARGING,
    DISCHARGING,
    Convention,
    FileBatch,
    read_ahead,
)
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.wire.decoder import Decoder

_POSITIVE = {1: "positive is discharge", -1: "positive is charge"}


def with_sign(
    batches: Iterator[FileBatch],
    convention: Convention,
    inverted: bool,
    decoder: Decoder,
    account: Account,
) -> Iterator[FileBatch]:
    """The batches as the configuration corrects them, for `--invert-current` to act on."""
    if not (ahead := read_ahead(batches)):
        return
    cell = ahead[0].samples["cell"][0]
    own = np.concatenate([batch.samples[batch.samples["cell"] == cell] for batch in ahead])
    seen, never_negative = response(own), own["current_a"].min() >= 0 < own["current_a"].max()
    configured = decoder.corrections_of(*decoder.roster.names[cell]).current_gain < 0
    if inverted and configured:
        account.warn("--invert-current and the configuration's invert_current cancel. Drop one.")
    later = -1 if inverted != configured else 1
    is_stated = inverted or configured

    if not convention.is_stated and _modes_give_sign(own):
        account.say("Sign", f"from the mode in {convention.mode}")
        batches = _by_mode(_drained(ahead, batches), _by_modes(own) or convention.sign)
        factor = later
    elif not (convention.is_firm or is_stated) and (
        seen.unsigned or (convention.is_unsigned and never_negative)
    ):
        account.say("Sign", "the current has none, so each run's is taken from its voltage")
        account.warn(
            f"{convention.column.label} has no sign. Check the Ah in and out; if it is all one "
            f"way, add {convention.column.flag('discharge_current')} or charge_current."
        )
        batches, factor = _by_runs(ahead, batches), 1
    else:
        sign = _settle(seen, _by_modes(own), convention, inverted, configured, account)
        batches, factor = _drained(ahead, batches), sign * later
    del own
    for batch in batches:
        if factor < 0:
            batch.samples["current_a"] = 0.0 - batch.samples["current_a"]  # Never a negative zero.
        if convention.mode:
            batch.samples["flags"] &= ~np.uint32(CHARGING | DISCHARGING)
        decoder.correct(batch.samples)
        yield batch


def _settle(
    seen: LoadResponse,
    by_modes: int,
    convention: Convention,
    inverted: bool,
    configured: bool,
    account: Account,
) -> int:
    """1 if the file's positive is discharge, or -1."""
    by_voltage = {None: 0, False: 1, True: -1}[seen.reversed]
    by_steps = by_voltage if seen.steps else 0
    # The flag reverses the file's own numbers, so it never undoes what the evidence would do.
    base = convention.sign if convention.is_stated else -1 if convention.flag_undoes else 1
    sign, why = convention.sign, convention.reason
    if inverted or configured:
        sign = base if inverted == configured else -base
        why = "as --invert-current says" if inverted else "as the configuration says"
    elif convention.is_firm:
        pass
    elif by_steps and by_steps != (sign if why else 0):
        sign, why = by_steps, "as the voltage's answer to the load shows"
    elif not why and by_modes:
        sign, why = by_modes, f"as the mode in {convention.mode} shows"
    elif not why and by_voltage:
        sign, why = by_voltage, "as the voltage's trend shows"

    if inverted:
        account.reverse_fix = "drop --invert-current"
    if (why and sign == (by_steps or convention.sign)) if inverted else sign != base:
        name = "discharge_current" if sign < 0 else "charge_current"
        unit = f"_{convention.column.unit.name.lower()}" if convention.column.unit else ""
        flag = convention.column.flag(name + unit)
        account.reverse_fix = f"replace --invert-current with {flag}" if inverted else f"add {flag}"
    if configured and not inverted:
        account.reverse_fix = "drop invert_current from the configuration"
    account.say("Sign", f"{_POSITIVE[sign]}, {why or 'which is assumed'}")
    if by_steps == -sign:
        account.warn(
            f"The voltage rises with the load, so the sign seems wrong: {account.reverse_fix}."
        )
    elif not why and seen.peak_a:
        account.warn(f"Nothing shows the current's sign. If it is wrong, {account.reverse_fix}.")
    return sign


def _drained(ahead: list[FileBatch], rest: Iterator[FileBatch]) -> Iterator[FileBatch]:
    return chain((ahead.pop(0) for _ in range(len(ahead))), rest)


def _modes(samples: Samples) -> Numbers:
    """1 for discharge, -1 for charge, and 0 for neither."""
    flags = samples["flags"]
    return np.select([flags & DISCHARGING != 0, flags & CHARGING != 0], [1.0, -1.0], 0.0)


def _by_modes(samples: Samples) -> int:
    votes = np.clip(samples["current_a"], -1e9, 1e9) * _modes(samples)
    return int(np.sign(votes.sum())) if abs(votes.sum()) > 0.8 * np.abs(votes).sum() else 0


def _is_signed(current_a: Numbers, peak_a: float) -> bool:
    return int(np.sum(current_a < -0.02 * peak_a)) > min(2, len(current_a) // 10)


def _modes_give_sign(own: Samples) -> bool:
    """The current is never negative, and the voltage does not contradict the modes."""
    current_a, modes = own["current_a"], _modes(own)
    if not (modes * current_a).any() or _is_signed(current_a, np.abs(current_a).max()):
        return False
    return not response_to_steps(modes * current_a, own["voltage_v"]).reversed


def _by_mode(batches: Iterable[FileBatch], sign: int) -> Iterator[FileBatch]:
    """Until a negative current shows that the file has signs after all."""
    peak_a, is_signed = 0.0, False
    for batch in batches:
        current_a = batch.samples["current_a"]
        peak_a = max(peak_a, np.abs(current_a).max(initial=0))
        if not is_signed and (is_signed := _is_signed(current_a, peak_a)):
            sign = _by_modes(batch.samples) or sign
        modes = 0 if is_signed else _modes(batch.samples)
        current_a[:] = current_a * np.where(modes, modes, sign) + 0.0
        yield batch


def _by_runs(ahead: list[FileBatch], batches: Iterator[FileBatch]) -> Iterator[FileBatch]:
    while ahead:
        batch = FileBatch.join(ahead)
        for rows in rows_by_cell(batch.samples["cell"]).values():
            own = batch.samples[rows]
            batch.samples["current_a"][rows] = signed(own["current_a"], own["voltage_v"])
        yield batch
        ahead = read_ahead(batches)
