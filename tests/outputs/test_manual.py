import re
from pathlib import Path

from bms_service.outputs import metrics
from bms_service.outputs.service_status import ServiceStatus
from tests.outputs.site import add_pack, new_pipeline

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/reference.md").read_text()


def test_the_manual_lists_exactly_the_metrics():
    pipeline = new_pipeline(banks={"bank": ["hot"]})
    add_pack(pipeline, "hot", "12", temperature_c=70)
    text = b"".join(
        metrics.render(pipeline, ServiceStatus(checkpoint_time_s=1, state_lost_time_s=1))
    ).decode()
    names = set(re.findall(r"^# TYPE (bms_\w+)", text, re.MULTILINE))
    names |= {gauge.name for gauge in metrics.CELL_GAUGES + metrics.PACK_GAUGES}
    assert set(re.findall(r"`(bms_(?!service)\w+)`", MANUAL)) == names | {
        "bms_pack_weakest_cell_info"
    }
    for gauge in metrics.CELL_GAUGES + metrics.PACK_GAUGES:
        assert bool(re.search(rf"`{gauge.name}`.*\| Yes \|", MANUAL)) == gauge.lasting


def test_the_manual_lists_exactly_the_alerts():
    rules = (ROOT / "deploy/prometheus/alerts.yml").read_text()
    page = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"`(Bms\w+)`", page)) == set(re.findall(r"alert: (\w+)", rules))


def test_the_rules_and_the_dashboard_name_only_real_metrics():
    for path in ("prometheus/alerts.yml", "grafana/dashboards/bms.json"):
        used = set(re.findall(r"bms_\w+", (ROOT / "deploy" / path).read_text()))
        assert used <= set(re.findall(r"`(bms_\w+)`", MANUAL))
