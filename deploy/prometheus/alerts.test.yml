# promtool test rules alerts.test.yml
# Each alert fires for the series that is in trouble, and not for the healthy one beside it.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="kalmand",instance="a"}', values: 0x20 }
      - { series: 'up{job="kalmand",instance="b"}', values: 1x20 }
    alert_rule_test:
      - alertname: KalmandDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, job: kalmand, instance: a }
            exp_annotations:
              summary: a does not answer

  - interval: 1m
    input_series:
      - { series: 'kalmand_measurements_total{profile="ships",status="accepted"}', values: 0+60x10 600x10 }
      - { series: 'kalmand_measurements_total{profile="air",status="accepted"}', values: 0+60x20 }
      - { series: 'kalmand_measurements_total{profile="unused",status="accepted"}', values: 0x20 }
    alert_rule_test:
      - alertname: KalmandFeedSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, profile: ships }
            exp_annotations:
              summary: Profile ships has stopped getting measurements

  - interval: 1m
    input_series:
      - { series: 'kalmand_messages_total{instance="a"}', values: 0x20 }
      - { series: 'kalmand_messages_total{instance="b"}', values: 0+5x20 }
    alert_rule_test:
      - alertname: KalmandNoInput
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a has had no message since it started

  - interval: 1m
    input_series:
      - { series: 'kalmand_latency_seconds_bucket{instance="a",stage="total",le="0.1"}', values: 0+90x20 }
      - { series: 'kalmand_latency_seconds_bucket{instance="a",stage="total",le="1"}', values: 0+100x20 }
      - { series: 'kalmand_latency_seconds_bucket{instance="a",stage="total",le="+Inf"}', values: 0+100x20 }
      - { series: 'kalmand_latency_seconds_bucket{instance="b",stage="total",le="0.1"}', values: 0+100x20 }
      - { series: 'kalmand_latency_seconds_bucket{instance="b",stage="total",le="1"}', values: 0+100x20 }
      - { series: 'kalmand_latency_seconds_bucket{instance="b",stage="total",le="+Inf"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: KalmandLatencyHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, stage: total }
            exp_annotations:
              summary: One message in a hundred takes over 100 ms from receipt to publication

  - interval: 1m
    input_series:
      - { series: 'kalmand_measurements_total{profile="ships",status="accepted"}', values: 0+90x20 }
      - { series: 'kalmand_measurements_total{profile="ships",status="rejected"}', values: 0+10x20 }
      - { series: 'kalmand_measurements_total{profile="air",status="accepted"}', values: 0+99x20 }
      - { series: 'kalmand_measurements_total{profile="air",status="rejected"}', values: 0+1x20 }
    alert_rule_test:
      - alertname: KalmandRejectionsHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, profile: ships }
            exp_annotations:
              summary: Profile ships rejects 10% of its measurements

  - interval: 1m
    input_series:
      - { series: 'kalmand_whiteness_tests_total{profile="ships",result="white"}', values: 0+50x20 }
      - { series: 'kalmand_whiteness_tests_total{profile="ships",result="non_white"}', values: 0+50x20 }
      - { series: 'kalmand_whiteness_tests_total{profile="air",result="white"}', values: 0+20x20 }
      - { series: 'kalmand_whiteness_tests_total{profile="air",result="non_white"}', values: 0+80x20 }
      - { series: 'kalmand_mistuned_tests_total{profile="ships"}', values: 0+50x20 }
      - { series: 'kalmand_mistuned_tests_total{profile="air"}', values: 0+5x20 }
    alert_rule_test:
      - alertname: KalmandResidualsNotWhite
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, profile: ships }
            exp_annotations:
              summary: Profile ships is mistuned in 50% of its whiteness tests

  - interval: 1m
    input_series:
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="healthy"}', values: 1x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="(other)",health="silent"}', values: 3x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar0",health="silent"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="silent"}', values: 0x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar1",health="blind"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="blind"}', values: 0x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar2",health="noisy"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="noisy"}', values: 0x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar3",health="misaligned"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="misaligned"}', values: 0x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar4",health="clock"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="clock"}', values: 0x20 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="radar5",health="failed"}', values: 0x10 1x10 }
      - { series: 'kalmand_sensor_health{profile="air",sensor="sbs",health="failed"}', values: 0x20 }
    alert_rule_test:
      - alertname: KalmandSensorSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, profile: air, sensor: radar0 }
            exp_annotations:
              summary: A sensor of profile air has fallen silent
      - alertname: KalmandSensorBlind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, profile: air, sensor: radar1 }
            exp_annotations:
              summary: A sensor of profile air scans, and sees no target
      - alertname: KalmandSensorNoisy
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, profile: air, sensor: radar2 }
            exp_annotations:
              summary: A sensor of profile air has become noisy
      - alertname: KalmandSensorMisaligned
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, profile: air, sensor: radar3 }
            exp_annotations:
              summary: A sensor of profile air puts targets elsewhere than the others do
      - alertname: KalmandSensorClock
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, profile: air, sensor: radar4 }
            exp_annotations:
              summary: A sensor of profile air has a wrong clock
      - alertname: KalmandSensorFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, profile: air, sensor: radar5 }
            exp_annotations:
              summary: A sensor of profile air disagrees with its tracks

  - interval: 1m
    input_series:
      - { series: 'kalmand_lost_messages_total{instance="a"}', values: 0x17 4x3 }
      - { series: 'kalmand_lost_messages_total{instance="b"}', values: 7x20 }
    alert_rule_test:
      - alertname: KalmandMessagesLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Messages were lost on their way to a

  - interval: 1m
    input_series:
      - { series: 'kalmand_state_failing{instance="a"}', values: 0x18 1x2 }
      - { series: 'kalmand_state_failing{instance="b"}', values: 0x20 }
    alert_rule_test:
      - alertname: KalmandStateNotSaved
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a cannot write its state; a restart now would lose tracks

  - interval: 1m
    input_series:
      - { series: 'kalmand_memory_used_bytes{instance="a"}', values: 900x20 }
      - { series: 'kalmand_memory_used_bytes{instance="b"}', values: 700x20 }
      - { series: 'kalmand_memory_limit_bytes{instance="a"}', values: 1000x20 }
      - { series: 'kalmand_memory_limit_bytes{instance="b"}', values: 1000x20 }
    alert_rule_test:
      - alertname: KalmandMemoryHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a is near limits.memory, at which it refuses new tracks

  - interval: 1m
    input_series:
      - { series: 'kalmand_slow_subscribers{instance="a"}', values: 1x20 }
      - { series: 'kalmand_slow_subscribers{instance="b"}', values: 0x20 }
      - { series: 'kalmand_cut_subscribers_total{instance="b"}', values: 3x20 }
    alert_rule_test:
      - alertname: KalmandSubscriberSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: A subscriber of a does not keep up; the log has its address
