package vcbc_test

import (
	"bytes"
	"crypto/sha256"
	"testing"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// With six replicas, f+1, 2f+1, q, n-f and n are 2, 3, 4, 5 and 6.
const n, q, sender = 6, 4, 1

var (
	value, other = []byte("value"), []byte("other")
	hash         = sha256.Sum256(value)
	usual        = vcbc.Config{Domain: []byte("test"), Replicas: n, Sender: sender, Sequence: 7}
)

func start(t testing.TB, config vcbc.Config, keys vcbc.Keys) *vcbc.Instance {
	t.Helper()
	config.Keys = keys
	b, err := vcbc.New(config)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestOnlyTheSendersFirstSendCounts(t *testing.T) {
	b := start(t, usual, sim.NewKeys(0, n))
	if b.ReceiveSend(2, other) || b.Echo() != nil {
		t.Error("another replica's SEND was taken")
	}
	if !b.ReceiveSend(sender, value) || b.ReceiveSend(sender, other) || b.Value().Hash != hash {
		t.Errorf("it holds %q", b.Value().Data)
	}
}

func TestProofTakesAQuorumOfGoodEchoes(t *testing.T) {
	keys, err := tbls.DealConsensusKeys(n, tbls.Quorum(n))
	if err != nil {
		t.Fatal(err)
	}
	b := start(t, usual, keys[sender])
	b.ReceiveSend(sender, value)
	for i := range q + 1 {
		if b.Deliver() {
			t.Fatalf("delivered on %d echoes, one of them bad", i)
		}
		peer := start(t, usual, keys[i])
		if i == 0 {
			peer.ReceiveSend(sender, other)
		}
		peer.ReceiveSend(sender, value)
		b.ReceiveEcho(i, hash, peer.Echo())
		b.ReceiveEcho(i, hash, peer.Echo())
	}
	if !b.Deliver() {
		t.Fatal("a bad echo spoiled q good ones")
	}
	late := start(t, usual, keys[5])
	if late.ReceiveFiller(0, value, b.Value().Proof); !late.Delivered() {
		t.Error("the proof is not transferable")
	}
}

func TestDeliversOnProofAndValueInEitherOrder(t *testing.T) {
	b := sim.View(0, usual, value)
	if b.ReceiveFinal(sender, hash, sim.Proof(usual, value)); b.Delivered() || !b.Deliver() {
		t.Error("value, then proof: not delivered by Deliver")
	}
	b = start(t, usual, sim.NewKeys(0, n))
	if b.ReceiveFinal(sender, hash, sim.Proof(usual, value)); b.Deliver() {
		t.Error("delivered without a value")
	}
	if b.ReceiveSend(sender, value); !b.Deliver() {
		t.Error("proof, then value: not delivered")
	}
}

func TestFillerReplacesAValueThatHasNoProof(t *testing.T) {
	b, good := sim.View(0, usual, other), sim.Proof(usual, value)
	b.ReceiveFinal(sender, hash, good)
	b.ReceiveFinal(3, sha256.Sum256(other), good)
	if b.Deliver() {
		t.Fatal("delivered a value that the proof does not name")
	}
	if b.ReceiveFiller(2, other, good); b.Delivered() {
		t.Fatal("a FILLER delivered a value that the proof does not name")
	}
	if b.ReceiveFiller(3, value, good); !b.Delivered() || b.Value().Hash != hash {
		t.Errorf("it holds %q", b.Value().Data)
	}
}

func TestProofNamesItsDomainSenderSequenceAndValue(t *testing.T) {
	domain, bySender, sequence := usual, usual, usual
	domain.Domain, bySender.Sender, sequence.Sequence = []byte("elsewhere"), 2, 8
	for name, foreign := range map[string][]byte{
		"domain": sim.Proof(domain, value), "sender": sim.Proof(bySender, value),
		"sequence number": sim.Proof(sequence, value), "value": sim.Proof(usual, other),
	} {
		b := sim.View(0, usual, value)
		b.ReceiveFinal(sender, hash, foreign)
		if b.ReceiveFiller(sender, value, foreign); b.Deliver() {
			t.Errorf("took a proof for another %s", name)
		}
	}
}

func TestFillerForTheValueHeldAddsOnlyItsProof(t *testing.T) {
	b := sim.View(0, usual, value)
	b.ReceiveFiller(2, bytes.Clone(value), sim.Proof(usual, value))
	if !b.Delivered() || &b.Value().Data[0] != &value[0] {
		t.Errorf("delivered is %v, or it holds a second copy", b.Delivered())
	}
}

// Replicas of different releases must sign the same bytes.
func TestStatementIsFixed(t *testing.T) {
	statement := "alea/vcbc/1" + "\x00\x00\x00\x00\x00\x00\x00\x01" + "\x00\x00\x00\x00\x00\x00\x00\x07" +
		string(hash[:]) + "test"
	if !bytes.Equal(sim.View(0, usual, value).Echo(), sim.NewKeys(0, n).Share([]byte(statement))) {
		t.Error("an echo signs something else")
	}
}

func TestAPeerCannotRepeatPairings(t *testing.T) {
	keys := sim.NewKeys(0, n)
	b := start(t, usual, keys)
	b.ReceiveSend(sender, value)
	for i := 2; i < 2+q-1; i++ {
		b.ReceiveEcho(i, hash, sim.View(i, usual, value).Echo())
	}
	var first int
	for try := range 100 {
		junk := []byte{byte(try)}
		b.ReceiveEcho(sender, hash, junk)
		b.ReceiveFinal(sender, hash, junk)
		b.ReceiveFiller(sender, junk, junk)
		if b.Deliver(); try == 0 {
			first = keys.Pairings
		}
	}
	if first == 0 || keys.Pairings != first {
		t.Errorf("%d pairings after one try and %d after a hundred", first, keys.Pairings)
	}
}

// Whatever it is told, an instance delivers only the value that has a proof.
func FuzzInstance(f *testing.F) {
	f.Add([]byte{0, 1, 1, 2, 1, 0, 4, 0, 0, 3, 2, 0})
	good, values := sim.Proof(usual, value), [][]byte{value, other, nil}
	f.Fuzz(func(t *testing.T, script []byte) {
		b := start(t, usual, sim.NewKeys(0, n))
		for ; len(script) >= 3; script = script[3:] {
			from, data := int(int8(script[1])), values[script[2]%3]
			signature := [][]byte{good, script, nil}[script[2]/3%3]
			switch script[0] % 5 {
			case 0:
				b.ReceiveSend(from, data)
			case 1:
				b.ReceiveEcho(from, sha256.Sum256(data), signature)
			case 2:
				b.ReceiveFinal(from, sha256.Sum256(data), signature)
			case 3:
				b.ReceiveFiller(from, data, signature)
			case 4:
				b.Deliver()
			}
			if b.Delivered() && string(b.Value().Data) != string(value) {
				t.Fatalf("delivered %q", b.Value().Data)
			}
		}
	})
}
