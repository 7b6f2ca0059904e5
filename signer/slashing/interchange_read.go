package slashing

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	// maxInterchangeValidators bounds the memory, since only watermarks are kept of the rest of a file.
	maxInterchangeValidators = 2_000_000
	exportAgain              = "so export it again in the format of EIP-3076"
)

// ErrNoChain is returned with a history that is whole but for its genesis validators root, which
// Teku may leave out. A caller who knows the chain may fill it in.
var ErrNoChain = errors.New("it has no genesis validators root")

// ReadInterchange reads an EIP-3076 file, or one of Teku's own records. Its errors name the file.
func ReadInterchange(path string) (History, error) {
	file, err := userfile.Open(path, MaxInterchangeSize)
	if err != nil {
		return History{}, err
	}
	defer file.Close()
	history, err := readHistory(path, userfile.Text(file))
	if err != nil {
		err = fmt.Errorf("cannot use %s as slashing history: %w", path, err)
	}
	return history, err
}

// ParseInterchange reads EIP-3076 JSON in any encoding that editors save. A validator may be listed
// more than once, and a history that is already slashable is accepted.
func ParseInterchange(data []byte) (History, error) {
	return readInterchange(userfile.Text(bytes.NewReader(data)))
}

// readHistory tells by its start which kind of file it has.
func readHistory(path string, text *bufio.Reader) (History, error) {
	const ownDatabase = "it is %s own database; stop the client and export the history with '%s'"
	start, _ := text.Peek(text.Size())
	switch {
	case bytes.HasPrefix(start, []byte("SQLite format 3\x00")):
		return History{}, fmt.Errorf(ownDatabase+" or '%s'", "Lighthouse's or Nimbus's",
			"lighthouse account validator slashing-protection export FILE", "nimbus_beacon_node slashingdb export FILE")
	case len(start) > 20 && string(start[16:20]) == "\xed\xda\x0c\xed": // bbolt
		return History{}, fmt.Errorf(ownDatabase+" or '%s'", "Prysm's or dvnode's",
			"validator slashing-protection-history export", "dvnode slashing export")
	case tekuField.Match(start) && len(start) < text.Size():
		return parseTekuRecord(path, start)
	}
	return readInterchange(text)
}

func readInterchange(text *bufio.Reader) (History, error) {
	var meta metadata
	history, hasData := History{Validators: map[tbls.PublicKey]Watermarks{}}, false
	stream, entries := userfile.NewStream(text), 0
	err := stream.Object("it", func(name string) error {
		switch strings.ToLower(name) {
		case "metadata":
			return userfile.Next(stream, &meta)
		case "data":
			isList, err := stream.List("its data", func() error {
				entries++
				return history.readEntry(stream, entries)
			})
			hasData = hasData || isList
			return err
		}
		return stream.Skip()
	})
	if err == nil {
		err = stream.End()
	}
	switch {
	case err != nil:
		return History{}, err
	case meta.Version == nil:
		return History{}, errors.New("it has no metadata.interchange_format_version, " + exportAgain)
	case *meta.Version != interchangeVersion:
		return History{}, fmt.Errorf("it has version %d where %d is needed, %s",
			*meta.Version, interchangeVersion, exportAgain)
	case !hasData:
		return History{}, errors.New("it has no data, " + exportAgain)
	case meta.Root == nil:
		return history, ErrNoChain
	case len(*meta.Root) != len(phase0.Root{}):
		return History{}, errors.New("its metadata.genesis_validators_root is not 32 bytes, " + exportAgain)
	}
	history.GenesisValidatorsRoot = phase0.Root(*meta.Root)
	return history, nil
}

// readEntry adds one validator's entry. That may leave out an empty list, unless it has a field of
// another name, which could be the list misspelt.
func (h *History) readEntry(stream *userfile.Stream, number int) error {
	var key *tbls.PublicKey
	var marks Watermarks
	var hasBlocks, hasVotes, hasOther bool
	lacks := func(what string) error {
		return fmt.Errorf("entry %d of its data lacks a %s, %s", number, what, exportAgain)
	}
	readBlock := func() error {
		var block signedBlock
		if err := userfile.Next(stream, &block); err != nil {
			return err
		} else if block.Slot == nil {
			return lacks("slot")
		}
		marks = marks.merge(Watermarks{Proposed: true, Slot: phase0.Slot(*block.Slot)})
		return nil
	}
	readVote := func() error {
		var vote signedAttestation
		if err := userfile.Next(stream, &vote); err != nil {
			return err
		} else if vote.Source == nil || vote.Target == nil {
			return lacks("source_epoch or target_epoch")
		}
		source, target := phase0.Epoch(*vote.Source), phase0.Epoch(*vote.Target)
		marks = marks.merge(Watermarks{Attested: true, Source: source, Target: target})
		return nil
	}
	err := stream.Object("an entry of its data", func(name string) (err error) {
		switch strings.ToLower(name) {
		case "pubkey":
			err = userfile.Next(stream, &key)
		case "signed_blocks":
			hasBlocks, err = stream.List(name, readBlock)
		case "signed_attestations":
			hasVotes, err = stream.List(name, readVote)
		default:
			hasOther, err = true, stream.Skip()
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case key == nil:
		return lacks("pubkey")
	case !hasBlocks && !hasVotes, hasOther && hasBlocks != hasVotes:
		return lacks("list of signed_blocks or signed_attestations")
	}
	if h.raise(*key, marks); len(h.Validators) > maxInterchangeValidators {
		return fmt.Errorf("it has more than the limit of %d validators, so export fewer at a time",
			maxInterchangeValidators)
	}
	return nil
}
