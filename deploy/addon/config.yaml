# `make addon` adds the version.
name: Battery monitor
slug: bms_service
description: State of charge and health for the batteries whose BMS or shunt is on MQTT
arch: [aarch64, amd64]
services: ["mqtt:want"]
ingress: true
ingress_port: 9780
panel_icon: mdi:battery-heart-variant
panel_title: Batteries
timeout: 60
# For bms.toml. Supervisors before 2026.07 know it by no other name.
map:
  - type: addon_config
    read_only: false
options:
  profile: auto
  notify_urls: []
  victron: false
schema:
  profile: list(auto|lfp|li-ion|lead-acid|lto|sodium-ion)
  capacity_ah: float(0.001,100000)?
  cells_in_series: int(1,1000)?
  invert_current: bool?
  notify_urls: [password]
  victron: bool
  broker: password?
