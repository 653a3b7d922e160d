# For the metrics of `farmem run --metrics` and `memserver --metrics`.
groups:
  - name: farmem
    rules:
      - alert: FarmemJobThrashing
        expr: rate(farmem_job_stalled_seconds_total[5m]) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The job spends most of its time waiting for memory. Raise its limit.

      - alert: FarmemJobCannotPage
        expr: farmem_job_unpageable_bytes / (farmem_job_limit_bytes > 0) > 0.8
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Memory that cannot be paged nears the job's limit, where the job will be killed.

      - alert: FarmemShortOfReplicas
        expr: farmem_slabs_short_of_replicas > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Some of the job's pages have too few copies. Add a server, and take none down.

      - alert: MemserverNearlyFull
        expr: memserver_used_bytes / memserver_capacity_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The server has little left to lend, or to take over from another. Add one.
