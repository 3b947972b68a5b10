groups:
  - name: kalmand
    rules:
      - alert: KalmandDown
        expr: up{job="kalmand"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      # By profile, so that one busy feed cannot hide another's silence. A profile that is not in use stays quiet.
      - alert: KalmandFeedSilent
        expr: |
          sum without (status) (rate(kalmand_measurements_total[2m])) == 0
            and sum without (status) (kalmand_measurements_total) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "Profile {{ $labels.profile }} has stopped getting measurements"

      - alert: KalmandNoInput
        expr: kalmand_messages_total == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has had no message since it started"

      - alert: KalmandLatencyHigh
        expr: histogram_quantile(0.99, rate(kalmand_latency_seconds_bucket{stage="total"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "One message in a hundred takes over 100 ms from receipt to publication"

      - alert: KalmandRejectionsHigh
        expr: |
          sum without (status) (rate(kalmand_measurements_total{status="rejected"}[5m]))
            / sum without (status) (rate(kalmand_measurements_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Profile {{ $labels.profile }} rejects {{ $value | humanizePercentage }} of its measurements"

      # Real feeds are seldom quite white, so only the faults that are big enough to act on count.
      - alert: KalmandResidualsNotWhite
        expr: |
          rate(kalmand_mistuned_tests_total[10m])
            / sum without (result) (rate(kalmand_whiteness_tests_total[10m])) > 0.3
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Profile {{ $labels.profile }} is mistuned in {{ $value | humanizePercentage }} of its whiteness tests"

      # docs/sensor-health.md says what to do. Senders that are not configured, and so share a label, may come and go.
      - alert: KalmandSensorSilent
        expr: sum without (health) (kalmand_sensor_health{health="silent",sensor!~"[(](other|retired)[)]"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} has fallen silent"

      - alert: KalmandSensorBlind
        expr: sum without (health) (kalmand_sensor_health{health="blind"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} scans, and sees no target"

      - alert: KalmandSensorNoisy
        expr: sum without (health) (kalmand_sensor_health{health="noisy"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} has become noisy"

      - alert: KalmandSensorMisaligned
        expr: sum without (health) (kalmand_sensor_health{health="misaligned"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} puts targets elsewhere than the others do"

      - alert: KalmandSensorClock
        expr: sum without (health) (kalmand_sensor_health{health="clock"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} has a wrong clock"

      - alert: KalmandSensorFailed
        expr: sum without (health) (kalmand_sensor_health{health="failed"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A sensor of profile {{ $labels.profile }} disagrees with its tracks"

      - alert: KalmandMessagesLost
        expr: increase(kalmand_lost_messages_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Messages were lost on their way to {{ $labels.instance }}"

      - alert: KalmandStateNotSaved
        expr: kalmand_state_failing == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its state; a restart now would lose tracks"

      - alert: KalmandMemoryHigh
        expr: kalmand_memory_used_bytes / kalmand_memory_limit_bytes > 0.8
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near limits.memory, at which it refuses new tracks"

      - alert: KalmandSubscriberSlow
        expr: kalmand_slow_subscribers > 0 or increase(kalmand_cut_subscribers_total[5m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A subscriber of {{ $labels.instance }} does not keep up; the log has its address"
