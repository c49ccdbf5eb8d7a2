"""The journal's and the checkpoint's formats, whole, cut short and damaged."""

import contextlib
import sqlite3
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.errors import UserError
from bms_service.storage import checkpoint, journal
from bms_service.storage.checkpoint import SavedPack, read_packs, verify, write_checkpoint
from bms_service.storage.journal import Command, CutShort, Damaged, read_segment
from bms_service.storage.journal_writer import JournalWriter
from bms_service.storage.session_file import SessionFile
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE

NAMES = [("a", "1"), ("'; DROP TABLE packs;--", "=1<b>é"), ("..", "..")]
PACKS = [SavedPack(pack, 7 << 32 | n, bytes(range(256)) * 9) for n, (pack, _) in enumerate(NAMES)]


def roster_of(names):
    roster = Roster()
    for name in names:
        roster.enrol(*name)
    return roster


def random_samples(count):
    samples = np.frombuffer(np.random.default_rng(0).bytes(count * 48), SAMPLE).copy()
    samples["cell"] = np.arange(count) % len(NAMES)
    return samples


def segment_with(folder, entries):
    """The segment's path, and its size after each entry."""
    writer, sizes = JournalWriter(folder, roster_of(NAMES), 1 << 30), []
    for entry in entries:
        writer.append(entry)
        sizes.append(writer.written_bytes)
    writer.rotate()
    return journal.segments(folder)[1], sizes


def readable(path, expected=Damaged):
    data = b""
    with contextlib.suppress(expected):
        for samples in read_segment(path, Roster()):
            data += samples.tobytes()
    return data


def test_samples_are_stored_as_they_are_held():
    assert journal.STORED_SAMPLE == SAMPLE


def test_entries_come_back_bit_for_bit_under_the_readers_numbers(tmp_path):
    samples = random_samples(30_000)
    path, _ = segment_with(tmp_path, [samples[:1], Command(0, 0.5, 9), samples[1:]])
    first, command, *rest = read_segment(path, roster_of(NAMES[::-1]))
    samples["cell"] = 2 - samples["cell"]
    assert command == Command(2, 0.5, 9)
    assert np.concatenate([first, *rest]).tobytes() == samples.tobytes()
    assert journal.is_journal(path) and journal.is_journal(tmp_path)


def test_a_segment_cut_at_any_byte_keeps_every_whole_record(tmp_path):
    samples = random_samples(10)
    path, sizes = segment_with(tmp_path, np.split(samples, 10))
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        kept = sum(end <= size for end in sizes)
        assert readable(path, CutShort) == samples[:kept].tobytes()


def test_a_changed_byte_never_gives_a_wrong_sample(tmp_path):
    samples = random_samples(10)
    path, sizes = segment_with(tmp_path, np.split(samples, 10))
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        )
        assert readable(path) == samples[: sum(end <= place for end in sizes)].tobytes()
    path.write_bytes(whole + bytes(4096))  # Some file systems leave zeros after a power cut.
    assert readable(path) == samples.tobytes()


JSON = st.sampled_from(
    [
        *(b"N" + text for text in (b'[["a","1"]]', b'[["a"]]', b"[[1,2]]", b'[["a/","1"]]', b"7")),
        *(b'C{"cell":%s,"soc":null}' % n for n in (b"0", b"-1", b"9", b"0.5", b"1e30", b"true")),
        *(b'C{"cell":0,"soc":%s}' % soc for soc in (b"2", b'"1"', b"[]", b"0.5")),
        b'N[[["a"],"1"]]',
        b"C[]",
        b"S" + bytes(48),
    ]
)
NOISE = st.builds(bytes.__add__, st.sampled_from([b"", b"N", b"S", b"C"]), st.binary(max_size=96))


@given(st.lists(JSON | NOISE, max_size=5))
def test_any_records_with_good_checksums_are_read_or_refused(tmp_path, records):
    encoder, roster, path = journal.Encoder(Roster()), Roster(), tmp_path / "1.journal"
    framed = map(encoder._record, [b'N[["x","1"]]', *records])
    path.write_bytes(journal.header() + b"".join(framed))
    with contextlib.suppress(Damaged):
        for entry in read_segment(path, roster):
            cells = [entry.cell] if isinstance(entry, Command) else entry["cell"]
            assert all(0 <= cell < len(roster) for cell in cells)


def test_a_record_cannot_inflate_without_bound(tmp_path):
    path = tmp_path / "1.journal"
    path.write_bytes(journal.header() + journal.Encoder(Roster())._record(b"S" + bytes(48 << 19)))
    with pytest.raises(Damaged, match="too long"):
        list(read_segment(path, Roster()))


def packs_or_none(path):
    try:
        verify(path)
    except Damaged:
        return None
    return list(read_packs(path))


def test_a_checkpoint_that_is_cut_or_changed_is_right_or_refused(tmp_path):
    path = tmp_path / "odd ?#% name.sqlite"
    write_checkpoint(path, PACKS)
    assert packs_or_none(path) == PACKS
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        assert packs_or_none(path) is None
    used = np.flatnonzero(np.frombuffer(whole, "u1"))
    for place in [*used[:400], *random.choice(used, 400)]:
        path.write_bytes(whole[:place] + random.bytes(1) + whole[place + 1 :])
        assert packs_or_none(path) in (None, PACKS)


@pytest.mark.parametrize("json", [b"[]", b"{", b'{"version": "1"}', b'{"version": 1}'])
def test_a_foreign_manifest_is_damage(tmp_path, json):
    write_checkpoint(tmp_path / "c", PACKS)
    with contextlib.closing(sqlite3.connect(tmp_path / "c")) as database, database:
        database.execute("UPDATE manifest SET json = ?, crc32 = ?", (json, zlib.crc32(json)))
    assert packs_or_none(tmp_path / "c") is None


def test_newer_formats_are_refused_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(journal, "VERSION", 9)
        patch.setattr(checkpoint, "VERSION", 9)
        segment, _ = segment_with(tmp_path, [random_samples(1)])
        write_checkpoint(tmp_path / "c", PACKS)
    (tmp_path / "session.json").write_text('{"version": 9}')
    for read in (
        lambda: list(read_segment(segment, Roster())),
        lambda: verify(tmp_path / "c"),
        lambda: SessionFile(tmp_path),
    ):
        with pytest.raises(UserError, match="newer format 9: upgrade"):
            read()
    assert len(list(tmp_path.iterdir())) == 3


def test_the_client_id_lasts_unless_its_file_is_damaged(tmp_path):
    first = SessionFile(tmp_path).client_id()
    assert SessionFile(tmp_path).client_id() == first
    (tmp_path / "session.json").write_text('{"vers')
    assert SessionFile(tmp_path).client_id() not in (first, None)
    assert (tmp_path / "session.json.damaged").read_text() == '{"vers'
    assert SessionFile(tmp_path / "absent").client_id() is None
