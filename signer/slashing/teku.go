package slashing

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// tekuField is a line of the YAML in which Teku keeps one validator's watermarks. The file is too
// plain to need a YAML parser.
var tekuField = regexp.MustCompile(`(?m)(?:^|\r)[ \t]*(genesisValidatorsRoot|lastSigned\w+)[ \t]*:([^#\n]*)`)

// parseTekuRecord reads a file of Teku's slashprotection folder, which is named after its validator.
func parseTekuRecord(path string, raw []byte) (History, error) {
	const wayOut = "export the history with 'teku slashing-protection export'"
	var key tbls.PublicKey
	if name, _, _ := strings.Cut(filepath.Base(path), "."); key.UnmarshalText([]byte(name)) != nil {
		return History{}, errors.New("it is one of Teku's own records, but is not named after its validator's " +
			"public key; give it its name back, or " + wayOut)
	}
	text, err := userfile.Decode(raw)
	if err != nil {
		return History{}, err
	}
	fields := map[string]string{}
	for _, field := range tekuField.FindAllStringSubmatch(string(text), -1) {
		if _, twice := fields[field[1]]; twice {
			return History{}, fmt.Errorf("it is one of Teku's own records, but has %s twice; %s", field[1], wayOut)
		}
		fields[field[1]] = strings.Trim(field[2], " \t\u00a0\"'")
	}
	// Teku writes null for what was never signed, and reads the largest number as the same.
	number := func(name string) (n uint64, signed bool) {
		n, parseErr := strconv.ParseUint(fields[name], 10, 64)
		if parseErr != nil && fields[name] != "null" {
			err = fmt.Errorf("it is one of Teku's own records, but has no number for %s; %s", name, wayOut)
		}
		if parseErr != nil || n == math.MaxUint64 {
			return 0, false
		}
		return n, true
	}
	slot, _ := number("lastSignedBlockSlot") // Zero if it never proposed.
	source, hasSource := number("lastSignedAttestationSourceEpoch")
	target, hasTarget := number("lastSignedAttestationTargetEpoch")
	if err != nil {
		return History{}, err
	}
	var history History
	history.raise(key, Watermarks{
		Proposed: slot > 0, Slot: phase0.Slot(slot),
		Attested: hasSource || hasTarget, Source: phase0.Epoch(source), Target: phase0.Epoch(target),
	})
	root, hasRoot := fields["genesisValidatorsRoot"]
	if !hasRoot || root == "null" {
		return history, ErrNoChain
	}
	if err := userfile.FixedHex(history.GenesisValidatorsRoot[:], []byte(root)); err != nil {
		return History{}, fmt.Errorf("it is one of Teku's own records, but in its root %w; %s", err, wayOut)
	}
	return history, nil
}
