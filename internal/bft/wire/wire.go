package wire

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// The limits of the format.
const (
	MaxValue     = 12 << 20
	MaxSignature = 192
	MaxMessages  = 256 // in a frame
	MaxFrame     = MaxValue + 1024
)

// The field numbers of wire.proto.
const (
	fieldMessages protowire.Number = 1

	fieldKind      protowire.Number = 1
	fieldQueue     protowire.Number = 2
	fieldNumber    protowire.Number = 3
	fieldStep      protowire.Number = 4
	fieldBits      protowire.Number = 5
	fieldHash      protowire.Number = 6
	fieldSignature protowire.Number = 7
	fieldValue     protowire.Number = 8
)

var errMalformed = errors.New("malformed consensus frame")

// Append adds a message to a frame, which may be nil.
func Append(frame []byte, m Message) []byte {
	var scratch [128 + MaxSignature]byte
	head := appendVarint(scratch[:0], fieldKind, uint64(m.Kind))
	head = appendVarint(head, fieldQueue, uint64(m.Queue))
	head = appendVarint(head, fieldNumber, m.Number)
	head = appendVarint(head, fieldStep, uint64(m.Step))
	head = appendVarint(head, fieldBits, uint64(m.Bits))
	if m.Hash != [32]byte{} {
		head = append(appendLength(head, fieldHash, len(m.Hash)), m.Hash[:]...)
	}
	if len(m.Signature) > 0 {
		head = append(appendLength(head, fieldSignature, len(m.Signature)), m.Signature...)
	}
	if len(m.Value) > 0 {
		head = appendLength(head, fieldValue, len(m.Value))
	}
	size := len(head) + len(m.Value)
	frame = appendLength(slices.Grow(frame, size+1+protowire.SizeVarint(uint64(size))), fieldMessages, size)
	return append(append(frame, head...), m.Value...)
}

func appendVarint(b []byte, field protowire.Number, v uint64) []byte {
	if v == 0 {
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), v)
}

func appendLength(b []byte, field protowire.Number, length int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.BytesType), uint64(length))
}

// Decode appends the messages of a frame to into, which may be nil. It leaves out kinds that only a
// later release knows. A value that is most of the frame points into it. All else is copied, so that
// a peer cannot have a large frame kept for the sake of a few bytes.
func Decode(into []Message, frame []byte) ([]Message, error) {
	if len(frame) > MaxFrame {
		return nil, fmt.Errorf("a consensus frame of %d bytes is past the limit of %d", len(frame), MaxFrame)
	}
	size := len(frame)
	for count := 0; len(frame) > 0; count++ {
		if count == MaxMessages {
			return nil, fmt.Errorf("a consensus frame holds more than %d messages", MaxMessages)
		}
		var f field
		if frame = f.consume(frame); f.number == 0 {
			return nil, errMalformed
		}
		if f.number != fieldMessages {
			continue
		}
		var m Message
		if f.kind != protowire.BytesType || !m.decode(f.bytes) {
			return nil, errMalformed
		}
		if m.Kind == 0 {
			continue
		}
		if m.Signature = bytes.Clone(m.Signature); len(m.Value) < size/2 {
			m.Value = bytes.Clone(m.Value)
		}
		into = append(into, m)
	}
	return into, nil
}

// decode reports whether b is well formed. It stops at a kind that it does not know, and leaves Kind 0.
func (m *Message) decode(b []byte) bool {
	const maxFields = 32
	for count := 0; len(b) > 0; count++ {
		var f field
		b = f.consume(b)
		ok := f.number != 0
		switch f.number {
		case fieldKind:
			if f.varint >= uint64(len(kindNames)) {
				m.Kind = 0
				return true
			}
			m.Kind, ok = Kind(f.varint), f.kind == protowire.VarintType
		case fieldQueue:
			m.Queue, ok = int(f.varint), f.isVarint(quorum.MaxReplicas-1)
		case fieldNumber:
			m.Number, ok = f.varint, f.isVarint(math.MaxUint64)
		case fieldStep:
			m.Step, ok = uint32(f.varint), f.isVarint(math.MaxUint32)
		case fieldBits:
			m.Bits, ok = uint8(f.varint), f.isVarint(3)
		case fieldHash:
			ok = f.isBytes(len(m.Hash)) && copy(m.Hash[:], f.bytes) == len(m.Hash)
		case fieldSignature:
			m.Signature, ok = f.bytes, f.isBytes(MaxSignature)
		case fieldValue:
			m.Value, ok = slices.Clip(f.bytes), f.isBytes(MaxValue)
		}
		if !ok || count == maxFields {
			return false
		}
	}
	return true
}

// field is one field of a protobuf message. Its number is 0 if it could not be read.
type field struct {
	number protowire.Number
	kind   protowire.Type
	varint uint64
	bytes  []byte
}

func (f *field) consume(b []byte) (rest []byte) {
	number, kind, n := protowire.ConsumeTag(b)
	if n < 0 {
		return nil
	}
	b = b[n:]
	switch kind {
	case protowire.VarintType:
		f.varint, n = protowire.ConsumeVarint(b)
	case protowire.BytesType:
		f.bytes, n = protowire.ConsumeBytes(b)
	case protowire.Fixed32Type, protowire.Fixed64Type:
		n = protowire.ConsumeFieldValue(number, kind, b)
	default: // Groups nest, and proto3 has none.
		return nil
	}
	if n < 0 {
		return nil
	}
	f.number, f.kind = number, kind
	return b[n:]
}

func (f *field) isVarint(limit uint64) bool {
	return f.kind == protowire.VarintType && f.varint <= limit
}

func (f *field) isBytes(limit int) bool {
	return f.kind == protowire.BytesType && len(f.bytes) <= limit
}
