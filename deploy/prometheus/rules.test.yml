# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - name: TradeBurst fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="burst",symbol="A"}', values: 0 0 0 1 1 1}
    promql_expr_test:
      - expr: count(ALERTS{alertname="TradeBurst",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: TradeBurst stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="burst",symbol="A"}', values: 4+0x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="TradeBurst",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: UnusualSilence fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="silence",symbol="A"}', values: 0 0 0 1 1 1}
      - {series: 'streamfilter_symbol_up{symbol="A"}', values: 1+0x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnusualSilence",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: UnusualSilence stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="silence",symbol="A"}', values: 0 0 0 1 1 1}
      - {series: 'streamfilter_symbol_up{symbol="A"}', values: 1 1 1 0 0 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnusualSilence",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: VolatilityJump fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="volatility_jump",symbol="A"}', values: 0 0 0 1 1 1}
    promql_expr_test:
      - expr: count(ALERTS{alertname="VolatilityJump",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: VolatilityJump stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="volatility_jump",symbol="A"}', values: 4 4 4 0 0 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="VolatilityJump",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: ModelDrift fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="drift",symbol="A"}', values: 0+0x90 1+0x90 2+0x90 3+0x90}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ModelDrift",alertstate="firing"})
        eval_time: 6h
        exp_samples: [{labels: '{}', value: 1}]
  - name: ModelDrift stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_events_total{kind="drift",symbol="A"}', values: 0+0x180 1+0x180}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ModelDrift",alertstate="firing"})
        eval_time: 6h
        exp_samples: []
  - name: DaemonDown fires
    interval: 1m
    input_series:
      - {series: 'up{job="streamfilter"}', values: 1 0+0x4}
    promql_expr_test:
      - expr: count(ALERTS{alertname="DaemonDown",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: DaemonDown stays quiet
    interval: 1m
    input_series:
      - {series: 'up{job="streamfilter"}', values: 1 1 0 1 1 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="DaemonDown",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: FeedDown fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_feed_connected', values: 1 0+0x4}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FeedDown",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: FeedDown stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_feed_connected', values: 1 1 0 1 1 0}
      - {series: 'streamfilter_feed_reconnects_total', values: 0 0 1 1 1 2}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FeedDown",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: FeedOverloaded fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_feed_overloaded', values: 0 1+0x4}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FeedOverloaded",alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{}', value: 1}]
  - name: FeedOverloaded stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_feed_overloaded', values: 0 0 1 0 0 1}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FeedOverloaded",alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: RefitFailing fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_refits_total{outcome="timed_out"}', values: 0 3+0x60}
      - {series: 'streamfilter_refits_total{outcome="accepted"}', values: 5+0x61}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RefitFailing",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{}', value: 1}]
  - name: RefitFailing stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_refits_total{outcome="timed_out"}', values: 0 3+0x60}
      - {series: 'streamfilter_refits_total{outcome="accepted"}', values: 5 5 8+0x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RefitFailing",alertstate="firing"})
        eval_time: 1h
        exp_samples: []
  - name: JournalBlocked fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_journal_healthy', values: 1 1 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="JournalBlocked",alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{}', value: 1}]
  - name: JournalBlocked stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_journal_healthy', values: 1 0 1}
    promql_expr_test:
      - expr: count(ALERTS{alertname="JournalBlocked",alertstate="firing"})
        eval_time: 2m
        exp_samples: []
  - name: DiskFilling fires
    interval: 1m
    input_series:
      - {series: 'streamfilter_state_free_bytes', values: 9000000000-20000000x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="DiskFilling",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{}', value: 1}]
  - name: DiskFilling stays quiet
    interval: 1m
    input_series:
      - {series: 'streamfilter_state_free_bytes', values: 9000000000-1000000x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="DiskFilling",alertstate="firing"})
        eval_time: 1h
        exp_samples: []
  - name: The recorded figures
    interval: 1m
    input_series:
      - {series: 'streamfilter_pit_count', values: 0+120x20}
      - {series: 'streamfilter_pit_bucket{le="0.99"}', values: 0+90x20}
      - {series: 'streamfilter_pearson_parts_total{sign="positive"}', values: 0+90x20}
      - {series: 'streamfilter_pearson_parts_total{sign="negative"}', values: 0+30x20}
      - {series: 'streamfilter_pearson_squares_total', values: 0+150x20}
      - {series: 'streamfilter_logscore_parts_total{sign="positive"}', values: 0+30x20}
      - {series: 'streamfilter_logscore_parts_total{sign="negative"}', values: 0+270x20}
      - {series: 'streamfilter_observed_trades_total', values: 0+180x20}
      - {series: 'streamfilter_expected_trades_total', values: 0+120x20}
    promql_expr_test:
      - expr: round(1000 * stream:streamfilter_pearson:mean15m)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 500}]
      - expr: round(1000 * stream:streamfilter_pearson:variance15m)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1000}]
      - expr: round(1000 * stream:streamfilter_logscore:mean15m)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: -2000}]
      - expr: round(1000 * stream:streamfilter_beyond_99:ratio15m)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 250}]
      - expr: round(1000 * symbol:streamfilter_observed_to_expected:ratio15m)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1500}]
