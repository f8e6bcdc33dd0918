# Prometheus alert rules. Scrape --metrics-listen as the job "wisp-mirror", and add this file to rule_files.
groups:
  - name: wisp-mirror
    rules:
      - alert: WispMirrorDown
        expr: up{job="wisp-mirror"} == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The daemon does not answer. Sites with rules are served as plain files." }
      - alert: WispMirrorUnhealthy
        expr: wisp_mirror_healthy == 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "The daemon is not keeping up. /healthz says why." }
      - alert: WispMirrorLagging
        expr: min_over_time(wisp_mirror_lag_seconds[15m]) > 300 and rate(wisp_mirror_frames_total[15m]) > 1
        labels: { severity: warning }
        annotations: { summary: "The stream has been more than five minutes behind for a quarter of an hour." }
      - alert: WispMirrorDiskFaults
        expr: increase(wisp_mirror_failures_total{cause="disk"}[15m]) > 0
        labels: { severity: critical }
        annotations: { summary: "Writes are failing. The disk may be full." }
      - alert: WispMirrorLabelerDown
        expr: wisp_mirror_failing_labelers > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "A labeler cannot be followed, so new takedowns are not applied." }
      - alert: WispMirrorNearlyFull
        expr: sum without (kind) (wisp_mirror_used_bytes) / wisp_mirror_quota_bytes > 0.9
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "The mirror is near --max-total-size. History is evicted, and then new sites wait." }
      - alert: WispMirrorHookFailing
        expr: min_over_time(wisp_mirror_hook_backlog[1h]) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The --on-change command has not caught up for an hour." }
      - alert: WispMirrorBucketBehind
        expr: wisp_mirror_bucket_failing == 1 and wisp_mirror_bucket_backlog > 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "The bucket cannot be written, so its readers miss changes and takedowns." }
      - alert: WispMirrorBackupBehind
        expr: wisp_mirror_backup_failing == 1 or wisp_mirror_backup_behind_seconds > 3600
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The backup is failing, or has been behind for an hour. `status` says why." }
