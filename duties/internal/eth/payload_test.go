package eth

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"
)

const gwei = 1_000_000_000

func rlp(first byte, content []byte) []byte {
	if len(content) == 1 && content[0] < rlpString && first == rlpString {
		return content
	} else if len(content) <= rlpShort {
		return append([]byte{first + byte(len(content))}, content...)
	}
	size := uint256.NewInt(uint64(len(content))).Bytes()
	return slices.Concat([]byte{first + rlpShort + byte(len(size))}, size, content)
}

// sample encodes a transaction of a type. Its amounts are in gwei.
func sample(kind byte, tip, fee, gas uint64, to []byte, value uint64, data []byte) bellatrix.Transaction {
	number := func(n uint64) []byte { return rlp(rlpString, uint256.NewInt(n).Bytes()) }
	start := [][]byte{number(9), slices.Concat(number(1), number(9)),
		slices.Concat(number(1), number(9), number(tip*gwei))}
	list := rlp(rlpList, slices.Concat(start[min(kind, 2)], number(fee*gwei), number(gas), rlp(rlpString, to),
		number(value*gwei), rlp(rlpString, data), number(27), number(1), number(1)))
	if kind == 0 {
		return list
	}
	return append([]byte{kind}, list...)
}

func TestPaysAtMost(t *testing.T) {
	us, them := bellatrix.ExecutionAddress{1, 2, 3}, bellatrix.ExecutionAddress{4, 5, 6}
	long := bytes.Repeat([]byte{7}, 70_000)
	const unknown = math.MaxUint64
	type list = []bellatrix.Transaction
	for name, c := range map[string]struct {
		feeRecipient bellatrix.ExecutionAddress
		transactions list
		want         phase0.Gwei
	}{
		"nothing":                    {us, nil, 0},
		"a price above the base fee": {us, list{sample(0, 0, 12, 100, them[:], 5, nil)}, 200},
		"with an access list":        {us, list{sample(1, 0, 13, 100, nil, 5, long)}, 300},
		"a tip":                      {us, list{sample(2, 4, 50, 100, them[:], 5, nil)}, 400},
		"a tip that the fee caps":    {us, list{sample(3, 40, 15, 100, them[:], 5, nil)}, 500},
		"only the gas that was used": {us, list{sample(4, 1, 50, 900, nil, 0, nil),
			sample(2, 3, 50, 600, nil, 0, nil)}, 2200},
		"a builder keeps the tips":    {them, list{sample(2, 4, 50, 100, them[:], 5, nil)}, 0},
		"and pays by a transfer":      {them, list{sample(2, 4, 50, 100, us[:], 77, nil)}, 77},
		"or through a contract":       {them, list{sample(2, 4, 50, 100, them[:], 88, slices.Concat(long, us[:]))}, 88},
		"a type that is not known":    {us, list{sample(5, 4, 50, 100, us[:], 5, nil)}, unknown},
		"a transaction that is short": {us, list{sample(2, 4, 50, 100, us[:], 5, nil)[:30]}, unknown},
	} {
		payload := Payload{c.feeRecipient, uint256.NewInt(10 * gwei), 1000, c.transactions}
		got, known := payload.PaysAtMost([]bellatrix.ExecutionAddress{us})
		if known && got != c.want || known == (c.want == unknown) {
			t.Errorf("%s: %d gwei, known %t", name, got, known)
		}
	}
	if InGwei(uint256.NewInt(3*gwei-1)) != 2 || InGwei(new(uint256.Int).SetAllOne()) != math.MaxUint64 {
		t.Error("wei are turned into gwei wrongly")
	}
}

func FuzzDecodeTransaction(f *testing.F) {
	for kind := range byte(5) {
		f.Add([]byte(sample(kind, 1, 2, 3, make([]byte, 20), 4, make([]byte, 300))))
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if got, ok := decodeTransaction(encoded, 7); ok && (got.tip < 0 || !bytes.Contains(encoded, got.data)) {
			t.Errorf("%+v", got)
		}
	})
}
