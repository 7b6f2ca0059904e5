package mailbox

import (
	"reflect"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/signer"
)

// office is operator 0's, open for slots 10 to 20. It counts what it sends to each operator.
func office() (*Office, map[int]int) {
	sent := map[int]int{}
	o := New(0, 4, 1, 2, func(to int, _ []byte, _ time.Time) { sent[to]++ })
	o.Advance(10, 20)
	return o, sent
}

func payload(slot phase0.Slot, kind uint8, body isMessage_Body) []byte {
	return (&Inbox{key: Key{slot, kind}}).encode(body)
}

func TestEarlyConsensusMessagesWaitForTheirInstance(t *testing.T) {
	o, _ := office()
	var got []string
	_ = o.Receive(1, payload(12, 1, &Message_Consensus{[]byte("early")}))
	_ = o.Receive(1, payload(13, 1, &Message_Consensus{[]byte("another slot")}))
	inbox := o.Open(Key{12, 1}, time.Time{})
	inbox.Attach(func(_ int, message []byte) error { got = append(got, string(message)); return nil })
	inbox.Close()
	_ = o.Receive(1, payload(12, 1, &Message_Consensus{[]byte("late")}))
	if !reflect.DeepEqual(got, []string{"early", "late"}) {
		t.Errorf("got %q", got)
	}
}

func TestExpiredJobKeepsAndServesNothing(t *testing.T) {
	o, sent := office()
	inbox := o.Open(Key{12, 1}, time.Time{})
	inbox.Attach(func(int, []byte) error { t.Error("the instance is still attached"); return nil })
	inbox.BroadcastShares(AppendRecord(nil, Subject{}, new(signer.Share)))
	inbox.Close()
	inbox.Expire()
	_ = o.Receive(1, payload(12, 1, &Message_Consensus{[]byte("late")}))
	_ = o.Receive(1, payload(12, 1, &Message_Ask{true}))
	if sent[1] != 1 || o.used[1] != 0 {
		t.Errorf("it sent %d messages, and keeps %d bytes", sent[1], o.used[1])
	}
}

func TestMessagesAreKeptBeforeTheClockIsKnown(t *testing.T) {
	o := New(0, 4, 1, 2, nil)
	if err := o.Receive(2, payload(12, 1, &Message_HeadSlot{1})); err != nil {
		t.Fatal(err)
	}
	for slot := range phase0.Slot(13) {
		if err := o.Receive(1, payload(slot, 1, &Message_Sidecar{&Sidecar{Blobs: make([]byte, 10<<20)}})); err != nil || o.used[1] > o.allowance {
			t.Fatalf("%v, with %d bytes kept", err, o.used[1])
		}
	}
	o.Advance(10, 20)
	if letters := o.Open(Key{12, 1}, time.Time{}).Letters(); len(letters) != 2 {
		t.Errorf("the newest job has %d letters, and not one from each sender", len(letters))
	}
}

func TestUntimelyAndUnknownMessagesAreDroppedQuietly(t *testing.T) {
	o, _ := office()
	for _, p := range [][]byte{payload(9, 1, &Message_HeadSlot{1}), payload(21, 1, &Message_HeadSlot{1}), payload(12, 3, &Message_HeadSlot{1}), payload(12, 1, nil), payload(12, 1, &Message_Ask{true})} {
		if err := o.Receive(1, p); err != nil || len(o.inboxes) > 0 {
			t.Errorf("%x: %v, %d inboxes", p, err, len(o.inboxes))
		}
	}
}

func TestFloodCostsOnlyItsSendersAllowance(t *testing.T) {
	o, _ := office()
	large, small := payload(12, 1, &Message_Consensus{make([]byte, 10<<20)}), payload(13, 1, &Message_HeadSlot{1})
	accepted := func(from int, p []byte) (n int) {
		for n < 2*maxLetters && o.Receive(from, p) == nil {
			n++
		}
		return n
	}
	if big, many, other := accepted(1, large), accepted(2, small), accepted(3, large); big != 3 || many != maxLetters || other != 3 {
		t.Errorf("accepted %d large, %d small, and %d large from another", big, many, other)
	}
	o.Advance(14, 24)
	if !reflect.DeepEqual(o.used, make([]int, 4)) || len(o.inboxes) > 0 {
		t.Errorf("after expiry, %v bytes in %d inboxes", o.used, len(o.inboxes))
	}
}

func TestSharesAreSentAgainABoundedNumberOfTimes(t *testing.T) {
	o, sent := office()
	inbox := o.Open(Key{12, 1}, time.Time{})
	inbox.BroadcastShares(AppendRecord(nil, Subject{}, new(signer.Share)))
	inbox.Close()
	for range 100 {
		_ = o.Receive(2, payload(12, 1, &Message_Ask{true}))
	}
	if want := map[int]int{1: 1, 2: 1 + maxAnswers, 3: 1}; !reflect.DeepEqual(sent, want) {
		t.Errorf("sent %v", sent)
	}
}

func TestBlobsArriveWholeOrNotAtAll(t *testing.T) {
	blobs := eth.Blobs{Blobs: []deneb.Blob{{1}, {2}}, Proofs: []deneb.KZGProof{{3}, {4}, {5}}}
	letter := Letter{Message: &Message{Body: PackBlobs(blobs)}}
	if got, ok := letter.UnpackBlobs(2); !ok || !reflect.DeepEqual(got, blobs) {
		t.Error("the blobs changed on the way")
	}
	if _, ok := letter.UnpackBlobs(3); ok {
		t.Error("two blobs passed for three")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(payload(12, 1, &Message_Shares{AppendRecord(nil, Subject{Validator: 3}, new(signer.Share))}))
	f.Add(payload(12, 1, &Message_Shares{[]byte{1}}))
	f.Add(payload(12, 1, &Message_Sidecar{&Sidecar{Proofs: []byte{1}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		o, _ := office()
		err := o.Receive(1, data)
		for _, inbox := range o.inboxes {
			for _, letter := range inbox.Letters() {
				size := 0
				for range Records(letter.GetShares()) {
					size += RecordSize
				}
				letter.UnpackBlobs(0)
				if err != nil || size != len(letter.GetShares()) {
					t.Errorf("filed a letter with %d bytes of shares, and said %v", len(letter.GetShares()), err)
				}
			}
		}
	})
}
