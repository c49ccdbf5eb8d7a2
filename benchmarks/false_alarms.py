"""Count the sensor and cell alarms that healthy logs raise, and name those that faulty ones do.

python -m benchmarks.false_alarms [WORD]   # Only the logs with WORD in their group or name.
"""

import sys
from collections import Counter, defaultdict

from bms_service.pipeline.alarms.table import ALARMS
from testbed.alarms import replay
from testbed.logs import DAY_S, Recording, catalogue

OF_THE_CELL = {"weak_cell", "self_discharge", "cell_spread", "high_resistance"}
COUNTED = {alarm.name for alarm in ALARMS if alarm.sensor_fault} | OF_THE_CELL
COUNTED |= {"temperature_sensor"}
LONGEST_INTERVAL_S = 900.0


def observed_days(log: Recording) -> float:
    """Without the gaps, in which nothing could be raised."""
    intervals_s = log.time_s[1:] - log.time_s[:-1]
    return float(intervals_s[intervals_s <= LONGEST_INTERVAL_S].sum() / DAY_S)


def main() -> None:
    days: dict[str, float] = defaultdict(float)
    false: dict[str, Counter[str]] = defaultdict(Counter)
    print("| Log | Healthy | Alarm | Times | First, h |\n|---|---|---|---|---|")
    for entry in catalogue():
        if not all(word in f"{entry.group} {entry.name}" for word in sys.argv[1:]):
            continue
        log = entry.read()
        raised = replay(log, **entry.settings).raised
        for name, events in raised.items():
            if name in COUNTED or not entry.healthy:
                hours = (events[0].time_s - log.time_s[0]) / 3600
                which = f"{entry.group} {entry.name} | {'yes' if entry.healthy else 'no'}"
                print(f"| {which} | `{name}` | {len(events)} | {hours:.1f} |")
        if entry.healthy:
            days[entry.group] += observed_days(log)
            false[entry.group].update({n: len(e) for n, e in raised.items() if n in COUNTED})
    print("\n| Healthy logs | Days | False alarms |\n|---|---|---|")
    for group, counts in false.items():
        print(f"| {group} | {days[group]:.1f} | {counts.total()} |")
    total, total_days = sum(each.total() for each in false.values()), sum(days.values())
    if total_days:
        print(f"\n{total} in {total_days:.0f} days: {100 * total / total_days:.2f} in 100 days")


if __name__ == "__main__":
    main()
