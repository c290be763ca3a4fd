# Each alert has an entry in docs/alerts.md and a test in alerts_test.yml.
# The rules use no job name, and cover every pipeline that Prometheus scrapes.
groups:
  - name: keysplit
    rules:
      - alert: KeysplitServiceDown
        expr: |
          count by (topic, service) (last_over_time(keysplit_commits_total[6h]))
          unless count by (topic, service) (keysplit_commits_total)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.service }} is running for {{ $labels.topic }}.
          runbook: docs/alerts.md#keysplitservicedown

      - alert: KeysplitStalled
        expr: |
          sum by (topic, service, instance) (keysplit_lag_records) > 0
          and sum by (topic, service, instance) (rate(keysplit_commits_total[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} at {{ $labels.instance }} has work and commits nothing.
          runbook: docs/alerts.md#keysplitstalled

      # The lag is unknown meanwhile, so the other rules are silent.
      - alert: KeysplitKafkaUnreachable
        expr: keysplit_waiting{reason="brokers"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} at {{ $labels.instance }} cannot reach Kafka.
          runbook: docs/alerts.md#keysplitkafkaunreachable

      - alert: KeysplitWaiting
        expr: keysplit_waiting{reason=~"commit|quota|registry|open-transaction"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} at {{ $labels.instance }} is held up ({{ $labels.reason }}).
          runbook: docs/alerts.md#keysplitwaiting

      # Averaged, since a rebalance takes the lag away for a moment.
      - alert: KeysplitFallingBehind
        expr: |
          sum by (topic, service) (avg_over_time(keysplit_lag_records[2m]))
          / (sum by (topic, service) (rate(keysplit_records_read_total[10m])) > 0)
          > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} has {{ $value | humanizeDuration }} of work waiting.
          runbook: docs/alerts.md#keysplitfallingbehind

      - alert: KeysplitHotPartition
        expr: |
          max by (topic) (sum by (topic, partition) (rate(keysplit_split_records_total[5m])))
          / avg by (topic) (sum by (topic, partition) (rate(keysplit_split_records_total[5m])))
          > 1.5
          and sum by (topic) (rate(keysplit_split_records_total[5m])) > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: After routing, the busiest partition for {{ $labels.topic }} gets {{ $value | printf "%.1f" }} times the mean.
          runbook: docs/alerts.md#keysplithotpartition

      - alert: KeysplitDeadLetters
        expr: sum by (topic, service) (increase(keysplit_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} sent records to the dead-letter topic.
          runbook: docs/alerts.md#keysplitdeadletters

      - alert: KeysplitCommitsFailing
        expr: |
          sum by (topic, service) (rate(keysplit_aborts_total[5m]))
          / sum by (topic, service) (rate(keysplit_aborts_total[5m]) + rate(keysplit_commits_total[5m]))
          > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} gives up {{ $value | humanizePercentage }} of its commits.
          runbook: docs/alerts.md#keysplitcommitsfailing

      - alert: KeysplitReconnecting
        expr: sum by (topic, service, instance) (increase(keysplit_reconnects_total[10m])) > 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.service }} for {{ $labels.topic }} at {{ $labels.instance }} keeps rejoining its group.
          runbook: docs/alerts.md#keysplitreconnecting

      # The timestamp is 0 until the first merge.
      - alert: KeysplitMergeLate
        expr: time() - max by (topic, instance) (keysplit_last_merge_timestamp_seconds > 0) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The aggregator for {{ $labels.topic }} at {{ $labels.instance }} last merged {{ $value | humanizeDuration }} ago.
          runbook: docs/alerts.md#keysplitmergelate

      # The watermark is 0 without windows.
      - alert: KeysplitWindowsStuck
        expr: changes(keysplit_window_watermark_timestamp_seconds[10m]) == 0 and keysplit_window_watermark_timestamp_seconds > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The aggregator for {{ $labels.topic }} at {{ $labels.instance }} has stopped closing windows.
          runbook: docs/alerts.md#keysplitwindowsstuck

      - alert: KeysplitRestoreSlow
        expr: sum by (topic) (keysplit_restore_remaining_records) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An aggregator for {{ $labels.topic }} is still restoring its state.
          runbook: docs/alerts.md#keysplitrestoreslow

      - alert: KeysplitStateNearMemoryLimit
        expr: keysplit_state_bytes / on (job, instance) group_left go_gc_gomemlimit_bytes > 0.6
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: State takes {{ $value | humanizePercentage }} of the memory of the aggregator for {{ $labels.topic }} at {{ $labels.instance }}.
          runbook: docs/alerts.md#keysplitstatenearmemorylimit
