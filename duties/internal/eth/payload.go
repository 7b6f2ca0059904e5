package eth

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/capella"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"
)

// settled is what a block's parent leaves no choice about.
type settled struct {
	parent  phase0.Hash32
	randao  [32]byte
	payload *settledPayload // nil for a Gloas bid, which does not show it
}

type settledPayload struct {
	number, timestamp uint64
	baseFee           uint256.Int
	withdrawals       phase0.Root
}

// withdrawalsRoot is as in a blinded block. It is zero for more withdrawals than a block may have.
func (s *Spec) withdrawalsRoot(withdrawals []*capella.Withdrawal) phase0.Root {
	root, _ := s.ssz.HashTreeRoot(&struct {
		List []*capella.Withdrawal `dynssz-max:"MAX_WITHDRAWALS_PER_PAYLOAD" ssz-max:"16"`
	}{withdrawals})
	return root
}

// SettledAlike reports whether two blocks agree on all that their parent settles of a payload.
func (b *Block) SettledAlike(other *Block) bool {
	x, y := b.settled, other.settled
	return x.parent == y.parent && x.randao == y.randao &&
		(x.payload == nil || y.payload == nil || *x.payload == *y.payload)
}

// Blinded reports whether it is a Fulu block whose payload a builder has yet to reveal.
func (b *Block) Blinded() bool { return b.blinded != nil }

// Bid returns what the protocol makes a Gloas block's builder pay, if the block has one.
func (b *Block) Bid() (phase0.Gwei, bool) {
	if b.gloas == nil || b.Envelope != nil {
		return 0, false
	}
	return b.gloas.Body.SignedExecutionPayloadBid.Message.Value, true
}

// FromBuilder reports whether the payload is a builder's.
func (b *Block) FromBuilder() bool {
	_, isBid := b.Bid()
	return isBid || b.Blinded()
}

// Payload is what says how much an execution payload pays. The zero value is one that is not known.
type Payload struct {
	feeRecipient bellatrix.ExecutionAddress
	baseFee      *uint256.Int
	gasUsed      uint64
	transactions []bellatrix.Transaction
}

// FuluPayload returns a whole block's payload.
func FuluPayload(block *electra.BeaconBlock) Payload {
	p := block.Body.ExecutionPayload
	return Payload{p.FeeRecipient, p.BaseFeePerGas, p.GasUsed, p.Transactions}
}

// Payload is not known if it is a builder's.
func (b *Block) Payload() Payload {
	if b.full != nil {
		return FuluPayload(b.full)
	} else if b.Envelope == nil {
		return Payload{}
	}
	p := b.Envelope.Payload
	return Payload{p.FeeRecipient, p.BaseFeePerGas, p.GasUsed, p.Transactions}
}

// PaysAtMost bounds what a payload pays the addresses, without executing it. It counts the transfers
// to them, also through a contract that is given their address, as builders pay. If one is the fee
// recipient, it counts the tips as if all gas had gone to the transactions that tip the most. It cannot
// tell if a transaction is of a type that it does not know.
func (p Payload) PaysAtMost(payees []bellatrix.ExecutionAddress) (_ phase0.Gwei, known bool) {
	if p.baseFee == nil {
		return 0, false
	}
	var wei float64 // It cannot overflow, and is exact enough for a bound.
	all := make([]transaction, len(p.transactions))
	for i, encoded := range p.transactions {
		if all[i], known = decodeTransaction(encoded, p.baseFee.Float64()); !known {
			return 0, false
		}
		if slices.ContainsFunc(payees, func(payee bellatrix.ExecutionAddress) bool {
			return bytes.Equal(all[i].to, payee[:]) || bytes.Contains(all[i].data, payee[:])
		}) {
			wei += all[i].value
		}
	}
	if slices.Contains(payees, p.feeRecipient) {
		slices.SortFunc(all, func(a, b transaction) int { return cmp.Compare(b.tip, a.tip) })
		left := float64(p.gasUsed)
		for _, t := range all {
			gas := min(t.gas, left)
			wei, left = wei+gas*t.tip, left-gas
		}
	}
	return phase0.Gwei(min(math.Ceil(wei/1e9), math.MaxInt64)), true
}

// InGwei rounds down, and gives the largest amount for one that is larger still.
func InGwei(wei *uint256.Int) phase0.Gwei {
	gwei, overflow := new(uint256.Int).Div(wei, uint256.NewInt(1e9)).Uint64WithOverflow()
	if overflow {
		return math.MaxUint64
	}
	return phase0.Gwei(gwei)
}

type transaction struct {
	tip, gas, value float64
	to, data        []byte
}

// decodeTransaction reads the legacy form and types 1 to 4. Each is an RLP list that begins with
//
//	[chain,] nonce, [most tip,] most fee, gas, to, value, data
func decodeTransaction(encoded []byte, baseFee float64) (t transaction, ok bool) {
	var feeAt int
	switch {
	case len(encoded) == 0:
		return t, false
	case encoded[0] >= rlpList:
		feeAt = 1
	case encoded[0] == 1:
		feeAt, encoded = 2, encoded[1:]
	case encoded[0] >= 2 && encoded[0] <= 4:
		feeAt, encoded = 3, encoded[1:]
	default:
		return t, false
	}
	list, rest, ok := nextRLP(encoded)
	if !ok || len(rest) > 0 || encoded[0] < rlpList {
		return t, false
	}
	fields := make([][]byte, feeAt+5)
	for i := range fields {
		// All but the data are numbers or an address.
		if fields[i], list, ok = nextRLP(list); !ok || i < feeAt+4 && len(fields[i]) > 32 {
			return t, false
		}
	}
	number := func(i int) float64 { return new(uint256.Int).SetBytes(fields[i]).Float64() }
	t = transaction{
		tip: max(0, number(feeAt)-baseFee), gas: number(feeAt + 1),
		to: fields[feeAt+2], value: number(feeAt + 3), data: fields[feeAt+4],
	}
	if feeAt == 3 {
		t.tip = min(t.tip, number(feeAt-1))
	}
	return t, len(t.to) == 0 || len(t.to) == len(bellatrix.ExecutionAddress{})
}

// The first bytes of RLP's strings and lists, and the longest content whose length is in that byte.
const rlpString, rlpList, rlpShort = 0x80, 0xc0, 55

// nextRLP splits off the content of the first item.
func nextRLP(b []byte) (content, rest []byte, ok bool) {
	if len(b) == 0 {
		return nil, nil, false
	} else if b[0] < rlpString {
		return b[:1], b[1:], true
	}
	size, b := int(b[0]-rlpString)%(rlpList-rlpString), b[1:]
	if digits := size - rlpShort; digits > 0 {
		if digits > min(3, len(b)) {
			return nil, nil, false
		}
		size = 0
		for _, digit := range b[:digits] {
			size = size<<8 | int(digit)
		}
		b = b[digits:]
	}
	if size > len(b) {
		return nil, nil, false
	}
	return b[:size], b[size:], true
}
