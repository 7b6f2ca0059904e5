package keystore

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/crypto/scrypt"
	"golang.org/x/text/unicode/norm"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// KDF is a function that turns a password into a key.
type KDF string

// The two functions of EIP-2335. A [Writer] uses each at the cost that the EIP's examples have.
const (
	Scrypt KDF = "scrypt" // about a second and 256 MiB; for passwords that people choose
	PBKDF2 KDF = "pbkdf2" // about 50 ms and no memory; for random passwords
)

const (
	standardCost = 1 << 18 // scrypt's n and PBKDF2's c
	standardR    = 8
	pbkdf2PRF    = "hmac-sha256"

	maxScryptMemory = 1 << 30                      // 4 times the standard
	maxScryptWork   = 8 * standardCost * standardR // n·r·p
	maxScryptRP     = 1 << 10                      // r and p each take memory whatever n is
	maxPBKDF2Cost   = 64 * standardCost
)

type kdfParams[B ~[]byte] struct {
	KeyLength userfile.Uint `json:"dklen"`
	N         userfile.Uint `json:"n,omitempty"`
	R         userfile.Uint `json:"r,omitempty"`
	P         userfile.Uint `json:"p,omitempty"`
	C         userfile.Uint `json:"c,omitempty"`
	PRF       string        `json:"prf,omitempty"`
	Salt      B             `json:"salt"`
}

// kdf is a function with parameters that are within limits. It is comparable.
type kdf struct {
	function   KDF
	cost, r, p int
	salt       string
}

func newKDF[B ~[]byte](function string, params kdfParams[B]) (kdf, error) {
	// Only the first 32 bytes are used, and neither function's first bytes depend on the length.
	if params.KeyLength < 32 {
		return kdf{}, fmt.Errorf("its dklen is %d, and must be at least 32", params.KeyLength)
	}
	const wayOut = "encrypt the key again with standard parameters"
	switch KDF(function) {
	case Scrypt:
		n, r, p := params.N, params.R, params.P
		if n < 2 || n&(n-1) != 0 || r == 0 || p == 0 {
			return kdf{}, fmt.Errorf("its scrypt parameters n=%d, r=%d, p=%d are not valid", n, r, p)
		}
		if n > maxScryptWork || r > maxScryptRP || p > maxScryptRP || n*r*p > maxScryptWork ||
			128*n*r > maxScryptMemory {
			return kdf{}, fmt.Errorf("it asks for scrypt with n=%d, r=%d, p=%d, past the limit of 1 GiB and 8 "+
				"times the standard work, so %s",
				n, r, p, wayOut)
		}
		return kdf{Scrypt, int(n), int(r), int(p), string(params.Salt)}, nil
	case PBKDF2:
		if normalName(params.PRF) != pbkdf2PRF {
			return kdf{}, fmt.Errorf("its PBKDF2 function is %.40q, and only %s is supported", params.PRF, pbkdf2PRF)
		}
		if params.C == 0 || params.C > maxPBKDF2Cost {
			return kdf{}, fmt.Errorf("it asks for %d rounds of PBKDF2, outside the limit of 1 to %d, so %s",
				params.C, maxPBKDF2Cost, wayOut)
		}
		return kdf{function: PBKDF2, cost: int(params.C), salt: string(params.Salt)}, nil
	}
	return kdf{}, fmt.Errorf("its key derivation function is %.40q, and only scrypt and pbkdf2 are supported", function)
}

// memory returns the bytes that derive needs.
func (k kdf) memory() int64 { return 128 * int64(k.cost) * int64(k.r) }

func (k kdf) derive(password string) (*derivedKey, error) {
	var key []byte
	var err error
	if k.function == Scrypt {
		key, err = scrypt.Key([]byte(password), []byte(k.salt), k.cost, k.r, k.p, len(derivedKey{}))
	} else {
		key, err = pbkdf2.Key(sha256.New, password, []byte(k.salt), k.cost, len(derivedKey{}))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot derive a key from the password: %w", err)
	}
	return (*derivedKey)(key), nil
}

// normalPassword applies EIP-2335's rules, by which a line ending is no part of a password and a space is.
func normalPassword(password string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return -1
		}
		return r
	}, norm.NFKD.String(password))
}
