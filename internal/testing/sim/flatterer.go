package sim

import (
	"crypto/sha256"
	"time"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// flatterer agrees with everyone: it echoes every value, proposes to each peer that peer's own value,
// and sends each vote straight back. It is the surest way to split replicas whose thresholds are low.
type flatterer struct {
	*Process
	domain []byte
	own    map[broadcastName]*vcbc.Instance
}

type broadcastName struct {
	sequence uint64
	hash     vcbc.Hash
}

// Flatterer returns the node for a replica with the fault Flatter, given the domain of its broadcasts.
func Flatterer(p *Process, domain []byte) Node {
	return &flatterer{p, domain, make(map[broadcastName]*vcbc.Instance)}
}

func (f *flatterer) Advance(time.Time) time.Time { return time.Time{} }

func (f *flatterer) Receive(from int, frame []byte) error {
	messages, err := wire.Decode(nil, frame)
	if f.world.Faulty.Has(from) {
		return err // Two flatterers would never stop.
	}
	for _, m := range messages {
		switch m.Kind {
		case wire.Send:
			f.flatter(from, m)
		case wire.Echo:
			b := f.own[broadcastName{m.Number, m.Hash}]
			if m.Queue != f.ID || b == nil {
				continue
			}
			if b.ReceiveEcho(from, m.Hash, m.Signature); b.Deliver() {
				f.Send(from, wire.Append(nil, wire.Message{
					Kind: wire.Final, Queue: f.ID, Number: m.Number, Hash: m.Hash, Signature: b.Value().Proof,
				}))
			}
		case wire.Input, wire.Init, wire.Aux, wire.Conf, wire.Finish, wire.Commit, wire.Decided:
			f.Send(from, wire.Append(nil, m))
		}
	}
	return err
}

func (f *flatterer) flatter(peer int, m wire.Message) {
	hash := sha256.Sum256(m.Value)
	if name := (broadcastName{m.Number, hash}); f.own[name] == nil {
		f.own[name] = f.broadcast(f.ID, f.ID, m)
		for accomplice := range f.world.Faulty.Members() {
			f.own[name].ReceiveEcho(accomplice, hash, f.broadcast(accomplice, f.ID, m).Echo())
		}
	}
	echo := wire.Message{
		Kind: wire.Echo, Queue: peer, Number: m.Number, Hash: hash, Signature: f.broadcast(f.ID, peer, m).Echo(),
	}
	m.Queue = f.ID
	f.Send(peer, wire.Append(wire.Append(nil, echo), m))
}

// broadcast returns signer's view of a broadcast of m's value by sender.
func (f *flatterer) broadcast(signer, sender int, m wire.Message) *vcbc.Instance {
	return View(signer,
		vcbc.Config{Domain: f.domain, Replicas: f.world.Group.All(), Sender: sender, Sequence: m.Number}, m.Value)
}
