groups:
  - name: bms-cells
    rules:
      # The service has debounced the alarm already, and gives it its severity label.
      - alert: BmsCellAlarm
        expr: bms_cell_alarm == 1
        annotations:
          summary: "{{ $labels.pack }}/{{ $labels.cell }}: {{ $labels.alarm }}"

      - alert: BmsPackNeedsBalancing
        expr: bms_pack_balancing_gain_coulombs / bms_pack_capacity_coulombs > 0.1
        for: 6h
        labels:
          severity: info
        annotations:
          summary: "Balancing {{ $labels.pack }} would add {{ $value | humanizePercentage }} to its capacity"

      - alert: BmsPackDroppedOut
        expr: bms_bank_pack_up == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.bank }} runs without {{ $labels.pack }}: check its BMS, fuse and link"

  - name: bms-service
    rules:
      - alert: BmsDown
        expr: up{job="bms"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer, so no cell is watched"

      - alert: BmsBrokerLost
        expr: bms_mqtt_connected == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not connected to its broker"

      - alert: BmsNoSamples
        expr: increase(bms_samples_total[30m]) == 0 and bms_mqtt_connected == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} accepts no samples: run bms check"

      - alert: BmsRejectingSamples
        expr: >
          rate(bms_samples_rejected_total[30m])
          > ignoring (reason) group_left () 0.05 * rate(bms_samples_total[30m])
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} rejects many samples as {{ $labels.reason }}"

      - alert: BmsLagging
        expr: bms_lag_seconds > 10
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind its input"

      - alert: BmsStorageFailing
        expr: bms_storage_ok == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot store its state: check the disk"

      - alert: BmsStateLost
        expr: time() - bms_state_lost_timestamp_seconds < 86400
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lost its stored state and started again: check the disk"

      # One is written each hour while samples arrive.
      - alert: BmsCheckpointOld
        expr: time() - bms_checkpoint_timestamp_seconds > 3 * 3600 and increase(bms_samples_total[30m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has stopped writing checkpoints"
