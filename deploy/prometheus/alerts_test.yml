# promtool test rules deploy/prometheus/alerts_test.yml
# In each test, "a" has the fault and "b" comes close.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'bms_cell_alarm{pack="a",cell="3",alarm="over_voltage",severity="critical"}', values: 1 1 stale }
    alert_rule_test:
      - alertname: BmsCellAlarm
        eval_time: 1m
        exp_alerts:
          - exp_labels: { pack: a, cell: "3", alarm: over_voltage, severity: critical }
            exp_annotations: { summary: "a/3: over_voltage" }
      - { alertname: BmsCellAlarm, eval_time: 2m }

  - interval: 1m
    input_series:
      - { series: 'bms_pack_capacity_coulombs{pack="a"}', values: 1000x400 }
      - { series: 'bms_pack_capacity_coulombs{pack="b"}', values: 1000x400 }
      - { series: 'bms_pack_balancing_gain_coulombs{pack="a"}', values: 150x400 }
      - { series: 'bms_pack_balancing_gain_coulombs{pack="b"}', values: 90x400 }
    alert_rule_test:
      - { alertname: BmsPackNeedsBalancing, eval_time: 5h }
      - alertname: BmsPackNeedsBalancing
        eval_time: 6h
        exp_alerts:
          - exp_labels: { pack: a, severity: info }
            exp_annotations: { summary: Balancing a would add 15% to its capacity }

  - interval: 1m
    input_series:
      - { series: 'up{job="bms",instance="a"}', values: 0x10 }
      - { series: 'up{job="bms",instance="b"}', values: 1 1 1 0x7 }
      - { series: 'up{job="other",instance="c"}', values: 0x10 }
    alert_rule_test:
      - alertname: BmsDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: bms, instance: a, severity: critical }
            exp_annotations: { summary: "a does not answer, so no cell is watched" }

  - interval: 1m
    input_series:
      - { series: 'bms_mqtt_connected{instance="a"}', values: 0x60 }
      - { series: 'bms_mqtt_connected{instance="b"}', values: 0 0 0 1x57 }
      - { series: 'bms_samples_total{instance="a"}', values: 5x60 }
    alert_rule_test:
      - alertname: BmsBrokerLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: a is not connected to its broker }
      - { alertname: BmsNoSamples, eval_time: 1h }

  - interval: 1m
    input_series:
      - { series: 'bms_mqtt_connected{instance="a"}', values: 1x60 }
      - { series: 'bms_mqtt_connected{instance="b"}', values: 1x60 }
      - { series: 'bms_samples_total{instance="a"}', values: 5x60 }
      - { series: 'bms_samples_total{instance="b"}', values: 1x19 2x19 3x20 }
    alert_rule_test:
      - alertname: BmsNoSamples
        eval_time: 1h
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: "a accepts no samples: run bms check" }

  - interval: 1m
    input_series:
      - { series: 'bms_samples_total{instance="a"}', values: 0+100x60 }
      - { series: 'bms_samples_total{instance="b"}', values: 0+100x60 }
      - { series: 'bms_samples_rejected_total{instance="a",reason="spike"}', values: 0+10x60 }
      - { series: 'bms_samples_rejected_total{instance="a",reason="malformed"}', values: 0x60 }
      - { series: 'bms_samples_rejected_total{instance="b",reason="spike"}', values: 0+4x60 }
    alert_rule_test:
      - alertname: BmsRejectingSamples
        eval_time: 1h
        exp_alerts:
          - exp_labels: { instance: a, reason: spike, severity: warning }
            exp_annotations: { summary: a rejects many samples as spike }

  - interval: 1m
    input_series:
      - { series: 'bms_lag_seconds{instance="a"}', values: 30x15 }
      - { series: 'bms_lag_seconds{instance="b"}', values: 30x7 0x7 }
      - { series: 'bms_storage_ok{instance="a"}', values: 0x15 }
      - { series: 'bms_storage_ok{instance="b"}', values: 1x9 0x5 }
    alert_rule_test:
      - alertname: BmsLagging
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a is 30s behind its input }
      - alertname: BmsStorageFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: "a cannot store its state: check the disk" }

  - interval: 1m
    input_series:
      - { series: 'bms_checkpoint_timestamp_seconds{instance="a"}', values: 0x300 }
      - { series: 'bms_checkpoint_timestamp_seconds{instance="b"}', values: 0x300 }
      - { series: 'bms_samples_total{instance="a"}', values: 0+100x300 }
      - { series: 'bms_samples_total{instance="b"}', values: 7x300 }
    alert_rule_test:
      - { alertname: BmsCheckpointOld, eval_time: 3h }
      - alertname: BmsCheckpointOld
        eval_time: 4h
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a has stopped writing checkpoints }

  - interval: 1m
    input_series:
      - { series: 'bms_bank_pack_up{bank="house",pack="a"}', values: 0x12 }
      - { series: 'bms_bank_pack_up{bank="house",pack="b"}', values: 1 1 1 1 0x8 }
    alert_rule_test:
      - alertname: BmsPackDroppedOut
        eval_time: 11m
        exp_alerts:
          - exp_labels: { bank: house, pack: a, severity: warning }
            exp_annotations: { summary: "house runs without a: check its BMS, fuse and link" }

  - interval: 1m
    input_series:
      - { series: 'bms_state_lost_timestamp_seconds{instance="a"}', values: 0x10 }
      - { series: 'bms_state_lost_timestamp_seconds{instance="b"}', values: -86400x10 }
    alert_rule_test:
      - alertname: BmsStateLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: "a lost its stored state and started again: check the disk" }
