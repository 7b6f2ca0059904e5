package wire

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

var full = Message{
	Kind: Filler, Queue: 63, Number: math.MaxUint64, Step: math.MaxUint32, Bits: 3,
	Hash: [32]byte{31: 1}, Signature: make([]byte, MaxSignature), Value: []byte("v"),
}

// The next release must still read these bytes.
func TestFormatIsFixed(t *testing.T) {
	m := Message{
		Kind: Echo, Queue: 2, Number: 300, Step: 4, Bits: 1, Hash: [32]byte{0xaa}, Signature: []byte{0xbb},
		Value: []byte{0xcc},
	}
	want := "0a33" + "0802" + "1002" + "18ac02" + "2004" + "2801" + "3220aa" + fmt.Sprintf("%062d",
		0) + "3a01bb" + "4201cc"
	if got := hex.EncodeToString(Append(nil, m)); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	kinds := []Kind{
		Send, Echo, Final, FillGap, Filler, Resend, Input, Init, Aux, Conf, Coin, Finish, Repeat,
		Commit, Decided, Query, Want, Supply, Passed,
	}
	for i, kind := range kinds {
		if got, err := Decode(nil, []byte{0x0a, 2, 0x08, byte(i + 1)}); err != nil || len(got) != 1 ||
			got[0].Kind != kind {
			t.Errorf("kind %d is read as %v, not as %v: %v", i+1, got, kind, err)
		}
	}
}

func TestLargestMessageFits(t *testing.T) {
	m := full
	m.Value = make([]byte, MaxValue)
	got, err := Decode(nil, Append(nil, m))
	if err != nil || !reflect.DeepEqual(got, []Message{m}) {
		t.Errorf("it came back changed: %v", err)
	}
}

func framed(fields ...[]byte) []byte {
	return protowire.AppendBytes([]byte{0x0a}, slices.Concat(fields...))
}

func bytesField(number protowire.Number, size int) []byte {
	return append(appendLength(nil, number, size), make([]byte, size)...)
}

func TestDecodeRefuses(t *testing.T) {
	for name, frame := range map[string][]byte{
		"a frame past the limit": bytesField(9, MaxFrame),
		"too many messages":      bytes.Repeat(framed(), MaxMessages+1),
		"too many fields":        framed(bytes.Repeat(appendVarint(nil, fieldKind, 1), 33)),
		"a long value":           framed(bytesField(fieldValue, MaxValue+1)),
		"a long signature":       framed(bytesField(fieldSignature, MaxSignature+1)),
		"a short hash":           framed(bytesField(fieldHash, 31)),
		"a long hash":            framed(bytesField(fieldHash, 33)),
		"a kind's wrong type":    framed(bytesField(fieldKind, 1)),
		"a queue past 63":        framed(appendVarint(nil, fieldQueue, 64)),
		"a step that wraps":      framed(appendVarint(nil, fieldStep, 1<<32)),
		"a third bit":            framed(appendVarint(nil, fieldBits, 4)),
		"a field's wrong type":   framed(bytesField(fieldNumber, 1)),
		"a message's wrong type": appendVarint(nil, fieldMessages, 1),
		"a group":                {0x13, 0x14},
		"a frame cut short":      Append(nil, full)[:40],
	} {
		if got, err := Decode(nil, frame); err == nil {
			t.Errorf("%s was read as %v", name, got)
		}
	}
}

func TestWhatALaterReleaseAddsIsSkipped(t *testing.T) {
	frame := slices.Concat(
		framed(appendVarint(nil, fieldKind, uint64(len(kindNames))), bytesField(fieldSignature, MaxSignature+1)),
		framed(appendVarint(nil, fieldKind, uint64(Query)), bytesField(20, 5)),
		framed(appendVarint(nil, fieldKind, 256+uint64(Send))),
		appendVarint(nil, 2, 7),
	)
	if got, err := Decode(nil, frame); err != nil || !reflect.DeepEqual(got, []Message{{Kind: Query}}) {
		t.Errorf("got %v, %v", got, err)
	}
}

// Otherwise a peer could pad its frames, and have 12 MiB kept for each value or signature.
func TestOnlyAValueThatFillsItsFrameHoldsOnToIt(t *testing.T) {
	for padding, shared := range map[int]bool{0: true, 1000: false} {
		frame := append(Append(nil, Message{Kind: Filler, Signature: []byte{1}, Value: bytes.Repeat([]byte{1}, 100)}),
			bytesField(9, padding)...)
		got, _ := Decode(nil, frame)
		if clear(frame); got[0].Signature[0] != 1 || (got[0].Value[0] == 0) != shared {
			t.Errorf("with %d bytes of padding, clearing the frame leaves signature %x and value %.1x",
				padding, got[0].Signature, got[0].Value)
		}
	}
}

func TestOutboxPacksVotesAndSharesLargeValues(t *testing.T) {
	o := NewOutbox(0, 4)
	o.Add(Others, Message{Kind: Send, Value: make([]byte, smallValue+1)})
	o.Add(2, Message{Kind: Echo})
	for range MaxMessages {
		o.Add(Others, Message{Kind: Init})
	}
	var counts [4][]int
	var large []*byte
	o.Flush(func(to int, frame []byte) {
		messages, err := Decode(nil, frame)
		if err != nil {
			t.Fatal(err)
		}
		if counts[to] = append(counts[to], len(messages)); messages[0].Kind == Send {
			large = append(large, &frame[0])
		}
	})
	if want := [4][]int{1: {1, 255, 1}, 2: {1, 256, 1}, 3: {1, 255, 1}}; !reflect.DeepEqual(counts, want) {
		t.Errorf("messages in each peer's frames: %v, want %v", counts, want)
	}
	if len(slices.Compact(large)) != 1 {
		t.Error("the large value was copied for each peer")
	}
	o.Flush(func(int, []byte) { t.Error("a frame was sent twice") })
}

func FuzzDecode(f *testing.F) {
	f.Add(Append(Append(nil, full), Message{Kind: Query}))
	f.Fuzz(func(t *testing.T, frame []byte) {
		messages, err := Decode(nil, frame)
		if err != nil {
			return
		}
		var again []byte
		for _, m := range messages {
			again = Append(again, m)
		}
		got, err := Decode(nil, again)
		same := func(a, b Message) bool {
			return a.String() == b.String() && bytes.Equal(Append(nil, a), Append(nil, b))
		}
		if err != nil || !slices.EqualFunc(got, messages, same) || len(again) > len(frame) {
			t.Errorf("%v came back as %v, %v", messages, got, err)
		}
	})
}
