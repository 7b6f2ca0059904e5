package alea

import (
	"encoding/binary"
	"errors"
	"math"
)

// Request is something to put in order. Client and Sequence name it: of all requests with one name,
// only the first in the order is delivered. A client numbers its requests from 0, without gaps.
type Request struct {
	Client   int
	Sequence uint64
	Data     []byte
}

// Batch is the next part of the order. It is the same at every correct replica.
type Batch struct {
	Round    uint64 // the agreement round that ordered it
	Proposer int    // the replica that broadcast it
	// Requests leaves out what was delivered before, so it may be empty. Their Data is still served
	// to peers, and must not be changed.
	Requests []Request
}

// requestOverhead is the most that encoding adds to a request's data.
const requestOverhead = 3 + binary.MaxVarintLen64 + 3

var errMalformedBatch = errors.New("a batch is malformed")

func (r Request) weight() int { return len(r.Data) + requestOverhead }

// appendRequest adds a request to a batch: its client, sequence number and length, and its data.
func appendRequest(batch []byte, r Request) []byte {
	batch = binary.AppendUvarint(batch, uint64(r.Client))
	batch = binary.AppendUvarint(batch, r.Sequence)
	batch = binary.AppendUvarint(batch, uint64(len(r.Data)))
	return append(batch, r.Data...)
}

// walkBatch shows visit each request, whose data points into the batch, until the first error.
func walkBatch(batch []byte, visit func(Request) error) error {
	in := reader{rest: batch}
	for len(in.rest) > 0 {
		request := Request{Client: int(in.number(maxClients - 1)), Sequence: in.number(math.MaxUint64)}
		request.Data = in.bytes(in.number(MaxData))
		if in.failed {
			return errMalformedBatch
		}
		if err := visit(request); err != nil {
			return err
		}
	}
	return nil
}

// reader takes values from the front of a slice. After a failure it gives zeros.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) number(limit uint64) uint64 {
	value, size := binary.Uvarint(r.rest)
	if size <= 0 || value > limit {
		*r = reader{failed: true}
		return 0
	}
	r.rest = r.rest[size:]
	return value
}

func (r *reader) bytes(count uint64) []byte {
	if count > uint64(len(r.rest)) {
		*r = reader{failed: true}
		return nil
	}
	taken := r.rest[:count:count]
	r.rest = r.rest[count:]
	return taken
}
