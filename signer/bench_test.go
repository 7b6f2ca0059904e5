package signer

import (
	"encoding/binary"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// cpuTime is what work costs this process, on all cores and in the kernel.
func cpuTime(work func()) time.Duration {
	used := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	work()
	return used() - before
}

// BenchmarkThresholdSignature sets one node's CPU time for a threshold signature against that of a plain
// blst signature. It covers slashing protection on disk, signing a share, decoding the others' shares,
// combining and verifying. A batch is one slot's attesters among 10,000 validators.
func BenchmarkThresholdSignature(b *testing.B) {
	const batch = 312
	clusters := map[int]*testCluster{4: newCluster(4, batch), 7: newCluster(7, batch), 13: newCluster(13, batch)}
	for _, c := range []struct {
		name      string
		operators int
		signers   []int // the first is the node that is measured
		distinct  bool
	}{
		{"attestations", 4, []int{0, 1, 2}, false},
		{"attestations/with-gaps", 4, []int{0, 1, 3}, false},
		{"attestations/with-gaps", 7, []int{0, 1, 3, 4, 6}, false},
		{"attestations/with-gaps", 13, []int{0, 1, 3, 4, 6, 7, 9, 10, 12}, false},
		{"distinct-messages", 4, []int{0, 1, 2}, true},
		{"distinct-messages/with-gaps", 4, []int{0, 1, 3}, true},
		{"distinct-messages/with-gaps", 7, []int{0, 1, 3, 4, 6}, true},
	} {
		b.Run(fmt.Sprintf("n=%d/%s", c.operators, c.name), func(b *testing.B) {
			cluster := clusters[c.operators]
			s := bound(b, cluster.config(b, c.signers[0]))
			plainKey := new(blst.SecretKey).Deserialize(cluster.whole[0].Bytes())
			var threshold, plain time.Duration
			round := 0
			for b.Loop() {
				round++
				requests, partials := forAll(batch, attestation(phase0.Epoch(round), 1)), make([]Partial, batch)
				for i := range requests {
					if c.distinct {
						requests[i].Message = message(domainRegistration,
							phase0.Root(binary.BigEndian.AppendUint64(make([]byte, 24), uint64(round*batch+i))))
					}
					root := requests[i].Message.SigningRoot()
					partials[i] = Partial{i, root, map[int]*Share{}}
					digest := tbls.Hash(root[:])
					for _, operator := range c.signers[1:] {
						partials[i].Shares[operator] = new(cluster.secrets[operator][i].SignScaledShare(digest,
							c.operators))
					}
				}
				threshold += cpuTime(func() {
					results := s.Sign(b.Context(), requests)
					for i := range results {
						partials[i].Shares[c.signers[0]] = &results[i].Share
					}
					for _, combined := range s.Combine(partials) {
						if !combined.OK {
							b.Fatal("no signature")
						}
					}
				})
				plain += cpuTime(func() {
					for _, p := range partials {
						new(blst.P2Affine).Sign(plainKey, p.Root[:],
							[]byte("BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_")).Compress()
					}
				})
			}
			b.ReportMetric(0, "ns/op") // it would include the other operators' work
			b.ReportMetric(float64(threshold.Microseconds())/float64(round*batch), "µs/threshold")
			b.ReportMetric(float64(plain.Microseconds())/float64(round*batch), "µs/plain")
			b.ReportMetric(float64(threshold)/float64(plain), "ratio")
		})
	}
}
