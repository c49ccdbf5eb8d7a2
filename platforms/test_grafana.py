"""The dashboard against Grafana's own types, units and transformations. No server is packaged."""

import json
import re

import pytest

from platforms.support import ROOT, kept, run

DASHBOARD = (ROOT / "deploy/grafana/dashboards/bms.json").read_text()
VERSION = re.search(r"grafana/grafana:(\S+)", (ROOT / "deploy/compose.yaml").read_text())[1]

# JSON has strings where the schema has enums, and may leave out what has a default.
TYPED = """
import type {{ Dashboard, GraphFieldConfig, TableFieldOptions }} from "@grafana/schema";
import type {{ Options as Stat }} from "{panels}/stat/panelcfg/x/StatPanelCfg_types.gen";
import type {{ Options as Table }} from "{panels}/table/panelcfg/x/TablePanelCfg_types.gen";
import type {{ Options as Series }}
  from "{panels}/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
type Json<T> = T extends string ? `${{T}}` : T extends (infer U)[] ? Json<U>[]
  : T extends object ? {{ [K in keyof T]?: Json<T[K]> }} : T;
const dashboard: Json<Dashboard> = {dashboard};
{parts}
"""
OPTIONS = {"stat": "Stat", "table": "Table", "timeseries": "Series"}
CUSTOM = {"table": "TableFieldOptions", "timeseries": "GraphFieldConfig"}

KNOWN = """
const { window } = new (require("jsdom").JSDOM)("", { url: "http://localhost/" });
Object.assign(globalThis, { window, document: window.document });
globalThis.navigator ??= window.navigator;
const data = require("@grafana/data");
console.log(JSON.stringify({
  units: data.getValueFormats().flatMap((group) => group.submenu.map((unit) => unit.value)),
  transformations: Object.values(data.standardTransformers).map((each) => each.id),
}));
process.exit();
"""


@pytest.fixture(scope="module")
def packages():
    wanted = [f"@grafana/schema@{VERSION}", f"@grafana/data@{VERSION}", "typescript@5", "jsdom@24"]
    install = ["npm", "install", "--ignore-scripts", *wanted, "react@18", "react-dom@18"]
    return kept(f"grafana-{VERSION}", lambda folder: run(*install, "--prefix", folder))


def panels(parent):
    for panel in parent.get("panels", ()):
        yield panel
        yield from panels(panel)


def type_errors(packages, dashboard):
    parts = []
    for panel in panels(dashboard):
        custom = panel.get("fieldConfig", {}).get("defaults", {}).get("custom")
        for types, value in ((OPTIONS, panel.get("options")), (CUSTOM, custom)):
            if value:
                kind = types[panel["type"]]
                parts.append(f"const part{len(parts)}: Json<{kind}> = {json.dumps(value)};")
    (packages / "dashboard.ts").write_text(
        TYPED.format(
            panels="@grafana/schema/dist/esm/raw/composable",
            dashboard=json.dumps(dashboard, indent=1),
            parts="\n".join(parts),
        )
    )
    check = ["--noEmit", "--strict", "--skipLibCheck", "--moduleResolution", "node", "dashboard.ts"]
    return run("node_modules/.bin/tsc", "--lib", "es2022,dom", *check, cwd=packages, status=None)


def test_the_dashboard_has_grafanas_types(packages):
    assert type_errors(packages, json.loads(DASHBOARD)) == ""
    assert "gridPosition" in type_errors(
        packages, json.loads(DASHBOARD.replace('"gridPos"', '"gridPosition"', 1))
    )


def test_grafana_knows_its_units_and_transformations(packages):
    known = json.loads(run("node", "-e", KNOWN, cwd=packages).splitlines()[-1])
    units = set(re.findall(r'"unit"(?:,\s*"value")?:\s*"([^"]+)"', DASHBOARD))
    assert len(units) > 3
    assert {unit for unit in units if not unit.startswith("suffix:")} <= set(known["units"])
    used = [each for p in panels(json.loads(DASHBOARD)) for each in p.get("transformations", ())]
    assert {each["id"] for each in used} <= set(known["transformations"])
