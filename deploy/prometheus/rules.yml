groups:
  - name: streamfilter-calibration
    rules:
      - record: stream:streamfilter_rows:rate15m
        expr: rate(streamfilter_pit_count[15m]) > 0
      - record: stream:streamfilter_pearson:mean15m
        expr: >-
          (rate(streamfilter_pearson_parts_total{sign="positive"}[15m])
          - ignoring (sign) rate(streamfilter_pearson_parts_total{sign="negative"}[15m]))
          / stream:streamfilter_rows:rate15m
      - record: stream:streamfilter_pearson:variance15m
        expr: >-
          rate(streamfilter_pearson_squares_total[15m]) / stream:streamfilter_rows:rate15m
          - stream:streamfilter_pearson:mean15m ^ 2
      - record: stream:streamfilter_logscore:mean15m
        expr: >-
          (rate(streamfilter_logscore_parts_total{sign="positive"}[15m])
          - ignoring (sign) rate(streamfilter_logscore_parts_total{sign="negative"}[15m]))
          / stream:streamfilter_rows:rate15m
      - record: stream:streamfilter_beyond_99:ratio15m
        expr: 1 - rate(streamfilter_pit_bucket{le="0.99"}[15m]) / ignoring (le) stream:streamfilter_rows:rate15m
      - record: symbol:streamfilter_observed_to_expected:ratio15m
        expr: rate(streamfilter_observed_trades_total[15m]) / (rate(streamfilter_expected_trades_total[15m]) > 0)

  # These follow the daemon's events, so --false-alarms sets how often chance alone raises them.
  - name: streamfilter-market
    rules:
      - alert: TradeBurst
        expr: increase(streamfilter_events_total{kind="burst"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.symbol }} trades far more than expected"
          action: Look for news, and at whether other symbols burst too; check your own order flow.
      - alert: UnusualSilence
        expr: increase(streamfilter_events_total{kind="silence"}[5m]) > 0 and ignoring (kind) streamfilter_symbol_up == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.symbol }} went unusually long without a trade, on a feed that is up"
          action: Check the venue's status for a halt before you trust quotes in this symbol.
      - alert: VolatilityJump
        expr: increase(streamfilter_events_total{kind="volatility_jump"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.symbol }} moves far more than expected"
          action: Look at the price for one bad print; if the move is real, review limits and spreads.
      - alert: ModelDrift
        # An hour's drift is one event. One is common on real trades, and refits often cure it.
        expr: increase(streamfilter_events_total{kind="drift"}[6h]) > 2.5
        labels: {severity: info}
        annotations:
          summary: "The model of {{ $labels.symbol }} keeps drifting"
          action: Open the model health dashboard; refit more often, or roll back a recent change of parameters.

  - name: streamfilter-daemon
    rules:
      - alert: DaemonDown
        expr: up{job="streamfilter"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          action: Read its log and start it again; with a state folder it resumes.
      - alert: FeedDown
        # The second term catches a feed that connects only to be cut again.
        expr: streamfilter_feed_connected == 0 or increase(streamfilter_feed_reconnects_total[5m]) > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A feed of {{ $labels.instance }} is down, so its figures are stale"
          action: The log has the cause; check the network, the venue's status and any ban.
      - alert: FeedOverloaded
        expr: streamfilter_feed_overloaded == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with a feed"
          action: Give it a core of its own, or share the symbols among more daemons.
      - alert: RefitFailing
        expr: >-
          sum without (outcome) (increase(streamfilter_refits_total{outcome=~"crashed|timed_out"}[13h])) > 0
          unless sum without (outcome) (increase(streamfilter_refits_total{outcome=~"accepted|worse"}[7h])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Fits on {{ $labels.instance }} fail, so its parameters grow old"
          action: The log has the cause; raise refit_limit, shorten refit_window, or free some memory.
      - alert: JournalBlocked
        expr: streamfilter_journal_healthy == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its journal, and takes no trades"
          action: Free space on the state folder's disk; the daemon goes on by itself.
      - alert: DiskFilling
        expr: streamfilter_state_free_bytes < 500e6 or predict_linear(streamfilter_state_free_bytes[6h], 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The state folder's disk on {{ $labels.instance }} is nearly full, or will be within a day"
          action: Lower keep_size and send SIGHUP, or enlarge the disk.
