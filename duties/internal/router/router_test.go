package router

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/signer"
)

// links count what is sent to each operator, and what of it is bulk.
type links struct{ sent, bulk map[int]int }

func (l links) SendUrgent(to int, _ []byte, _ time.Time) { l.sent[to]++ }
func (l links) SendBulk(to int, _ []byte, _ time.Time)   { l.sent[to]++; l.bulk[to]++ }
func (links) Up(int) bool                                { return true }

// newRouter is operator 0's, open for slots 10 to 20.
func newRouter() (*Router, map[int]int) {
	l := links{map[int]int{}, map[int]int{}}
	r := New(Peers{Group: 4, Links: l}, 1, 2)
	r.Advance(10, 20)
	return r, l.sent
}

type instance func(from int, message []byte) error

func (i instance) Receive(from int, message []byte) error { return i(from, message) }

func payload(slot phase0.Slot, kind uint8, body isMessage_Body) []byte {
	return (&Inbox{key: Key{slot, kind}}).encode(body)
}

func TestEarlyConsensusMessagesWaitForTheirInstance(t *testing.T) {
	r, _ := newRouter()
	var got []string
	_ = r.Receive(1, payload(12, 1, &Message_Consensus{[]byte("early")}))
	_ = r.Receive(1, payload(13, 1, &Message_Consensus{[]byte("another slot")}))
	inbox := r.Open(Key{12, 1}, time.Time{}, Urgent)
	inbox.Attach(instance(func(_ int, message []byte) error { got = append(got, string(message)); return nil }))
	inbox.Close()
	_ = r.Receive(1, payload(12, 1, &Message_Consensus{[]byte("late")}))
	if !reflect.DeepEqual(got, []string{"early", "late"}) {
		t.Errorf("got %q", got)
	}
}

func TestExpiredDutyKeepsAndServesNothing(t *testing.T) {
	r, sent := newRouter()
	inbox := r.Open(Key{12, 1}, time.Time{}, Urgent)
	inbox.Attach(instance(func(int, []byte) error { t.Error("the instance is still attached"); return nil }))
	inbox.BroadcastPartials(AppendRecord(nil, Subject{}, new(signer.Share)))
	inbox.Close()
	inbox.Expire()
	_ = r.Receive(1, payload(12, 1, &Message_Consensus{[]byte("late")}))
	_ = r.Receive(1, payload(12, 1, &Message_Ask{true}))
	if sent[1] != 1 || r.used[1] != 0 {
		t.Errorf("it sent %d messages, and keeps %d bytes", sent[1], r.used[1])
	}
}

func TestMessagesAreKeptBeforeTheClockIsKnown(t *testing.T) {
	r := New(Peers{Group: 4}, 1, 2)
	if err := r.Receive(2, payload(12, 1, &Message_HeadSlot{1})); err != nil {
		t.Fatal(err)
	}
	for slot := range phase0.Slot(13) {
		err := r.Receive(1, payload(slot, 1, &Message_Sidecar{&Sidecar{Blobs: make([]byte, 10<<20)}}))
		if err != nil || r.used[1] > r.allowance {
			t.Fatalf("%v, with %d bytes kept", err, r.used[1])
		}
	}
	r.Advance(10, 20)
	if messages := r.Open(Key{12, 1}, time.Time{}, Urgent).Messages(); len(messages) != 2 {
		t.Errorf("the newest duty has %d messages, and not one from each sender", len(messages))
	}
}

func TestUntimelyAndUnknownMessagesAreDroppedQuietly(t *testing.T) {
	r, _ := newRouter()
	for _, p := range [][]byte{
		payload(9, 1, &Message_HeadSlot{1}), payload(21, 1, &Message_HeadSlot{1}), payload(12, 3, &Message_HeadSlot{1}),
		payload(12, 1, nil), payload(12, 1, &Message_Ask{true}),
	} {
		if err := r.Receive(1, p); err != nil || len(r.inboxes) > 0 {
			t.Errorf("%x: %v, %d inboxes", p, err, len(r.inboxes))
		}
	}
}

func TestFloodCostsOnlyItsSendersAllowance(t *testing.T) {
	r, _ := newRouter()
	large, small := payload(12, 1, &Message_Consensus{make([]byte, 10<<20)}), payload(13, 1, &Message_HeadSlot{1})
	accepted := func(from int, p []byte) (n int) {
		for n < 2*maxMessages && r.Receive(from, p) == nil {
			n++
		}
		return n
	}
	big, many, other := accepted(1, large), accepted(2, small), accepted(3, large)
	if big != 3 || many != maxMessages || other != 3 {
		t.Errorf("accepted %d large, %d small, and %d large from another", big, many, other)
	}
	r.Advance(14, 24)
	if !reflect.DeepEqual(r.used, make([]int, 4)) || len(r.inboxes) > 0 {
		t.Errorf("after expiry, %v bytes in %d inboxes", r.used, len(r.inboxes))
	}
}

func TestPartialsAreSentAgainABoundedNumberOfTimes(t *testing.T) {
	r, sent := newRouter()
	inbox := r.Open(Key{12, 1}, time.Time{}, Urgent)
	inbox.BroadcastPartials(AppendRecord(nil, Subject{}, new(signer.Share)))
	inbox.Close()
	for range 100 {
		_ = r.Receive(2, payload(12, 1, &Message_Ask{true}))
	}
	if want := map[int]int{1: 1, 2: 1 + maxAnswers, 3: 1}; !reflect.DeepEqual(sent, want) {
		t.Errorf("sent %v", sent)
	}
}

func TestLaneGoesByWhatAMessageIs(t *testing.T) {
	r, _ := newRouter()
	bulk, many := r.peers.Links.(links).bulk, make([]byte, 10_000*RecordSize)
	urgent := r.Open(Key{12, 1}, time.Time{}, Urgent)
	urgent.BroadcastPartials(many)
	urgent.Send(1, &Message_Consensus{many})
	if len(bulk) > 0 {
		t.Errorf("large urgent messages went as bulk: %v", bulk)
	}
	urgent.OfferBlobs(eth.Blobs{})
	urgent.PushBlobs()
	urgent.PushBlobs()
	urgent.SendBulk(1, &Message_Choice{many})
	r.Open(Key{12, 2}, time.Time{}, Bulk).BroadcastPartials(many[:RecordSize])
	if want := map[int]int{1: 3, 2: 2, 3: 2}; !reflect.DeepEqual(bulk, want) {
		t.Errorf("as bulk went %v, want %v", bulk, want)
	}
}

func TestBadEarlyConsensusMessageNamesItsSender(t *testing.T) {
	r, _ := newRouter()
	var named []int
	r.peers.Violated = func(operator int, _ error) { named = append(named, operator) }
	_ = r.Receive(2, payload(12, 1, &Message_Consensus{[]byte("bad")}))
	r.Open(Key{12, 1}, time.Time{}, Urgent).Attach(instance(func(int, []byte) error { return errors.New("malformed") }))
	if !reflect.DeepEqual(named, []int{2}) {
		t.Errorf("named %v", named)
	}
}

func TestBlobsArriveWholeOrNotAtAll(t *testing.T) {
	blobs := eth.Blobs{Blobs: []deneb.Blob{{1}, {2}}, Proofs: []deneb.KZGProof{{3}, {4}, {5}}}
	m := Received{Message: &Message{Body: PackBlobs(blobs)}}
	if got, ok := m.UnpackBlobs(2); !ok || !reflect.DeepEqual(got, blobs) {
		t.Error("the blobs changed on the way")
	}
	if _, ok := m.UnpackBlobs(3); ok {
		t.Error("two blobs passed for three")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(payload(12, 1, &Message_Partials{AppendRecord(nil, Subject{Validator: 3}, new(signer.Share))}))
	f.Add(payload(12, 1, &Message_Partials{[]byte{1}}))
	f.Add(payload(12, 1, &Message_Sidecar{&Sidecar{Proofs: []byte{1}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _ := newRouter()
		err := r.Receive(1, data)
		for _, inbox := range r.inboxes {
			for _, m := range inbox.Messages() {
				size := 0
				for range Records(m.GetPartials()) {
					size += RecordSize
				}
				m.UnpackBlobs(0)
				if err != nil || size != len(m.GetPartials()) {
					t.Errorf("kept a message with %d bytes of partial signatures, and said %v",
						len(m.GetPartials()), err)
				}
			}
		}
	})
}
