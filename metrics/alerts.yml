# Alert rules for dvnode. The scrape job must be named dvnode.
groups:
  - name: dvnode
    rules:
      - alert: DvnodeDown
        expr: up{job="dvnode"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "dvnode at {{ $labels.instance }} does not answer"
          action: "Read the last line of its log (journalctl -u dvnode), mend what that names, and start it again."

      - alert: DvnodeNoQuorum
        expr: dvnode_operators_spare < 0 unless ignoring (state) dvnode_duties_state{state=~"done|watching"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Too few operators are working for the cluster to sign"
          action: "Run dvnode status to see who is missing and why, and call them. If all are missing, check this machine's network."

      - alert: DvnodeMissingDuties
        # The status page's headline has been red for a minute of the last five. A lone miss wakes nobody.
        expr: >
          max without (state) (avg_over_time(dvnode_duties_state{state="lost"}[5m])) > 0.2
          unless ignoring (result) dvnode_recent_duties{result="missed"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The cluster keeps missing duties"
          action: "Run dvnode status, which gives the cause. The log has a 'duty missed' line for each miss."

      - alert: DvnodeMissedBlock
        expr: sum without (kind, result) (increase(dvnode_validator_duties_total{kind="block", result="missed"}[30m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "A block proposal was missed"
          action: "Look for 'duty missed' in every operator's log. If the block was late, check the beacon nodes and builders."

      - alert: DvnodeSlashingRefusal
        expr: increase(dvnode_slashing_refusals_total[30m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Slashing protection refused to sign"
          action: "Read the refusal in the log, and check this machine's clock. Never delete the slashing database to get past it."

      - alert: DvnodeValidatorSlashed
        expr: sum without (status) (dvnode_validators{status=~"active_slashed|exited_slashed"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "The chain has slashed one of the validators"
          action: "Find out at once whether the keys also run somewhere else, and stop them there. Keep all data directories and logs."

      - alert: DvnodeBadShares
        expr: increase(dvnode_operator_bad_shares_total[30m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Operator {{ $labels.operator }} sends wrong partial signatures"
          action: "Have its operator run dvnode doctor. If its keys are in order, treat that machine as compromised and reshare without it."

      - alert: DvnodeNotReady
        expr: dvnode_ready == 0 unless ignoring (state) dvnode_duties_state{state="watching"} == 1
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "dvnode at {{ $labels.instance }} is not doing its part"
          action: "Its /readyz says why, and dvnode status gives the remedy."

      - alert: DvnodeDutiesUnknown
        expr: max without (state) (dvnode_duties_state{state="unknown"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "dvnode at {{ $labels.instance }} cannot tell whether duties are being done"
          action: "Run dvnode status for what it lacks, and ask another operator what theirs shows."

      - alert: DvnodeRecordHasGap
        expr: dvnode_unchecked_slots > 0
        labels: {severity: warning}
        annotations:
          summary: "Some slots' duties could not be checked against the chain"
          action: "dvnode status names the slots. Look them up in another operator's log, or in a block explorer."

      - alert: DvnodeCannotSign
        expr: avg_over_time(dvnode_signer_usable[2m]) == 0 or increase(dvnode_signing_failures_total[15m]) > 1.5
        labels: {severity: warning}
        annotations:
          summary: "This operator cannot sign"
          action: "Run dvnode doctor, which checks the disk and the remote signer."

      - alert: DvnodeCannotPublish
        expr: sum without (kind, outcome) (increase(dvnode_duties_total{outcome="signed"}[15m])) > 1.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "This operator's beacon nodes keep not taking what the cluster signed"
          action: "Look for 'publishing was left' in the log, which has their reason."

      - alert: DvnodeOperatorDown
        expr: >
          (dvnode_operator_linked == 0
          or dvnode_operator_working == 0 unless ignoring (operator, state) dvnode_duties_state{state="watching"} == 1)
          unless dvnode_operator_other_cluster == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Operator {{ $labels.operator }} is unreachable or in trouble"
          action: "Run dvnode status for the reason, and tell its operator. Put off your own maintenance until it is back."

      - alert: DvnodeOperatorDemoted
        expr: increase(dvnode_operator_demotions_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A block of operator {{ $labels.operator }} was lost, or paid less than it claimed"
          action: "dvnode status has the slot and the reason. Tell that operator, whose blocks now come last."

      - alert: DvnodeOtherCluster
        expr: dvnode_operator_other_cluster == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Operator {{ $labels.operator }} holds another cluster file"
          action: "Compare the hashes that dvnode doctor prints. The odd one out must run from the cluster's present data directory."

      - alert: DvnodeClockOff
        expr: abs(dvnode_operator_clock_offset_seconds) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clocks of operator {{ $labels.operator }} and of this machine differ"
          action: "dvnode status says whose clock is wrong. Turn on time synchronization there: timedatectl set-ntp true."

      - alert: DvnodeBeaconUnusable
        expr: dvnode_beacon_usable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Beacon node {{ $labels.beacon }} cannot be used"
          action: "dvnode status says whether it is down, syncing or without its execution client. Read that node's own log."

      - alert: DvnodeAttestationsNotIncluded
        expr: >
          sum without (result) (increase(dvnode_inclusions_total{kind="attestation", result="missed"}[1h]))
          > 1.5 + 0.05 * sum without (result) (increase(dvnode_inclusions_total{kind="attestation"}[1h]))
        labels: {severity: warning}
        annotations:
          summary: "Signed attestations are not reaching the chain"
          action: "Check that the beacon nodes have peers, and look for the slow stage on the consensus dashboard."
