package libp2phost

import (
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
)

// On a stream, the side that opened it writes frames: the message's length (4 bytes, big-endian), the
// slot (8), the kind (1) and the message. The other side answers each with one byte. An empty message is
// a ping.
const (
	headerSize = 13
	receipt    = 1
)

type frame struct {
	name    oneshot.Name
	message []byte
	expires time.Time
}

func (f frame) header() []byte {
	header := binary.BigEndian.AppendUint32(make([]byte, 0, headerSize), uint32(len(f.message)))
	return append(binary.BigEndian.AppendUint64(header, f.name.Slot), f.name.Kind)
}

func readFrame(r io.Reader) (oneshot.Name, []byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return oneshot.Name{}, nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > oneshot.MaxMessage {
		return oneshot.Name{}, nil, fmt.Errorf("a message of %d bytes is past the limit", size)
	}
	message := make([]byte, size)
	_, err := io.ReadFull(r, message)
	return oneshot.Name{Slot: binary.BigEndian.Uint64(header[4:]), Kind: header[12]}, message, err
}
