# Prometheus alert rules. They expect each group to be one scrape job, whose name begins with "pilha".
groups:
  - name: pilha
    rules:
      - alert: PilhaServerDown
        expr: up{job=~"pilha.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its group bears one fault less."

      - alert: PilhaNotServing
        expr: pilha_ready == 0 or pilha_stack_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} is not serving. Its log and /readyz say why."

      - alert: PilhaGroupNotServing
        expr: max by (job) (pilha_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No server of {{ $labels.job }} is serving."

      - alert: PilhaTwoGroups
        expr: pilha_rival == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.replica }} has met a separate group of the same name. The two will never merge."

      - alert: PilhaMemberKeepsBeingExcluded
        expr: increase(pilha_exclusions_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} keeps being excluded. Look at its host and links, or raise --suspect-after."

      - alert: PilhaPartitionsUnderreplicated
        expr: max by (job) (pilha_partitions_underreplicated) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} partitions of {{ $labels.job }} lack holders."

      - alert: PilhaClientsRefused
        expr: increase(pilha_clients_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses clients. Raise --max-clients, or the limit of open files."

      - alert: PilhaClientsStalled
        expr: increase(pilha_clients_stalled_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has run short of memory for clients, and has dropped stalled ones. Its log names one."

      - alert: PilhaCertificateExpires
        expr: pilha_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within two weeks, or has expired."

      - alert: PilhaLogDropped
        expr: increase(pilha_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops lines of its log, because nothing reads its standard error."
