// Package e2e runs real dvnode processes on a real clock, for what only they can show: signals, disks, sockets,
// and a chain or a Prometheus that is another program. They wait for conditions, so a busy machine only slows
// them. That no duty is missed is for the scenarios on virtual time to show, in validator/internal/clustertest.
package e2e
