# Alert rules for Prometheus, for one cluster whose daemons are scraped as the job "furrow".
groups:
  - name: furrow
    rules:
      - alert: FurrowDaemonDown
        expr: up{job="furrow"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see its log"
      - alert: FurrowDaemonNotReady
        expr: furrow_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs, but does not serve; its /readyz says why"
      - alert: FurrowNoActiveGfmd
        expr: absent(furrow_gfmd_active == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No gfmd serves, so every client waits or fails
      - alert: FurrowGfsdDown
        expr: furrow_cluster_gfsd_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "gfsd {{ $labels.gfsd }} is down; start it, or retire it with furrow drain"
      - alert: FurrowDataUnavailable
        expr: furrow_cluster_chunks_unavailable > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks have no copy on a gfsd that is up"
      - alert: FurrowDataDamaged
        expr: furrow_cluster_chunks_damaged > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks are damaged; furrow fsck names the files"
      - alert: FurrowRepairIsBehind
        expr: furrow_cluster_chunks_under_replicated > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} chunks have too few copies; see the warnings of furrow status"
      - alert: FurrowSpaceLow
        expr: furrow_cluster_free_bytes / furrow_cluster_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the cluster's space is free"
      - alert: FurrowStoreFull
        expr: furrow_gfmd_store_full == 1
        labels: {severity: critical}
        annotations:
          summary: The metadata store is full, so no file can be made
      - alert: FurrowGfsdFails
        expr: sum by (instance, gfsd) (rate(furrow_gfsd_call_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls to gfsd {{ $labels.gfsd }} keep failing; see its disk and its log"
      - alert: FurrowMountFails
        expr: sum by (instance, mount) (increase(furrow_mount_call_failures_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Programs on {{ $labels.instance }} get EIO from {{ $labels.mount }}; the mount's log has the cause"
      - alert: FurrowFellBackToTCP
        expr: furrow_mount_links{transport="tcp"} > 0 and on (instance) furrow_rdma_port_active == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has RDMA, but moves data by TCP; furrow status says why"
      - alert: FurrowRDMAPortDown
        expr: furrow_rdma_port_active == 0 and max_over_time(furrow_rdma_port_active[1d]) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} port {{ $labels.port }} on {{ $labels.instance }} has gone down"
      - alert: FurrowRDMAPortErrors
        expr: rate(furrow_rdma_port_counter_total{counter=~"symbol_error|port_rcv_errors|link_downed|packet_seq_err|local_ack_timeout_err|retry_exceeded_err"}[10m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.counter }} keeps rising on {{ $labels.device }} of {{ $labels.instance }}; check the cable and the switch"
      - alert: FurrowCloudSyncIsBehind
        expr: furrow_cloud_unsynced_age_seconds > 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} has changes from {{ $value | humanizeDuration }} ago that are not in its bucket; see furrow cloud log"
