# For promtool test rules. Each fault falls between minutes 10 and 40. Its alert, and no other,
# fires at minute 35; none does at minute 9 or 120. The last tests are of what must wake nobody.
rule_files: [../alerts.yml]
tests:
  - name: DvnodeDown
    interval: 1m
    input_series:
      - {series: 'up{job="dvnode"}', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - &before {eval_time: 9m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: []}
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeDown"}', value: 1}]}
      - &after {eval_time: 120m, expr: *firing, exp_samples: []}
  - name: DvnodeNoQuorum
    interval: 1m
    input_series:
      - {series: 'dvnode_operators_spare', values: '0x9 -1x29 0x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeNoQuorum"}', value: 1}]}
      - *after
  - name: DvnodeMissingDuties
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="lost"}', values: '0x9 1x29 0x90'}
      - {series: 'dvnode_recent_duties{result="missed"}', values: '0x9 1+1x29 0x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeMissingDuties"}', value: 1}]}
      - *after
  - name: DvnodeMissedBlock
    interval: 1m
    input_series:
      - {series: 'dvnode_validator_duties_total{kind="block", result="missed"}', values: '0x24 1x105'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeMissedBlock"}', value: 1}]}
      - *after
  - name: DvnodeSlashingRefusal
    interval: 1m
    input_series:
      - {series: 'dvnode_slashing_refusals_total', values: '0x24 1x105'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeSlashingRefusal"}', value: 1}]}
      - *after
  - name: DvnodeValidatorSlashed
    interval: 1m
    input_series:
      - {series: 'dvnode_validators{status="active_slashed"}', values: '0x9 1x29 0x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeValidatorSlashed"}', value: 1}]}
      - *after
  - name: DvnodeBadShares
    interval: 1m
    input_series:
      - {series: 'dvnode_operator_bad_shares_total{operator="2"}', values: '0x24 1x105'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeBadShares"}', value: 1}]}
      - *after
  - name: DvnodeNotReady
    interval: 1m
    input_series:
      - {series: 'dvnode_ready', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeNotReady"}', value: 1}]}
      - *after
  - name: DvnodeCannotSign
    interval: 1m
    input_series:
      - {series: 'dvnode_signing_failures_total', values: '0x9 0+1x29 29x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeCannotSign"}', value: 1}]}
      - *after
  - name: DvnodeCannotSign, with a full disk
    interval: 1m
    input_series:
      - {series: 'dvnode_signer_usable', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeCannotSign"}', value: 1}]}
      - *after
  - name: DvnodeCannotPublish
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_total{kind="aggregate", outcome="signed"}', values: '0x9 0+1x29 29x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeCannotPublish"}', value: 1}]}
      - *after
  - name: DvnodeOperatorDown
    interval: 1m
    input_series:
      - {series: 'dvnode_operator_working{operator="2"}', values: '1x9 0x29 1x90'}
      - {series: 'dvnode_operator_other_cluster{operator="2"}', values: '0x130'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeOperatorDown"}', value: 1}]}
      - *after
  - name: DvnodeOtherCluster
    interval: 1m
    input_series:
      - {series: 'dvnode_operator_other_cluster{operator="2"}', values: '0x9 1x29 0x90'}
      - {series: 'dvnode_operator_working{operator="2"}', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeOtherCluster"}', value: 1}]}
      - *after
  - name: DvnodeClockOff
    interval: 1m
    input_series:
      - {series: 'dvnode_operator_clock_offset_seconds{operator="2"}', values: '0.1x9 -2x29 0.1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeClockOff"}', value: 1}]}
      - *after
  - name: DvnodeBeaconUnusable
    interval: 1m
    input_series:
      - {series: 'dvnode_beacon_usable{beacon="localhost:5052"}', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeBeaconUnusable"}', value: 1}]}
      - *after
  - name: DvnodeAttestationsNotIncluded
    interval: 1m
    input_series:
      - {series: 'dvnode_inclusions_total{kind="attestation", result="missed"}', values: '0x9 0+1x29 29x90'}
      - {series: 'dvnode_inclusions_total{kind="attestation", result="included"}', values: '0+2x130'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeAttestationsNotIncluded"}', value: 1}]}
      - *after
  - name: DvnodeMissingDuties, with no beacon node to count them
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="lost"}', values: '0x9 1x29 0x90'}
      - {series: 'dvnode_recent_duties{result="missed"}', values: '0x130'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeMissingDuties"}', value: 1}]}
      - *after
  - name: DvnodeDutiesUnknown
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="unknown"}', values: '0x9 1x29 0x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeDutiesUnknown"}', value: 1}]}
      - *after
  - name: DvnodeOperatorDemoted
    interval: 1m
    input_series:
      - {series: 'dvnode_operator_demotions_total{operator="2"}', values: '1x24 2x105'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeOperatorDemoted"}', value: 1}]}
      - *after
  - name: DvnodeRecordHasGap
    interval: 1m
    input_series:
      - {series: 'dvnode_unchecked_slots', values: '0x9 40x29 0x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeRecordHasGap"}', value: 1}]}
      - *after
  - name: DvnodeOperatorDown, during the doppelganger watch
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="watching"}', values: '0x9 1x29 0x90'}
      - {series: 'dvnode_operator_linked{operator="2"}', values: '1x9 0x29 1x90'}
      - {series: 'dvnode_operator_working{operator="2"}', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - *before
      - {eval_time: 35m, expr: *firing, exp_samples: [{labels: '{alertname="DvnodeOperatorDown"}', value: 1}]}
      - *after
  - name: The doppelganger watch
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="watching"}', values: '0x9 1x29 0x90'}
      - {series: 'dvnode_operators_spare', values: '1x9 -3x29 1x90'}
      - {series: 'dvnode_ready', values: '1x9 0x29 1x90'}
      - {series: 'dvnode_operator_linked{operator="2"}', values: '1x130'}
      - {series: 'dvnode_operator_working{operator="2"}', values: '1x9 0x29 1x90'}
    promql_expr_test:
      - {eval_time: 35m, expr: *firing, exp_samples: []}
  - name: The others do the duties without this operator
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="done"}', values: '1x130'}
      - {series: 'dvnode_duties_state{state="lost"}', values: '0x130'}
      - {series: 'dvnode_operators_spare', values: '1x9 -1x29 1x90'}
      - {series: 'dvnode_duties_total{kind="attestation", outcome="missed"}', values: '0x9 0+1x29 29x90'}
      - {series: 'dvnode_duties_total{kind="block", outcome="missed"}', values: '0x24 1x105'}
    promql_expr_test:
      - {eval_time: 35m, expr: *firing, exp_samples: []}
  - name: A lone miss
    interval: 1m
    input_series:
      - {series: 'dvnode_duties_state{state="lost"}', values: '0x29 1x6 0x90'}
      - {series: 'dvnode_recent_duties{result="missed"}', values: '0x29 1x19 0x80'}
    promql_expr_test:
      - {eval_time: 35m, expr: *firing, exp_samples: []}
