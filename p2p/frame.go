package p2p

import (
	"bufio"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"io"
	"math"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
	blst "github.com/supranational/blst/bindings/go"
)

type frame struct {
	*wire.Frame
	payloads [][]byte
}

// pairSecret returns what only this operator and the other can compute.
func (id *Identity) pairSecret(other PublicIdentity) ([]byte, error) {
	public, err := ecdh.X25519().NewPublicKey(other.exchange[:])
	if err != nil {
		return nil, err
	}
	return id.exchange.ECDH(public)
}

// A binding names one direction of one stream. A tag made for it is good nowhere else.
type binding struct {
	cluster  [32]byte
	from, to int
	session  uint64
	lane     lane
}

// A tagger hashes frames. Under BLS, frames with messages are signed. Those without
// only keep the link going, and would cost a pairing each, so they always have a MAC.
type tagger struct {
	auth        Auth
	context     []byte
	mac, digest hash.Hash
}

func newTagger(auth Auth, secret []byte, b binding) (tagger, error) {
	context := append([]byte(linkProtocol), b.cluster[:]...)
	for _, field := range []uint64{uint64(b.from), uint64(b.to), b.session, uint64(b.lane)} {
		context = binary.BigEndian.AppendUint64(context, field)
	}
	key, err := hkdf.Key(sha256.New, secret, nil, string(context), sha256.Size)
	return tagger{auth, context, hmac.New(sha256.New, key), sha256.New()}, err
}

// begin returns the hash for a frame, and whether its sum is to be signed or is the tag itself.
func (t *tagger) begin(header *wire.Frame) (sum hash.Hash, signed bool) {
	if t.auth == BLS && len(header.Sizes) > 0 {
		t.digest.Reset()
		t.digest.Write(t.context)
		return t.digest, true
	}
	t.mac.Reset()
	return t.mac, false
}

type frameWriter struct {
	tagger
	stream io.Writer
	key    *blst.SecretKey
	buffer []byte
}

// write sends a frame in one piece, unless that would mean copying a large message.
func (w *frameWriter) write(f frame) error {
	f.Sizes = make([]uint32, len(f.payloads))
	for i, payload := range f.payloads {
		f.Sizes[i] = uint32(len(payload))
	}
	out, err := wire.Append(w.buffer[:0], f.Frame)
	if err != nil {
		return err
	}
	sum, signed := w.begin(f.Frame)
	sum.Write(out)
	for _, payload := range f.payloads {
		sum.Write(payload)
		if len(payload) <= maxBatchBytes {
			out = append(out, payload...)
			continue
		}
		for _, piece := range [][]byte{out, payload} {
			if _, err := w.stream.Write(piece); err != nil {
				return err
			}
		}
		out = out[:0]
	}
	if signed {
		out = append(out, signFrame(w.key, sum.Sum(nil))...)
	} else {
		out = sum.Sum(out)
	}
	w.buffer = out
	_, err = w.stream.Write(out)
	return err
}

type frameReader struct {
	tagger
	stream   *bufio.Reader
	lane     lane
	key      *blst.P2Affine
	verifier *verifier
	spend    func(cost int) error // called before the work is done
	header   []byte               // as it was encoded
}

// maxAggregate is how many of one stream's frames are verified together.
const maxAggregate = 16

// read returns the next frame, authenticated. When there are signatures to verify,
// it takes along the frames that have already begun to arrive.
func (r *frameReader) read(frames []frame) ([]frame, error) {
	var signatures claim
	for {
		f, err := r.readOne(&signatures)
		if err != nil {
			return nil, err
		}
		frames = append(frames, f)
		if signatures.key == nil {
			return frames, nil
		}
		if r.lane == bulk || f.Closing || r.stream.Buffered() == 0 || len(frames) == maxAggregate {
			break
		}
	}
	if err := r.spend(pairingCost); err != nil {
		return nil, err
	}
	if !r.verifier.verify(&signatures) {
		return nil, errBadTag
	}
	return frames, nil
}

// Read lets wire.Read take a header, and keeps its bytes for the tag.
func (r *frameReader) Read(p []byte) (int, error) {
	n, err := r.stream.Read(p)
	r.header = append(r.header, p[:n]...)
	return n, err
}

// readOne checks a MAC, or adds a signature to those that are yet to be verified.
func (r *frameReader) readOne(signatures *claim) (frame, error) {
	f := frame{Frame: new(wire.Frame)}
	r.header = r.header[:0]
	if err := wire.Read(r, f.Frame); err != nil {
		return f, err
	}
	var total uint64
	for _, size := range f.Sizes {
		total += uint64(size)
	}
	if total > uint64(r.lane.maxFrameBytes()) || len(f.Sizes) > maxBatchMessages {
		return f, wire.ErrTooLarge
	}
	if len(f.Sizes) > 0 && (f.First == 0 || f.First > math.MaxInt64) {
		return f, wire.ErrMalformed
	}
	sum, signed := r.begin(f.Frame)
	cost := frameCost + len(r.header) + len(f.Sizes)*messageCost + int(total)
	if signed {
		cost += signatureCost
	}
	if err := r.spend(cost); err != nil {
		return f, err
	}
	sum.Write(r.header)
	f.payloads = make([][]byte, len(f.Sizes))
	for i, size := range f.Sizes {
		f.payloads[i] = make([]byte, size)
		if _, err := io.ReadFull(r.stream, f.payloads[i]); err != nil {
			return f, err
		}
		sum.Write(f.payloads[i])
	}
	tag := make([]byte, sha256.Size, blst.BLST_P1_COMPRESS_BYTES)
	if signed {
		tag = tag[:cap(tag)]
	}
	if _, err := io.ReadFull(r.stream, tag); err != nil {
		return f, err
	}
	computed := sum.Sum(r.header[:0])
	if signed && signatures.add(r.key, computed, tag) || !signed && hmac.Equal(computed, tag) {
		return f, nil
	}
	return f, errBadTag
}
