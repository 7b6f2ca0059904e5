package slashing

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"

	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	formatVersion = 1

	nodeBucket       = "node"
	versionKey       = "version"
	stateKey         = "state"
	validatorsBucket = "validators" // public key -> record
)

var errDamaged = errors.New("a record is missing or fails its checksum")

// state is what the database holds beside the validators' records. It is stored as it is laid out here.
type state struct {
	Pinned bool
	Root   phase0.Root

	// The clock last bound, or zeros.
	GenesisMillis int64
	SlotDuration  time.Duration
	SlotsPerEpoch uint64

	HasSlot bool
	Slot    phase0.Slot // the highest recorded

	RecoveredMillis int64      // the time of a recovery that awaits a clock, or zero
	Floor           Watermarks // holds for every validator
}

func (s *state) chain() Chain {
	return Chain{s.Root, time.UnixMilli(s.GenesisMillis), s.SlotDuration, s.SlotsPerEpoch}
}

func (s *state) pin(what string, root phase0.Root) error {
	if s.Pinned && s.Root != root {
		return otherChain(what, root, s.Root)
	}
	s.Pinned, s.Root = true, root
	return nil
}

func (s *state) recordSlot(slot phase0.Slot) { s.HasSlot, s.Slot = true, max(s.Slot, slot) }

// settleRecovery turns the time of a recovery into a floor, once there is a clock to do it with.
func (s *state) settleRecovery() {
	chain, recovered := s.chain(), time.UnixMilli(s.RecoveredMillis)
	if s.RecoveredMillis == 0 || !chain.hasClock() {
		return
	}
	s.RecoveredMillis = 0
	if recovered.Before(chain.Genesis) {
		return
	}
	slot := chain.slotAt(recovered)
	epoch := chain.epochOf(slot)
	last := phase0.Slot((uint64(epoch)+1)*chain.SlotsPerEpoch - 1)
	source := max(epoch, 1) - 1 // A lower one could surround an attestation that was forgotten.
	s.Floor = s.Floor.merge(Watermarks{Proposed: true, Slot: last, Attested: true, Source: source, Target: epoch})
	s.recordSlot(slot + 1) // slots are recorded ahead of time
}

// record is one validator's entry. It is stored as it is laid out here.
type record struct {
	Watermarks
	// The signing roots of the messages at the watermarks, which may be signed again. Zero if unknown.
	BlockRoot, AttestationRoot phase0.Root
}

// put stores a value with a checksum, which bbolt lacks: a flipped bit could lower a watermark.
func put[T state | record](bucket *bolt.Bucket, key []byte, value *T) error {
	data, err := binary.Append(nil, binary.BigEndian, value)
	if err != nil {
		return err
	}
	return bucket.Put(key, binary.BigEndian.AppendUint32(data, checksum(key, data)))
}

func decode[T state | record](key, data []byte) (T, error) {
	var value T
	size, err := binary.Decode(data, binary.BigEndian, &value)
	if err != nil || len(data) != size+crc32.Size ||
		binary.BigEndian.Uint32(data[size:]) != checksum(key, data[:size]) {
		return value, errDamaged
	}
	return value, nil
}

func checksum(key, data []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, data)
}

// records are the validators' entries within one transaction.
type records struct {
	bucket    *bolt.Bucket
	committed map[tbls.PublicKey]Watermarks
	changed   map[tbls.PublicKey]Watermarks
}

// get returns the zero record for a validator that has signed nothing.
func (rs records) get(key tbls.PublicKey) (r record, err error) {
	if data := rs.bucket.Get(key[:]); data != nil {
		r, err = decode[record](key[:], data)
	}
	if r.merge(rs.committed[key]) != r.Watermarks {
		err = errDamaged
	}
	return r, err
}

func (rs records) put(key tbls.PublicKey, r *record) error {
	rs.changed[key] = r.Watermarks
	return put(rs.bucket, key[:], r)
}
