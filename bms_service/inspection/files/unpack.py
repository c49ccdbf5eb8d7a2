"""Turn a workbook's sheets or a Parquet file into CSV, in a process with limits of its own.

Both readers are native code that allocates whatever a file claims to need.
"""

import csv
import datetime as dt
import os
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

from bms_service.children import die_with_parent
from bms_service.errors import UserError
from bms_service.inspection.files.formats import by_first_bytes

MAX_MEMORY_BYTES = 2 << 30
MAX_UNPACKED_BYTES = 1 << 30
MAX_CPU_S = 300
MAX_SHEETS = 200
_REFUSED = 2


def packed_kind(path: Path) -> str | None:
    try:
        if path.is_file():
            with path.open("rb") as file:
                return by_first_bytes("packed", file.read(4))
    except OSError:
        pass  # The text reader says why.
    return None


def unpack(path: Path, kind: str, folder: Path) -> dict[str, Path]:
    """Each sheet's name and its CSV file, which is written in `folder`."""
    command = [sys.executable, "-P", "-m", __name__, kind, str(path.absolute()), str(folder)]
    command.append(str(os.getpid()))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"}
    done = subprocess.run(command, capture_output=True, env=environment, stdin=subprocess.DEVNULL)
    said = done.stdout.decode(errors="replace").split("\n")[:-1]
    if done.returncode == _REFUSED and said:
        raise UserError(said[-1])
    if done.returncode:
        raise UserError(
            f"this {kind} is damaged, or needs over {MAX_MEMORY_BYTES >> 30} GB of memory or "
            f"{MAX_CPU_S} s to unpack. Export it as CSV."
        )
    return {name: folder / str(number) for number, name in enumerate(said)}


def _write_sheets(path: Path, folder: Path) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not any(m.filename.startswith(("xl/", "content.xml")) for m in members):
            raise UserError(
                "it is a zip archive, not a spreadsheet. Unpack it, and give the folder."
            )
        _check_size(sum(member.file_size for member in members))
    with path.open("rb") as raw:  # By its content, whatever its name.
        workbook = CalamineWorkbook.from_filelike(raw)
    names = [s.name for s in workbook.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
    size = 0
    for number, name in enumerate(names[:MAX_SHEETS]):
        sheet = workbook.get_sheet_by_name(name)
        with (folder / str(number)).open("w", newline="", errors="replace") as file:
            if sheet.height:
                rows = ([_text(value) for value in row] for row in sheet.iter_rows())
                csv.writer(file, lineterminator="\n").writerows(rows)
            _check_size(size := size + file.tell())
        print(" ".join(name.split()))


def _text(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, dt.date) and value.year <= 1900:  # A duration of over a day.
        value = dt.datetime.fromisoformat(value.isoformat()) - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value


def _write_parquet(path: Path, folder: Path) -> None:
    try:
        from arro3.core import Array, DataType, RecordBatch
        from arro3.io import read_parquet, write_csv
    except ImportError:
        raise UserError(
            "reading Parquet needs an extra: pip install 'bms-service[parquet]'."
        ) from None

    def as_csv_takes_it(array: Array) -> Array:
        if DataType.is_duration(array.type):
            per_s = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[array.type.time_unit or "s"]
            counts = array.cast(DataType.int64()).to_pylist()
            texts = [None if n is None else _text(dt.timedelta(seconds=n / per_s)) for n in counts]
            return Array(texts, DataType.string())
        if DataType.is_timestamp(array.type):  # In UTC, so that no table of zones is needed.
            return array.cast(DataType.int64()).cast(
                DataType.timestamp(array.type.time_unit or "s")
            )
        return array

    reader = read_parquet(path)
    flat = [n for n in reader.schema.names if not DataType.is_nested(reader.schema.field(n).type)]
    with (folder / "0").open("wb") as file:
        for number, batch in enumerate(reader):
            part = RecordBatch.from_pydict({name: as_csv_takes_it(batch[name]) for name in flat})
            write_csv(part, file, header=number == 0)
            _check_size(file.tell())
    print()


def _check_size(size: int) -> None:
    if size >= MAX_UNPACKED_BYTES:
        raise UserError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 30} GB. Export it as CSV.")


def _main(kind: str, path: str, folder: str, parent: str) -> None:
    die_with_parent(int(parent))
    for limit, most in (
        (resource.RLIMIT_DATA, MAX_MEMORY_BYTES),
        (resource.RLIMIT_CPU, MAX_CPU_S),
        (resource.RLIMIT_FSIZE, 2 * MAX_UNPACKED_BYTES),
        (resource.RLIMIT_CORE, 0),
    ):
        soft, hard = resource.getrlimit(limit)
        resource.setrlimit(limit, (most if soft < 0 else min(soft, most), hard))
    try:
        (_write_sheets if kind == "workbook" else _write_parquet)(Path(path), Path(folder))
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        is_ours = isinstance(error, UserError)
        print(error if is_ours else f"cannot read this {kind} ({cause}). Export it as CSV.")
        sys.exit(_REFUSED)


if __name__ == "__main__":
    _main(*sys.argv[1:])
