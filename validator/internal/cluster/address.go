package cluster

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/sha3"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// Address is an account on the execution layer. The zero value means none.
type Address [20]byte

// ParseAddress reads an address, and checks its EIP-55 checksum if it is in mixed case.
func ParseAddress(text string) (Address, error) {
	var a Address
	text = strings.TrimSpace(text)
	if userfile.FixedHex(a[:], []byte(text)) != nil {
		// Enough to recognise it, and too little to give away a key pasted by mistake.
		return Address{}, fmt.Errorf("the address that begins %.10q is not 0x and 40 hexadecimal digits; "+
			"copy it again from your wallet", text)
	}
	digits := text[len(text)-2*len(a):]
	if digits != strings.ToLower(digits) && digits != strings.ToUpper(digits) && digits != a.String()[2:] {
		return Address{}, fmt.Errorf("%s fails its EIP-55 checksum, so it is probably mistyped; "+
			"copy it again from your wallet", text)
	}
	if a == (Address{}) {
		return Address{}, errors.New("what is paid to the zero address is lost; give an address that you control")
	}
	return a, nil
}

// String returns the address with its EIP-55 checksum.
func (a Address) String() string {
	digits := hex.AppendEncode(nil, a[:])
	keccak := sha3.NewLegacyKeccak256()
	keccak.Write(digits)
	for i, nibble := range hex.AppendEncode(nil, keccak.Sum(nil)[:len(a)]) {
		if digits[i] >= 'a' && nibble >= '8' {
			digits[i] -= 'a' - 'A'
		}
	}
	return "0x" + string(digits)
}

// MarshalText implements encoding.TextMarshaler.
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText is ParseAddress.
func (a *Address) UnmarshalText(text []byte) (err error) {
	*a, err = ParseAddress(string(text))
	return err
}
