package charon

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// A lock's hashes are SSZ roots, but not those of any SSZ type: in places an empty value takes no leaf,
// and a list's limit is its length. So the trees are built by hand, from runs of 32-byte leaves.

const (
	leafSize      = sha256.Size
	signatureSize = 65 // on secp256k1

	maxOperators  = 256
	maxValidators = 65536
)

// tree returns the root of a tree with room for at least so many leaves.
func tree(leaves []byte, room int) []byte {
	room = max(room, (len(leaves)+leafSize-1)/leafSize, 1)
	level, empty := padded(leaves), [leafSize]byte{}
	for width := 1; width < room; width *= 2 {
		var above []byte
		for pair := range slices.Chunk(level, 2*leafSize) {
			sum := sha256.Sum256(slices.Concat(pair, empty[:2*leafSize-len(pair)]))
			above = append(above, sum[:]...)
		}
		level, empty = above, sha256.Sum256(slices.Concat(empty[:], empty[:]))
	}
	if len(level) == 0 {
		return empty[:]
	}
	return level
}

func padded(b []byte) []byte { return slices.Concat(b, make([]byte, -len(b)&(leafSize-1))) }

func container(fields ...[]byte) []byte { return tree(slices.Concat(fields...), 0) }

func number[N int | userfile.Uint](n N) []byte {
	return padded(binary.LittleEndian.AppendUint64(nil, uint64(n)))
}

// vector takes no leaf if it is empty.
func vector[B ~[]byte | string](b B) []byte {
	if len(b) == 0 {
		return nil
	}
	return tree([]byte(b), 0)
}

// sized is a vector that is filled up with zeros in front.
func sized(b []byte, size int) []byte { return vector(append(make([]byte, max(size-len(b), 0)), b...)) }

func text(s string, limit int) []byte {
	return container(tree([]byte(s), (limit+leafSize-1)/leafSize), number(len(s)))
}

func list[T any](items []T, limit int, root func(T) []byte) []byte {
	var leaves []byte
	for _, item := range items {
		leaves = append(leaves, root(item)...)
	}
	return container(tree(leaves, limit), number(len(items)))
}

func when(present bool, fields ...[]byte) []byte {
	if !present {
		return nil
	}
	return slices.Concat(fields...)
}

// unhex leaves text that is not hexadecimal as it is, so that no hash matches.
func unhex(s string) []byte {
	var b userfile.Hex
	if b.UnmarshalText([]byte(s)) != nil {
		return []byte(s)
	}
	return b
}

func spelt(b []byte) []byte { return vector(fmt.Sprintf("%#x", b)) }

// root returns the definition hash if whole, and otherwise the config hash, which leaves out what the
// operators add when they accept the definition.
func (d *definition) root(version int, whole bool) []byte {
	if version <= 2 {
		return d.textRoot(version, whole)
	}
	fixed := func(b []byte, size int) []byte {
		if version <= 4 {
			return vector(b)
		}
		return sized(b, size)
	}
	address := func(s string) []byte { return fixed(unhex(s), 20) }
	signature := func(b []byte) []byte {
		if version <= 10 {
			return fixed(b, signatureSize)
		}
		return list(slices.Collect(slices.Chunk(b, signatureSize)), 32, vector) // a multisig's
	}
	pair := func(a addresses) []byte { return slices.Concat(address(a.FeeRecipient), address(a.Withdrawal)) }
	var amounts []byte
	for _, amount := range d.Amounts {
		amounts = binary.LittleEndian.AppendUint64(amounts, uint64(amount))
	}
	compounding := 0
	if d.Compounding {
		compounding = 1
	}
	return container(
		text(d.UUID, 64), text(d.Name, 256), text(d.Version, 16), text(d.Timestamp, 32),
		number(d.Count), number(d.Threshold),
		when(version <= 4, pair(d.addresses)),
		text(d.Algorithm, 32), fixed(d.ForkVersion, 4),
		list(d.Operators, maxOperators, func(o operator) []byte {
			return container(address(o.Address),
				when(whole, text(o.ENR, 1024), signature(o.ConfigSignature), signature(o.ENRSignature)))
		}),
		when(version >= 4, container(address(d.Creator.Address), when(whole, signature(d.Creator.ConfigSignature)))),
		when(version >= 5, list(d.Addresses, maxValidators, func(a addresses) []byte { return container(pair(a)) })),
		when(version >= 8, container(tree(amounts, 256*8/leafSize), number(len(d.Amounts)))),
		when(version >= 9, text(d.Consensus, 256)),
		when(version >= 10, number(d.GasLimit), number(compounding)),
		when(whole, vector(d.ConfigHash)),
	)
}

// textRoot is root for the versions that hash values as they are spelt.
func (d *definition) textRoot(version int, whole bool) []byte {
	return container(
		vector(d.UUID), vector(d.Name), vector(d.Version), number(d.Count), number(d.Threshold),
		vector(d.FeeRecipient), vector(d.Withdrawal), vector(d.Algorithm), spelt(d.ForkVersion),
		list(d.Operators, len(d.Operators), func(o operator) []byte {
			if !whole {
				return vector(o.Address)
			}
			nonce := when(version <= 1, number(0))
			return container(vector(o.Address), vector(o.ENR), nonce, vector(o.ConfigSignature), vector(o.ENRSignature))
		}),
		when(version >= 1 || !whole, vector(d.Timestamp)),
	)
}

// root returns the lock hash.
func (l *lockFile) root(version int) []byte {
	if version <= 2 {
		root := func(v validator) []byte { return container(spelt(v.Key), list(v.Shares, len(v.Shares), vector)) }
		return container(l.Definition.root(version, true), list(l.Validators, len(l.Validators), root))
	}
	key := func(b blob) []byte { return sized(b, 48) }
	return container(l.Definition.root(version, true), list(l.Validators, maxValidators, func(v validator) []byte {
		return container(
			key(v.Key), list(v.Shares, maxOperators, key),
			when(version == 6, v.Deposit.fields()),
			when(version == 7, container(v.Deposit.fields())),
			when(version >= 8, list(v.Deposits, 256, func(d deposit) []byte { return container(d.fields()) })),
			when(version >= 7, container(v.Registration.messageRoot(), sized(v.Registration.Signature, 96))),
		)
	}))
}

func (d deposit) fields() []byte {
	return slices.Concat(sized(d.Key, 48), sized(d.Credentials, 32), number(d.Amount), sized(d.Signature, 96))
}

func (r registration) messageRoot() []byte {
	m := r.Message
	return container(vector(m.FeeRecipient), number(m.GasLimit), number(m.Timestamp), sized(m.Key, 48))
}

// signingRoot is that of the builder specifications, whose domain knows only the genesis fork.
func (r registration) signingRoot(forkVersion []byte) []byte {
	fork := container(vector(forkVersion), number(0))
	return container(r.messageRoot(), slices.Concat([]byte{0, 0, 0, 1}, fork[:28]))
}
