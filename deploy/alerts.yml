# Prometheus alert rules for a job named "bb-mq" that scrapes the web worker's /metrics.
# Once the election has ended, only those remain that concern serving the board.
groups:
  - name: bb-mq
    rules:
      - alert: BbMqWebDown
        expr: up{job="bb-mq"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Run bb-mq status there."

      # The web worker goes on serving the last figures of a peer worker that has stopped.
      - alert: BbMqPeerDown
        expr: time() - bb_mq_updated_timestamp_seconds > 30 unless bb_mq_ended == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} has stopped or is stuck. Run bb-mq status."

      # A peer that stands by, or has handed the board over, is not meant to sign.
      - alert: BbMqPeerNotSigning
        expr: bb_mq_signing == 0 unless bb_mq_ended == 1 unless bb_mq_off_duty == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} counts as failed. bb-mq status says why."

      - alert: BbMqPeerAccused
        expr: bb_mq_accused_peers > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} holds evidence that another peer lied."

      - alert: BbMqPeriodNotPublished
        expr: bb_mq_lag_periods > 0 and changes(bb_mq_published_period[15m]) == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "A period ended 15 minutes ago, and {{ $labels.peer }} has not published it."

      - alert: BbMqPeerLost
        expr: >-
          bb_mq_peers_heard < max_over_time(bb_mq_peers_heard[7d])
          unless bb_mq_ended == 1 unless bb_mq_off_duty == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} hears fewer peers than it did."

      - alert: BbMqTurningPostersAway
        expr: bb_mq_turning_away == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} has no room for new connections. Raise its limit on open files."

      - alert: BbMqPostersNearLimit
        expr: bb_mq_poster_connections / bb_mq_poster_connections_limit > 0.8
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} will soon turn posters away. Raise its limit on open files."

      # For daily periods. Set this a little above the length of yours.
      - alert: BbMqNoCheckpoint
        expr: bb_mq_seconds_since_checkpoint > 26 * 3600 unless bb_mq_ended == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has published nothing for over a day."

      # Only a peer with publish_to has this figure.
      - alert: BbMqUploadFailing
        expr: bb_mq_upload_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} cannot upload to its bucket. `bb-mq status` says why."

      - alert: BbMqStoreNearBudget
        expr: >-
          (bb_mq_store_memory_bytes / bb_mq_store_memory_budget_bytes > 0.7
          or bb_mq_open_body_bytes / bb_mq_open_body_budget_bytes > 0.7)
          unless bb_mq_ended == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} will soon answer busy. Close the period."

      # One poster can use up its share of a peer's room while the peer still counts as signing.
      - alert: BbMqAnsweringBusy
        expr: rate(bb_mq_items_total{outcome="busy"}[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} keeps answering posts with busy. bb-mq status says why."

      - alert: BbMqDiskNearlyFull
        expr: bb_mq_disk_used_ratio > 0.9 unless bb_mq_ended == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A disk of {{ $labels.peer }} is nearly full. bb-mq status names it."

      - alert: BbMqBoardDamaged
        expr: bb_mq_damaged_files > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} cannot mend its board. bb-mq status says why."

      - alert: BbMqStoreSlow
        expr: histogram_quantile(0.99, rate(bb_mq_store_commit_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.peer }} takes over 0.5 s to commit. Check its disk."
