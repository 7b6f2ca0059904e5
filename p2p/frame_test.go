package p2p

import (
	"bufio"
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"pgregory.net/rapid"
)

// encode makes a frame from operator 1 to operator 0, whatever the binding claims.
func encode(auth Auth, b binding, first uint64, payloads ...[]byte) []byte {
	var out bytes.Buffer
	sender := testIdentity(1)
	w := frameWriter{
		tagger: must(newTagger(auth, must(sender.pairSecret(testIdentity(0).Public())), b)), stream: &out,
		key: sender.frame,
	}
	if err := w.write(frame{&wire.Frame{First: first}, payloads}); err != nil {
		panic(err)
	}
	return out.Bytes()
}

func decoder(auth Auth, b binding, sender int) func(encoded []byte) ([]frame, error) {
	public := testIdentity(sender).Public()
	r := frameReader{
		tagger: must(newTagger(auth, must(testIdentity(0).pairSecret(public)), b)), lane: b.lane,
		key: public.frameKey(), verifier: new(verifier),
	}
	r.spend = func(int) error { return nil }
	return func(encoded []byte) ([]frame, error) {
		r.stream = bufio.NewReader(bytes.NewReader(encoded))
		return r.read(nil)
	}
}

func TestTagIsBoundToItsPlace(t *testing.T) {
	right := binding{[32]byte{1}, 1, 0, 7, control}
	for _, auth := range []Auth{HMAC, BLS} {
		encoded := encode(auth, right, 1, []byte("vote"))
		if frames, err := decoder(auth, right, 1)(encoded); err != nil || string(frames[0].payloads[0]) != "vote" {
			t.Fatalf("%v: %v", auth, err)
		}
		if _, err := decoder(auth, right, 2)(encoded); !errors.Is(err, errBadTag) {
			t.Errorf("%v with another operator's key: %v", auth, err)
		}
		for name, wrong := range map[string]binding{
			"cluster": {[32]byte{2}, 1, 0, 7, control}, "sender": {[32]byte{1}, 2, 0, 7, control},
			"receiver":  {[32]byte{1}, 1, 2, 7, control},
			"direction": {[32]byte{1}, 0, 1, 7, control}, "session": {[32]byte{1}, 1, 0, 8, control},
			"lane": {[32]byte{1}, 1, 0, 7, bulk},
		} {
			if _, err := decoder(auth, wrong, 1)(encoded); !errors.Is(err, errBadTag) {
				t.Errorf("%v with another %s: %v", auth, name, err)
			}
		}
		decode := decoder(auth, right, 1)
		for i := range encoded {
			changed := slices.Clone(encoded)
			changed[i] ^= 1
			if _, err := decode(changed); err == nil {
				t.Errorf("%v with byte %d changed was accepted", auth, i)
			}
		}
	}
}

func TestMACCannotStandInForASignature(t *testing.T) {
	encoded := append(encode(HMAC, binding{}, 1, []byte("vote")), make([]byte, 16)...)
	if _, err := decoder(BLS, binding{}, 1)(encoded); !errors.Is(err, errBadTag) {
		t.Error(err)
	}
}

func TestWaitingFramesAreVerifiedTogether(t *testing.T) {
	decode := decoder(BLS, binding{}, 1)
	encoded := slices.Concat(encode(BLS, binding{}, 1, []byte("one")), encode(BLS, binding{}, 0),
		encode(BLS, binding{}, 2, []byte("two")))
	if frames, err := decode(encoded); err != nil || len(frames) != 3 {
		t.Fatalf("%d frames, %v", len(frames), err)
	}
	if _, err := decode(bytes.Replace(encoded, []byte("two"), []byte("six"), 1)); !errors.Is(err, errBadTag) {
		t.Error(err)
	}
}

func TestBadSignatureSpoilsNoOtherInItsAggregate(t *testing.T) {
	for _, bad := range []int{-1, 0, 2} {
		var v verifier
		claims := make([]*claim, 3)
		for i := range claims {
			digest, signer := []byte{byte(i)}, testIdentity(i)
			if i == bad {
				signer = testIdentity(9)
			}
			claims[i] = new(claim)
			claims[i].add(testIdentity(i).Public().frameKey(), digest, signFrame(signer.frame, digest))
		}
		v.waiting = slices.Clone(claims[1:])
		v.verify(claims[0])
		for i, c := range claims {
			if !c.checked || c.valid != (i != bad) {
				t.Errorf("with %d bad, claim %d: checked %v, valid %v", bad, i, c.checked, c.valid)
			}
		}
	}
}

func FuzzFrame(f *testing.F) {
	genuine := encode(HMAC, binding{}, 1, []byte("vote"), nil)
	f.Add(genuine)
	decode := decoder(HMAC, binding{}, 1)
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if _, err := decode(encoded); (err == nil) != bytes.HasPrefix(encoded, genuine) {
			t.Errorf("%x: %v", encoded, err)
		}
	})
}

func TestQueueYieldsWhatIsLiveAndUnacknowledged(t *testing.T) {
	data, start := make([]byte, maxControlPayload), time.Unix(1, 0)
	rapid.Check(t, func(t *rapid.T) {
		q, now := queue{limit: 4 * maxControlPayload}, start
		var pushed []entry
		dropped := 0
		t.Repeat(map[string]func(*rapid.T){
			"push": func(t *rapid.T) {
				e := entry{
					q.last + 1, data[:rapid.IntRange(0, len(data)).Draw(t, "size")],
					now.Add(time.Duration(rapid.IntRange(0, 9).Draw(t, "life"))),
				}
				before := len(q.entries)
				q.push(e.payload, e.expires)
				if dropped += before + 1 - len(q.entries); len(q.entries) < min(before+1, 3) {
					t.Fatal("a message was dropped although there was room")
				}
				pushed = append(pushed, e)
			},
			"acknowledge": func(t *rapid.T) { q.acknowledge(rapid.Uint64Range(0, q.last+1).Draw(t, "number")) },
			"wait":        func(*rapid.T) { now = now.Add(1) },
			"expire":      func(*rapid.T) { q.expire(now) },
			"": func(t *rapid.T) {
				var got, want []uint64
				for first, batch := q.batch(0, now); len(batch) > 0; first, batch = q.batch(got[len(got)-1], now) {
					size := 0
					for i, payload := range batch {
						got, size = append(got, first+uint64(i)), size+len(payload)
						if len(payload) != len(pushed[got[len(got)-1]-1].payload) || size > maxBatchBytes {
							t.Fatalf("batch at %d has a wrong message, or too many", first)
						}
					}
				}
				for _, e := range pushed {
					if e.number > q.acked && !e.expired(now) {
						want = append(want, e.number)
					}
				}
				lost := len(want) - len(got)
				if lost < 0 || lost > dropped || !slices.Equal(got, want[lost:]) {
					t.Fatalf("got %v, want %v less the oldest %d at most", got, want, dropped)
				}
				if q.bytes > q.limit || len(q.entries) == 0 && q.bytes != 0 || q.acked > q.last {
					t.Fatalf("%d bytes in %d entries; %d of %d acknowledged", q.bytes, len(q.entries), q.acked, q.last)
				}
			},
		})
	})
}

func TestClockOffsetIgnoresTimeOnTheWay(t *testing.T) {
	const delay, offset = 50 * time.Millisecond, 2 * time.Second
	var ours, theirs peerClock
	now := time.Unix(1e9, 0)
	for _, jam := range []time.Duration{time.Second, 0, time.Second} {
		theirs.observe(ours.stamp(now), now.Add(delay+offset))
		now = now.Add(delay + 700*time.Millisecond)
		ours.observe(theirs.stamp(now.Add(offset)), now.Add(delay+jam))
		now = now.Add(delay + jam)
	}
	if got, known := ours.best(); !known || got != (clockSample{2 * delay, offset}) {
		t.Errorf("got %+v", got)
	}
}
