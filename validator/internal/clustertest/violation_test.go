package clustertest_test

import (
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

func TestPeerThatBreaksTheConsensusProtocolIsCountedAndNamed(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{}, func(c *clustertest.Cluster) {
		c.Until(0.5)
		slot := c.NextAttestation(1)
		const slotField, kindField, consensusField = 1, 2, 3
		payload := protowire.AppendVarint(protowire.AppendTag(nil, slotField, protowire.VarintType), slot)
		payload = protowire.AppendTag(payload, kindField, protowire.VarintType)
		payload = protowire.AppendVarint(payload, uint64(duties.Attestation))
		payload = protowire.AppendTag(payload, consensusField, protowire.BytesType)
		// Operator 3 proposes in operator 2's name.
		c.Operators[3].Send(0,
			protowire.AppendBytes(payload, wire.Append(nil, wire.Message{Kind: wire.Send, Queue: 2})))
		c.NothingMissed(slot, slot)

		c.Says(c.Operators[0].Log(), `broke the consensus protocol, and its message was dropped" operator=3`)
		for _, peer := range c.Operators[0].Status().Operators[1:] {
			if count := peer.Refused["protocol_violation"]; (count == 1) != (peer.Number == 3) {
				c.Errorf("%d violations by operator %d", count, peer.Number)
			}
		}
	})
}
