# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'farmem_job_stalled_seconds_total{instance="bad"}', values: 0+45x20}
      - {series: 'farmem_job_stalled_seconds_total{instance="good"}', values: 0+15x20}
      - {series: 'farmem_job_limit_bytes{instance="bad"}', values: 100x20}
      - {series: 'farmem_job_limit_bytes{instance="good"}', values: 100x20}
      - {series: 'farmem_job_limit_bytes{instance="unlimited"}', values: 0x20}
      - {series: 'farmem_job_unpageable_bytes{instance="bad"}', values: 90x20}
      - {series: 'farmem_job_unpageable_bytes{instance="good"}', values: 10x20}
      - {series: 'farmem_job_unpageable_bytes{instance="unlimited"}', values: 10x20}
      - {series: 'farmem_slabs_short_of_replicas{instance="bad"}', values: 3x20}
      - {series: 'farmem_slabs_short_of_replicas{instance="good"}', values: 0x18 3 3}
      - {series: 'memserver_capacity_bytes{instance="bad"}', values: 100x20}
      - {series: 'memserver_capacity_bytes{instance="good"}', values: 100x20}
      - {series: 'memserver_used_bytes{instance="bad"}', values: 95x20}
      - {series: 'memserver_used_bytes{instance="good"}', values: 50x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="FarmemJobThrashing", instance="bad"}', value: 1}
          - {labels: '{alertname="FarmemJobCannotPage", instance="bad"}', value: 1}
          - {labels: '{alertname="FarmemShortOfReplicas", instance="bad"}', value: 1}
          - {labels: '{alertname="MemserverNearlyFull", instance="bad"}', value: 1}
