package alea

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
)

const (
	checkpointVersion = 1
	farthest          = 1 << 56 // no count gets here, and sums below it do not overflow
)

var errBadCheckpoint = errors.New("the checkpoint is damaged or of another cluster; get it again from the peers")

// position is how far the application has read. It depends on nothing but the order.
type position struct {
	round   uint64   // the one after that of the last batch
	heads   []uint64 // how many batches of each replica
	clients clients
}

// Behind reports whether f+1 peers are so far ahead that what this replica needs may be kept no
// longer. It goes on trying, but may get no further without [Replica.Resume].
func (r *Replica) Behind() bool {
	ahead := 0
	for _, round := range r.reached {
		if round >= r.loop.Round()+uint64(r.config.KeptRounds) {
			ahead++
		}
	}
	return ahead >= r.group.OneCorrect()
}

// Checkpoint describes the place just after the last batch that [Replica.Next] returned. Store it
// with the application's state at that place. It is the same, byte for byte, at every correct replica.
func (r *Replica) Checkpoint() []byte {
	body := r.read.append([]byte{checkpointVersion})
	return append(body, r.checksum(body)...)
}

// Resume jumps ahead to a checkpoint, so that [Replica.Next] goes on from there. It cannot tell a
// true checkpoint from a false one: take only your own, or one that f+1 replicas give alike, together
// with the application's state.
func (r *Replica) Resume(checkpoint []byte) error {
	size := len(checkpoint) - sha256.Size
	if size < 1 || !bytes.Equal(checkpoint[size:], r.checksum(checkpoint[:size])) {
		return errBadCheckpoint
	}
	if version := checkpoint[0]; version != checkpointVersion {
		return fmt.Errorf("the checkpoint has version %d; this release reads only version %d",
			version, checkpointVersion)
	}
	p, ok := parsePosition(checkpoint[1:size], r.config.Replicas)
	if !ok {
		return errBadCheckpoint
	}
	if p.round < r.read.round {
		return fmt.Errorf("the checkpoint is from round %d, and this replica has delivered up to %d; get a later one",
			p.round, r.read.round)
	}
	r.read, r.fruitless = p, max(r.fruitless, p.round)
	r.ordered = slices.DeleteFunc(r.ordered, func(o ordered) bool { return o.round < p.round })
	r.loop.Resume(p.round, p.heads)
	clear(r.begun)
	return nil
}

func (r *Replica) checksum(body []byte) []byte {
	sum := sha256.New()
	sum.Write(r.config.domain())
	sum.Write(body)
	return sum.Sum(nil)
}

func (p position) append(out []byte) []byte {
	put := func(numbers ...uint64) {
		for _, number := range numbers {
			out = binary.AppendUvarint(out, number)
		}
	}
	put(p.round)
	put(p.heads...)
	for _, id := range slices.Sorted(maps.Keys(p.clients)) {
		c := p.clients[id]
		put(uint64(id), c.full, uint64(len(c.window)))
		put(c.window...)
	}
	return out
}

func parsePosition(encoded []byte, replicas int) (position, bool) {
	in := reader{rest: encoded}
	p := position{round: in.number(farthest), clients: clients{}}
	for range replicas {
		p.heads = append(p.heads, in.number(p.round))
	}
	for len(in.rest) > 0 {
		c := new(client)
		p.clients[int(in.number(maxClients-1))] = c
		c.full = in.number(farthest)
		for range in.number(ClientWindow/64 + 1) {
			c.window = append(c.window, in.number(math.MaxUint64))
		}
	}
	return p, !in.failed
}
