// Package ssv reads the files of validators that run on the SSV network.
package ssv

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/sha3"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const (
	maxFileSize = 256 << 20 // 15,000 validators with 13 operators

	signatureSize = len(tbls.Signature{})
	keySize       = len(tbls.PublicKey{})
	encryptedSize = 256 // the contract allows only RSA keys of 2048 bits
)

// keysharesFile is a list of items or, as older tools wrote it, one item.
type keysharesFile struct {
	Shares []item `json:"shares"`
	item
}

// item is one validator.
type item struct {
	Data struct {
		Owner     userfile.Hex   `json:"ownerAddress"`
		Nonce     userfile.Uint  `json:"ownerNonce"`
		Key       tbls.PublicKey `json:"publicKey"`
		Operators []operator     `json:"operators"`
	} `json:"data"`
	Payload struct {
		Key tbls.PublicKey  `json:"publicKey"`
		IDs []userfile.Uint `json:"operatorIds"`
		// The validator's signature on its owner and nonce, then the public shares, then the encrypted shares.
		Shares userfile.Hex `json:"sharesData"`
	} `json:"payload"`
}

type operator struct {
	ID  userfile.Uint `json:"id"`
	Key string        `json:"operatorKey"`
}

// ReadKeyshares reads and verifies keyshares files, whose validators must all have the same operators.
func ReadKeyshares(paths ...string) (*cluster.Origin, error) {
	origin := &cluster.Origin{Software: cluster.SSV}
	for _, path := range paths {
		text, err := userfile.Read(path, maxFileSize)
		if err != nil {
			return nil, err
		}
		if err := add(origin, text); err != nil {
			return nil, fmt.Errorf("cannot use %s: %w", path, err)
		}
	}
	return origin, nil
}

func add(origin *cluster.Origin, text []byte) error {
	damaged := func(err error) error { return fmt.Errorf("%w; use the file as SSV's tools wrote it", err) }
	var file keysharesFile
	if err := userfile.Unmarshal(text, &file); err != nil {
		return damaged(err)
	}
	if len(file.Payload.Shares) > 0 {
		file.Shares = append(file.Shares, file.item)
	}
	if len(file.Shares) == 0 {
		return errors.New("it holds no sharesData; name the keyshares file with which the validators were registered")
	}
	for i, item := range file.Shares {
		validator, holders, err := item.parse()
		if err != nil {
			return damaged(fmt.Errorf("in its validator %d of %d, %w", i+1, len(file.Shares), err))
		}
		switch {
		case origin.Holders == nil:
			origin.Holders, origin.Threshold = holders, userfile.Uint(len(holders)-(len(holders)-1)/3)
		case !slices.EqualFunc(origin.Holders, holders, sameOperator):
			return fmt.Errorf("validator %s has other operators, or operator keys, than those before it; "+
				"move each set of operators as a cluster of its own", validator.PublicKey)
		default:
			for h, holder := range holders {
				origin.Holders[h].Encrypted = append(origin.Holders[h].Encrypted, holder.Encrypted...)
			}
		}
		origin.Validators = append(origin.Validators, validator)
	}
	if err := origin.Verify(); err != nil {
		return damaged(err)
	}
	return nil
}

func sameOperator(a, b cluster.Holder) bool { return a.X == b.X && bytes.Equal(a.RSAKey, b.RSAKey) }

func (it *item) parse() (validator cluster.Validator, holders []cluster.Holder, err error) {
	operators, data := it.Data.Operators, it.Payload.Shares
	slices.SortFunc(operators, func(a, b operator) int { return cmp.Compare(a.ID, b.ID) })
	switch {
	case !slices.EqualFunc(operators, it.Payload.IDs, func(o operator, id userfile.Uint) bool { return o.ID == id }):
		return validator, nil, errors.New("the operatorIds are not those of the operators, in rising order")
	case len(operators) == 0 || len(data) != signatureSize+len(operators)*(keySize+encryptedSize):
		return validator, nil, fmt.Errorf("the sharesData has the wrong length for %d operators", len(operators))
	case it.Data.Key != it.Payload.Key:
		return validator, nil, errors.New("the two publicKey fields differ")
	case len(it.Data.Owner) != len(cluster.Address{}) || !it.Payload.Key.Verify(it.statement(), tbls.Signature(data)):
		return validator, nil, errors.New("the key did not sign the ownerAddress and ownerNonce")
	}
	validator.PublicKey = it.Payload.Key
	public, encrypted := data[signatureSize:], data[signatureSize+len(operators)*keySize:]
	for i, operator := range operators {
		key := unwrap([]byte(operator.Key))
		if _, err := parsePublicKey(key); err != nil {
			return validator, nil, fmt.Errorf("the operatorKey of operator %d is not an RSA key of 2048 bits",
				operator.ID)
		}
		validator.Shares = append(validator.Shares, tbls.PublicKey(public[i*keySize:]))
		share := encrypted[i*encryptedSize:][:encryptedSize]
		holders = append(holders, cluster.Holder{X: operator.ID, RSAKey: key, Encrypted: []userfile.Hex{share}})
	}
	return validator, holders, nil
}

// statement is what a validator signs so that only its owner can register it.
func (it *item) statement() []byte {
	hash := sha3.NewLegacyKeccak256()
	fmt.Fprintf(hash, "%s:%d", cluster.Address(it.Data.Owner), it.Data.Nonce)
	return hash.Sum(nil)
}

// unwrap returns the DER of a key that may be in PEM, and that in base64 once more.
func unwrap(key []byte) []byte {
	if decoded, err := base64.StdEncoding.DecodeString(string(bytes.Join(bytes.Fields(key), nil))); err == nil {
		key = decoded
	}
	if block, _ := pem.Decode(bytes.TrimSpace(key)); block != nil {
		return block.Bytes
	}
	return key
}
