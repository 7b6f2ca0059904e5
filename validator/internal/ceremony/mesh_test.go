package ceremony

import (
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func TestEndlessRestartsAreStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		w.tamper = func(l *link, to int, h header, message []byte) []byte {
			if l.self != 2 || h.Kind != kindRound {
				return message
			}
			if to != 0 {
				return nil
			}
			h.Kind, h.Attempt = kindHello, h.Attempt+1
			late := must(binary.Append(nil, binary.BigEndian, h))
			time.AfterFunc(time.Second, func() { l.Send(0, late, time.Time{}) })
			return nil
		}
		refused(t, w.hold(plan)[0], "last by c")
	})
}

// Whatever a peer sends, the mesh holds at most two rounds of it, and never goes back an attempt.
func FuzzReceive(f *testing.F) {
	for _, h := range []header{{Kind: kindRound, Round: 1}, {Kind: kindRound, Round: 2},
		{Kind: kindHello, Process: process{1}, Attempt: 1<<64 - 1}} {
		f.Add(must(binary.Append(nil, binary.BigEndian, h)), []byte{})
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		m := newMesh(&Plan{Terms: cluster.Terms{Operators: make([]cluster.Operator, 2)}}, 0, time.Minute, nil)
		for _, message := range [][]byte{first, second, first} {
			m.receive(1, message)
			for round := range m.peers[1].rounds {
				if round > 1 {
					t.Fatalf("it keeps round %d", round)
				}
			}
			before := m.attempt
			if m.restart(before); m.attempt <= before {
				t.Fatalf("attempt %d follows %d", m.attempt, before)
			}
		}
	})
}
