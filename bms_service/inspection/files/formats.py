"""The exports that are known by their headers, and what each leaves unsaid."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from bms_service.inspection.files.columns import TOTAL_TIME, joined


class Format(NamedTuple):
    name: str
    marks: tuple[str, ...] = ()
    """Patterns that must each match a header, its words run together with the unit."""
    positive: Literal["charge", "discharge", "both"] | None = None
    """What a positive current is. Testers that can drop the sign also write a mode column."""
    title: str = ""
    """Text in or above the header that marks the format too."""
    columns: Mapping[str, Sequence[str]] = {}
    """Patterns that go before the usual ones."""
    units: Mapping[str, str] = {}
    """For headers that state none."""
    month_first: bool = False
    step_time: str = ""
    """A time column that starts again at each step."""
    wraps_daily: bool = False
    nested: bool = False
    """Rows that sum up a cycle or a step stand between the readings, less indented."""
    rows: bytes = b""
    """For a format with no header: the pattern of its readings."""
    header: str = ""
    """Their names. The last is repeated with a number, for all fields but a final checksum."""


PLAIN = Format("a table")
OWN = Format("a table with the service's own names", positive="discharge")

FORMATS = (
    Format(
        "a Battery Data Format file",
        ("testtime(milli)?second", "currentampere"),
        "charge",
        r"Test Time ?/ ?\w+",
    ),
    Format(
        "a Maccor export",
        ("rec", "test(time.*|sec|min|hr)", "amps|mamps|dpttime|md|state|es|cyc|cycle[cp]"),
        "charge",
        columns={"time": ("testtime", "!test")},
        month_first=True,
    ),
    Format("an Arbin or Landt export", ("channelindex", "testtimes", "stepindex"), "charge"),
    Format(
        "an Arbin export",
        ("testtimes?", "datapoint|stepindex|cycleindex"),
        "charge",
        units={"time": "s"},
        month_first=True,
    ),
    Format(
        "a Neware export",
        (
            "datapoint|record(id|index|number|serialnumber)|(\u6570\u636e|\u8bb0\u5f55)\u5e8f\u53f7",
            "(total|cumulative|relative|real|absolute)?time.*|steptype|.*\u65f6\u95f4",
        ),
        "charge",
        columns={"time": (TOTAL_TIME, "(real|absolute|date)time|date|\u7edd\u5bf9\u65f6\u95f4")},
        step_time="time|\u65f6\u95f4",
        nested=True,
    ),
    Format(
        "a BioLogic export",
        ("times", "ewev|ecellv"),
        "charge",
        "(EC|BT)-Lab ASCII",
        columns={"voltage": ("ecell", "eweece", "ewe"), "current": ("!i",)},
        month_first=True,
    ),
    Format("a Basytec export", ("time.*", "dataset|command", "um?v"), "charge", "Basytec Battery"),
    Format(
        "a Digatron export",
        ("progtime|program(time|duration).*", "status|step"),
        "charge",
        columns={"temperature": ("logtemp0*1",)},
    ),
    Format(
        "a Novonix export",
        ("runtimeh", "potentialv"),
        "charge",
        "Novonix HPC",
        columns={"time": ("runtime",)},
    ),
    Format(
        "a Bitrode export",
        ("exclude|loop(counter)?1|dataacquisitionflag", "steptimes?", "mode"),
        "charge",
        units={"time": "s"},
        columns={"temperature": ("temperaturea1",)},
    ),
    Format("a ZKE export", ("times", "cura", "volv"), "both", "EB Tester Software"),
    Format(
        "a Victron VRM export",
        (r"(batterymonitor|systemoverview|solarcharger|vebussystem)\d+.+",),
        "charge",
        columns={
            quantity: (rf"batterymonitor\d+{name}", rf"systemoverview\d+{name}")
            for quantity in ("voltage", "current", "temperature")
            for name in [f"(battery)?{quantity}"]
        },
    ),
    Format(
        "a VESC Tool log",
        ("mstoday", "inputvoltage"),
        "discharge",
        columns={"time": ("mstoday",), "voltage": ("inputvoltage",)},
        units={"time": "ms"},
        wraps_daily=True,
    ),
    Format(
        "a PX4 battery log",
        ("timestamp", "voltagev", "voltagefilteredv|dischargedmah|voltagecellv0"),
        "discharge",
        units={"time": "us"},
    ),
    Format("an ArduPilot battery log", ("timeus", "volt", "currtot"), "discharge"),
    Format(
        "a PowerLab log",
        ("avgamps", "packvolts", "cell1volts", "slavenum|supplyvolts"),
        columns={"current": ("avg",)},
    ),
    Format(
        "an iCharger log",
        ("junsichannel",),
        "charge",
        rows=rb"\$[12];\d+;\d+;\d+;\d+;-?\d+;\d+;\d+;-?\d+;-?\d+;-?\d+;(?:\d+;)+\d+",
        header="Junsi channel;Program;Time (ms);Stage;Cycle;Current (cA);Supply (mV);"
        "Voltage (mV);Charge (mAh);Inner probe;Outer probe;Cell {} (mV)",
    ),
)  # fmt: skip

_REVERSED_BY_NAME = re.compile(
    r"test time ?/ ?\w+|test_time_(milli)?second|data[ _]?point|test_time(\s*\(s\))?", re.I
)


def recognise(headers: Sequence[str], title: str) -> Format:
    names = set(map(joined, headers))
    for known in FORMATS:
        if all(any(map(re.compile(mark).fullmatch, names)) for mark in known.marks):
            return known
    titled = (known for known in FORMATS if known.title and re.search(known.title, title, re.I))
    is_own = {"voltage_v", "current_a"} <= {*headers} and {"time_s", "time"} & {*headers}
    return next(titled, OWN if is_own else PLAIN)


def is_reversed_by_name(headers: Sequence[str], current_header: str) -> bool:
    """Whether `--invert-current` undoes a reversal, as promised for Arbin's and BDF's headers."""
    return current_header != "current_a" and any(map(_REVERSED_BY_NAME.fullmatch, headers))
