package cluster

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/alea-dv/dvnode/p2p"
)

const (
	maxAddresses    = 8
	maxRecordLength = 8 << 10
	recordPrefix    = "dvnode1:"
	recordLabel     = "dvnode/operator-record/1\n"
	signatureSize   = 64
)

var namePattern = regexp.MustCompile(`^[\pL\pN]([\pL\pM\pN ._-]{0,38}[\pL\pM\pN.])?$`)

// Operator is one member of a cluster.
type Operator struct {
	Name     string             `json:"name"`
	Identity p2p.PublicIdentity `json:"identity"`
	// Addresses is empty for an operator that only dials out, or uses a relay.
	Addresses []p2p.Address `json:"addresses"`
}

// TidyName makes names that look the same equal.
func TidyName(name string) string { return norm.NFC.String(strings.Join(strings.Fields(name), " ")) }

func (o Operator) validate() error {
	switch {
	case !namePattern.MatchString(o.Name):
		return fmt.Errorf("%.50q cannot be an operator's name; "+
			"use up to 40 letters and digits, with spaces, dots or dashes between them", o.Name)
	case o.Identity == p2p.PublicIdentity{}:
		return fmt.Errorf("operator %s has no identity", o.Name)
	case len(o.Addresses) > maxAddresses:
		return fmt.Errorf("operator %s has %d addresses; give at most %d", o.Name, len(o.Addresses), maxAddresses)
	case slices.Contains(o.Addresses, p2p.Address{}):
		return fmt.Errorf("operator %s has an empty address", o.Name)
	}
	return nil
}

// Record returns the one line that introduces an operator to the others. It is
// signed, so that a mistake in copying it shows, and is safe in a shell.
func Record(identity *p2p.Identity, name string, addresses []p2p.Address) (string, error) {
	if err := (Operator{name, identity.Public(), addresses}).validate(); err != nil {
		return "", err
	}
	lines := []string{name}
	for _, address := range addresses {
		lines = append(lines, address.String())
	}
	body := append(identity.Public().Bytes(), strings.Join(lines, "\n")...)
	signature := identity.Sign(append([]byte(recordLabel), body...))
	return recordPrefix + base64.RawURLEncoding.EncodeToString(append(signature, body...)), nil
}

// SplitRecords cuts a text before each record but the first.
func SplitRecords(text string) []string {
	before, rest, found := strings.Cut(text, recordPrefix)
	if !found {
		return []string{text}
	}
	var records []string
	for encoded := range strings.SplitSeq(rest, recordPrefix) {
		records, before = append(records, before+recordPrefix+encoded), ""
	}
	return records
}

// ParseRecord reads what Record returns, even if it was wrapped or quoted on its way.
func ParseRecord(record string) (Operator, error) {
	encoded, ok := strings.CutPrefix(strings.Trim(strings.Join(strings.Fields(record), ""), ",\"'`\uFEFF"),
		recordPrefix)
	if !ok || len(record) > maxRecordLength {
		return Operator{}, fmt.Errorf("it is not an operator's record; "+
			"use the line that 'dvnode identity' prints, which begins %q", recordPrefix)
	}
	damaged := errors.New("the record is cut short or changed; ask its operator to send it again")
	var o Operator
	identityEnd := signatureSize + len(o.Identity.Bytes())
	raw, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || len(raw) < identityEnd || o.Identity.UnmarshalBinary(raw[signatureSize:identityEnd]) != nil ||
		!o.Identity.Verify(append([]byte(recordLabel), raw[signatureSize:]...), raw[:signatureSize]) {
		return Operator{}, damaged
	}
	lines := strings.Split(string(raw[identityEnd:]), "\n")
	o.Name, o.Addresses = lines[0], make([]p2p.Address, len(lines)-1)
	for i, line := range lines[1:] {
		if o.Addresses[i], err = p2p.ParseAddress(line); err != nil {
			return Operator{}, err
		}
	}
	return o, o.validate()
}
