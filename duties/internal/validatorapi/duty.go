package validatorapi

import (
	"context"
	"iter"
	"maps"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Kind is the name of a kind of duty, as the engine gives it.
type Kind string

const (
	attestation        Kind = "attestation"
	syncMessage        Kind = "sync_message"
	block              Kind = "block"
	envelope           Kind = "envelope"
	aggregate          Kind = "aggregate"
	contribution       Kind = "contribution"
	payloadAttestation Kind = "payload_attestation"
	randao             Kind = "randao"
	selection          Kind = "selection"
	syncSelection      Kind = "sync_selection"
	preferences        Kind = "preferences"
)

type key struct {
	slot phase0.Slot
	kind Kind
}

// seat names one of a duty's signatures. Only in the sync committee can a validator have several.
type seat struct {
	validator    int
	subcommittee uint64
}

func seatOf(request signer.Request) seat {
	switch object := request.Message.Object.(type) {
	case *signer.SyncSelection:
		return seat{request.Validator, object.SubcommitteeIndex}
	case *altair.ContributionAndProof:
		return seat{request.Validator, object.Contribution.SubcommitteeIndex}
	}
	return seat{validator: request.Validator}
}

// verified is a partial signature that is known to be this operator's, on the message with this signing root.
type verified struct {
	seat
	root    phase0.Root
	partial *signer.Share
}

// Duty is where one of the engine's duties and the validator client meet. Either may come first.
// The engine's methods do nothing on a nil Duty, which is that of an operator without a validator client.
type Duty struct {
	key
	server *Server
	// changed is raised by the engine's methods, and arrived by the client's partial signatures.
	changed, arrived await.Signal

	mu sync.Mutex
	// offered are the messages that the cluster has decided and slashing protection has approved.
	offered map[seat]*signer.Message
	block   *eth.Block
	proofs  map[seat]phase0.BLSSignature
	ended   bool
	// received only grows, and has each of seen once.
	received []verified
	seen     map[signer.Share]bool
	digests  map[phase0.Root]*tbls.Digest
}

// Duty returns the duty of a kind in a slot.
func (s *Server) Duty(slot phase0.Slot, kind Kind) *Duty {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	k := key{slot, kind}
	if s.duties[k] == nil {
		s.duties[k] = &Duty{
			key: k, server: s, offered: map[seat]*signer.Message{}, proofs: map[seat]phase0.BLSSignature{},
			seen: map[signer.Share]bool{}, digests: map[phase0.Root]*tbls.Digest{},
		}
	}
	return s.duties[k]
}

// ForgetBefore drops the duties of earlier slots.
func (s *Server) ForgetBefore(oldest phase0.Slot) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.duties, func(k key, _ *Duty) bool { return k.slot < oldest })
}

func (d *Duty) update(change func()) {
	if d == nil {
		return
	}
	defer d.changed.Raise()
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

// SetBlock gives the block whose header is about to be offered.
func (d *Duty) SetBlock(b *eth.Block) { d.update(func() { d.block = b }) }

// SetProof gives a selection proof that the cluster has combined.
func (d *Duty) SetProof(validator int, subcommittee uint64, proof phase0.BLSSignature) {
	d.update(func() { d.proofs[seat{validator, subcommittee}] = proof })
}

// End says that nothing more will be offered, so that the client need not wait.
func (d *Duty) End() { d.update(func() { d.ended = true }) }

// Collect offers approved requests to the client. It yields the client's verified partial signatures by
// position, until all have come or ctx ends. Some clients send each by itself, so it gathers them for a
// moment, which doubles each time so that the batches are few.
func (d *Duty) Collect(ctx context.Context, requests []signer.Request) iter.Seq[map[int]*signer.Share] {
	return func(yield func(map[int]*signer.Share) bool) {
		spec, open := d.server.config.Beacons.Spec(), d.offer(requests)
		batch, read := map[int]*signer.Share{}, 0
		var gathered <-chan time.Time
		for pause := timing.GatherPartials; len(open) > 0; {
			arrived := d.arrived.Next()
			for _, v := range d.receivedFrom(read) {
				if i, wanted := open[v.seat]; wanted && requests[i].Message.SigningRoot() == v.root {
					batch[i] = v.partial
					delete(open, v.seat)
				}
				read++
			}
			if len(batch) > 0 && gathered == nil {
				gathered = time.After(spec.Scale(pause))
			}
			if len(open) > 0 {
				select {
				case <-arrived:
					continue
				case <-ctx.Done():
					return
				case <-gathered:
				}
			}
			if !yield(batch) {
				return
			}
			batch, gathered, pause = map[int]*signer.Share{}, nil, 2*pause
		}
	}
}

// offer returns the position of each request.
func (d *Duty) offer(requests []signer.Request) map[seat]int {
	positions := make(map[seat]int, len(requests))
	if d.kind == attestation {
		d.server.health.asked(d.server.config.Beacons.Spec(), d.slot, requests)
	}
	d.update(func() {
		for i, request := range requests {
			positions[seatOf(request)], d.offered[seatOf(request)] = i, request.Message
		}
	})
	return positions
}

func (d *Duty) receivedFrom(position int) []verified {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.received[position:]
}

func (d *Duty) receive(v verified) {
	if d.kind == attestation {
		d.server.health.attested(v.validator)
	}
	defer d.arrived.Raise()
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.seen[*v.partial] {
		d.seen[*v.partial], d.received = true, append(d.received, v)
	}
}

// await returns once the condition holds, or false when the duty or ctx has ended first. The condition
// runs under the duty's mutex.
func (d *Duty) await(ctx context.Context, condition func() bool) (holds bool) {
	// A duty that the engine never started, as just after a restart, never ends.
	ctx, cancel := context.WithDeadline(ctx, d.server.config.Beacons.Spec().Start(d.slot+2))
	defer cancel()
	d.changed.Wait(ctx, func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		holds = condition()
		return holds || d.ended
	})
	return holds
}

// find waits for the duty's offers, and returns one that matches.
func (d *Duty) find(ctx context.Context, matches func(*signer.Message) bool) (where seat, found *signer.Message) {
	d.await(ctx, func() bool {
		for s, message := range d.offered {
			if matches(message) {
				where, found = s, message
				break
			}
		}
		return len(d.offered) > 0
	})
	return where, found
}

func anyMessage(*signer.Message) bool { return true }

// messageFor waits for the duty's offers, and returns that for the seat, or nil.
func (d *Duty) messageFor(ctx context.Context, s seat) (message *signer.Message) {
	d.await(ctx, func() bool {
		message = d.offered[s]
		return len(d.offered) > 0
	})
	return message
}

// digest hashes a signing root to the curve once. Signatures on one digest are also verified as one.
func (d *Duty) digest(root phase0.Root) *tbls.Digest {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.kind == preferences { // The client chooses these roots, so they are not kept.
		return tbls.Hash(root[:])
	}
	if d.digests[root] == nil {
		d.digests[root] = tbls.Hash(root[:])
	}
	return d.digests[root]
}
