package ceremony

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const signatureSize = 64

// session is one attempt: a series of rounds, in each of which everybody speaks once.
type session struct {
	mesh         *mesh
	identity     *p2p.Identity
	participants []cluster.Operator
	attempt      uint64
	round        uint32
	id           [sha256.Size]byte // covers every participant's process, so nothing signed can be replayed
}

// twoFacedError says that a participant sees another process of suspect than this one does. That is
// normal for a moment after a restart.
type twoFacedError struct{ witness, suspect int }

func (*twoFacedError) Error() string { return errRestart.Error() }
func (*twoFacedError) Unwrap() error { return errRestart }

// meet waits until all participants are in the same attempt and agree on who they are.
func (m *mesh) meet(ctx context.Context, identity *p2p.Identity, participants []cluster.Operator) (*session, error) {
	s := &session{mesh: m, identity: identity, participants: participants}
	var roll []byte
	err := m.await(ctx, func() (absent []int, _ error) {
		s.attempt, roll = m.attempt, nil
		for i, p := range m.peers {
			roll = append(roll, p.process[:]...)
			if p.process == (process{}) || p.attempt != m.attempt || p.otherPlan != nil {
				absent = append(absent, i)
			}
		}
		return absent, nil
	})
	if err != nil {
		return nil, err
	}
	rolls, err := s.gather(ctx, roll)
	if err != nil {
		return nil, err
	}
	for witness, theirs := range rolls {
		if len(theirs) != len(roll) {
			return nil, &dkg.Fault{Participant: witness, Deed: "sent a malformed roll call"}
		}
		for i := range roll {
			if theirs[i] != roll[i] {
				m.restart(s.attempt)
				return nil, &twoFacedError{witness, i / len(process{})}
			}
		}
	}
	s.id = sessionID(m.plan, s.attempt, roll)
	return s, nil
}

func sessionID(plan cluster.Hash, attempt uint64, roll []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%s %d %x", plan, attempt, roll))
}

// statement is what the sender of a broadcast signs.
func (s *session) statement(round uint32, payloadHash []byte) []byte {
	return fmt.Appendf(nil, "dvnode/ceremony-broadcast/1\n%x %d %x", s.id, round, payloadHash)
}

// gather is one round. A participant may have told others something else.
func (s *session) gather(ctx context.Context, body []byte) ([][]byte, error) {
	m, round := s.mesh, s.round
	s.round++
	m.mu.Lock()
	if m.attempt == s.attempt {
		m.round, m.peers[m.self].rounds[round] = round, append([]byte{}, body...)
		m.sendAll(kindRound, body)
	}
	m.mu.Unlock()
	bodies := make([][]byte, len(s.participants))
	return bodies, m.await(ctx, func() (late []int, _ error) {
		if m.attempt != s.attempt {
			return nil, errRestart
		}
		for i, p := range m.peers {
			delete(p.rounds, round-1)
			if bodies[i] = p.rounds[round]; bodies[i] == nil {
				late = append(late, i)
			}
		}
		return late, nil
	})
}

// Broadcast implements [dkg.Network]. Everybody signs what it sends, and then echoes the hash and
// signature of all that it got. Two signed hashes from one sender prove that it told different things.
func (s *session) Broadcast(ctx context.Context, payload []byte) ([][]byte, error) {
	round := s.round
	vouched := func(sender int, receipt []byte) bool {
		return s.participants[sender].Identity.Verify(s.statement(round, receipt[:sha256.Size]), receipt[sha256.Size:])
	}
	own := sha256.Sum256(payload)
	payloads, err := s.gather(ctx, append(s.identity.Sign(s.statement(round, own[:])), payload...))
	if err != nil {
		return nil, err
	}
	receipts := make([][]byte, len(payloads))
	for sender, signed := range payloads {
		if len(signed) < signatureSize {
			return nil, &dkg.Fault{Participant: sender, Deed: "sent a message without a signature"}
		}
		hash := sha256.Sum256(signed[signatureSize:])
		payloads[sender], receipts[sender] = signed[signatureSize:], append(hash[:], signed[:signatureSize]...)
		if !vouched(sender, receipts[sender]) {
			return nil, &dkg.Fault{Participant: sender, Deed: "sent a message with a wrong signature"}
		}
	}
	echo := slices.Concat(receipts...)
	echoes, err := s.gather(ctx, echo)
	if err != nil {
		return nil, err
	}
	for witness, theirs := range echoes {
		if len(theirs) != len(echo) {
			return nil, &dkg.Fault{Participant: witness, Deed: "sent a malformed echo"}
		}
		for sender, receipt := range slices.Collect(slices.Chunk(theirs, sha256.Size+signatureSize)) {
			switch {
			case bytes.Equal(receipt[:sha256.Size], receipts[sender][:sha256.Size]):
			case vouched(sender, receipt):
				return nil, &dkg.Fault{Participant: sender, Deed: "told different things to different operators"}
			default:
				return nil, &dkg.Fault{Participant: witness, Deed: "misreported what another operator said"}
			}
		}
	}
	return payloads, nil
}
