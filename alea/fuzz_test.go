package alea

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// FuzzByzantineReplica has replica 3 say whatever the input does, while the others order requests.
// Every check of the simulation must hold. Each message is made from seven bytes.
func FuzzByzantineReplica(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte{0, 7, byte(wire.Send), 3, 0, 0, 0, 3, 1, byte(wire.Input), 0, 3, 2, 0})
	f.Add([]byte{2, 3, byte(wire.Finish), 0, 1, 1, 0, 0, 7, byte(wire.Passed), 0, 255, 0, 0})
	values := [][]byte{
		batchOf(genuine(0, 0, 1)), batchOf(genuine(1, 0, 0)), batchOf(Request{1, 1, []byte("forged")}), {0xff},
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		r := calm(Config{BatchSize: 1, KeptRounds: 8})
		r.Faulty.Add(3)
		r.byzantine.Add(3)
		r.load(3, 4)
		var at time.Duration
		for script = script[:min(len(script), 7*200)]; len(script) >= 7; script = script[7:] {
			at += time.Duration(script[0]%8) * sim.Delay / 4
			to, frame := script[1], wire.Append(nil, wire.Message{
				Kind: wire.Kind(script[2] % 20), Queue: int(script[3] % 5), Number: uint64(script[4]),
				Bits: script[5] % 4, Step: uint32(script[5] / 4), Value: values[script[6]%4],
				Signature: []byte{script[6]},
			})
			r.After(at, func() {
				for peer := range 3 {
					if to>>peer&1 == 1 {
						r.members[3].process.Send(peer, frame)
					}
				}
			})
		}
		r.settle(t)
	})
}

func FuzzReceive(f *testing.F) {
	f.Add(wire.Append(nil, wire.Message{Kind: wire.Send, Queue: 1, Value: batchOf(Request{1, 2, []byte("data")})}))
	f.Add(wire.Append(wire.Append(nil, wire.Message{Kind: wire.Finish, Bits: 2}),
		wire.Message{Kind: wire.Repeat, Number: 1 << 63}))
	f.Fuzz(func(t *testing.T, message []byte) {
		l := newLone(Config{})
		_ = l.Receive(1, message)
		l.Advance(time.Unix(1, 0))
		if _, delivered := l.Next(); delivered || l.Behind() || l.loop.Round() > 0 {
			t.Error("one peer moved the replica by itself")
		}
	})
}

func FuzzBatch(f *testing.F) {
	f.Add(batchOf(Request{1, 1 << 63, []byte("data")}, Request{}))
	read := func(batch []byte) (requests []Request, err error) {
		err = walkBatch(batch, func(r Request) error { requests = append(requests, r); return nil })
		return requests, err
	}
	f.Fuzz(func(t *testing.T, batch []byte) {
		if requests, err := read(batch); err == nil && !reflect.DeepEqual(requests, must(read(batchOf(requests...)))) {
			t.Errorf("%v changes when it is written and read", requests)
		}
	})
}

func FuzzCheckpoint(f *testing.F) {
	checkpoint := checkpointAfter(5, Config{})
	f.Add(checkpoint[:len(checkpoint)-32])
	f.Fuzz(func(t *testing.T, body []byte) {
		l := newLone(Config{KeptRounds: 8})
		if l.Resume(append(bytes.Clone(body), l.checksum(body)...)) != nil {
			return
		}
		_ = l.Submit(Request{})
		l.Advance(time.Unix(1, 0))
		again := newLone(Config{KeptRounds: 8})
		if err := again.Resume(l.Checkpoint()); err != nil || !bytes.Equal(again.Checkpoint(), l.Checkpoint()) {
			t.Errorf("the checkpoint changes on its way through: %v", err)
		}
	})
}
