# Prometheus alerts for larder. List this file under rule_files in prometheus.yml, and scrape
# larder's admin port in a job named "larder". The thresholds are starting points.
groups:
  - name: larder
    rules:
      - alert: LarderDown
        expr: up{job="larder"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is down or stuck."

      - alert: LarderBreakerOpen
        expr: larder_breaker_open == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Cache {{ $labels.cache }} has stopped asking its upstream. The log says why."

      - alert: LarderLoadsFailing
        expr: rate(larder_load_failure_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Loads of cache {{ $labels.cache }} keep failing. The log says why."

      - alert: LarderLoadsQueued
        expr: larder_loads_queued > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The upstream of cache {{ $labels.cache }} is too slow for max_loads."

      - alert: LarderWriteThroughFailing
        expr: rate(larder_write_through_failure_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The upstream of cache {{ $labels.cache }} is not taking clients' writes."

      - alert: LarderCutOff
        expr: larder_following == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Cache {{ $labels.cache }} does not hear of changes at its source."

      # The cache is evicting, and its hit rate is 10 points below that of the last day.
      - alert: LarderTooSmall
        expr: |
          rate(larder_removed_size_total[15m]) > 0
          and
          rate(larder_get_hits_total[15m])
            / (rate(larder_get_hits_total[15m]) + rate(larder_get_misses_total[15m]))
          < rate(larder_get_hits_total[1d])
            / (rate(larder_get_hits_total[1d]) + rate(larder_get_misses_total[1d])) - 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The hit rate of cache {{ $labels.cache }} fell as it evicted. See stats sizing."

      - alert: LarderWritesRefused
        expr: rate(larder_store_no_memory_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Cache {{ $labels.cache }} is refusing writes for want of memory."

      - alert: LarderConnectionsShed
        expr: rate(larder_shed_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is closing stalled clients to free their buffers."

      - alert: LarderConnectionsRejected
        expr: rate(larder_rejected_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is refusing clients. Raise max_connections."

      - alert: LarderFlashFailing
        expr: larder_flash_files_failing > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A flash file of {{ $labels.instance }} hangs, is full or cannot be written."
