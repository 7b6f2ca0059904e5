package slashing

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// MaxInterchangeSize is the size past which an interchange file is refused. It holds the whole
// history of 10,000 validators over the 512 epochs that clients keep.
const MaxInterchangeSize = 1 << 30

const interchangeVersion = 5

// interchange is the JSON of EIP-3076. Signing roots are left out: watermarks have no use for them.
type interchange struct {
	Metadata struct {
		Version *quotedUint  `json:"interchange_format_version"`
		Root    userfile.Hex `json:"genesis_validators_root"`
	} `json:"metadata"`
	Data []validatorHistory `json:"data"`
}

type validatorHistory struct {
	PublicKey    *tbls.PublicKey     `json:"pubkey"`
	Blocks       []signedBlock       `json:"signed_blocks"`
	Attestations []signedAttestation `json:"signed_attestations"`
	misspelt     bool                // it lacks a list, and has a field of another name
}

// UnmarshalJSON lets an entry leave out an empty list, but notices one that may be there under another name.
func (v *validatorHistory) UnmarshalJSON(raw []byte) error {
	type plain validatorHistory
	if err := json.Unmarshal(raw, (*plain)(v)); err != nil || v.Blocks != nil && v.Attestations != nil {
		return err
	}
	var fields map[string]json.RawMessage
	err := json.Unmarshal(raw, &fields)
	for name := range fields {
		v.misspelt = v.misspelt || !slices.Contains([]string{"pubkey", "signed_blocks", "signed_attestations"}, strings.ToLower(name))
	}
	return err
}

// The fields are pointers so that a missing number is an error, not a watermark of zero.
type signedBlock struct {
	Slot *quotedUint `json:"slot"`
}

type signedAttestation struct {
	Source *quotedUint `json:"source_epoch"`
	Target *quotedUint `json:"target_epoch"`
}

// quotedUint is read with or without quotes, and written with them.
type quotedUint uint64

func (q *quotedUint) UnmarshalJSON(raw []byte) error { return (*userfile.Uint)(q).UnmarshalJSON(raw) }

func (q *quotedUint) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, `"%d"`, *q), nil }

// ReadInterchange reads an EIP-3076 file. Its errors name the file.
func ReadInterchange(path string) (History, error) {
	text, err := userfile.Read(path, MaxInterchangeSize)
	if err != nil {
		return History{}, err
	}
	history, err := ParseInterchange(text)
	if err != nil {
		return History{}, fmt.Errorf("cannot use %s as slashing history: %w", path, err)
	}
	return history, nil
}

// ParseInterchange reads EIP-3076 JSON in any encoding that editors save. A validator may be listed
// more than once, and a history that is already slashable is accepted.
func ParseInterchange(data []byte) (History, error) {
	text, err := userfile.Decode(data)
	if err != nil {
		return History{}, err
	}
	var file interchange
	if err := userfile.Unmarshal(text, &file); err != nil {
		return History{}, err
	}
	const wayOut = "so export it again in the format of EIP-3076"
	switch version := file.Metadata.Version; {
	case version == nil:
		return History{}, errors.New("it has no metadata.interchange_format_version, " + wayOut)
	case *version != interchangeVersion:
		return History{}, fmt.Errorf("it has version %d where %d is needed, %s", *version, interchangeVersion, wayOut)
	case len(file.Metadata.Root) != len(phase0.Root{}):
		return History{}, errors.New("its metadata.genesis_validators_root is not 32 bytes, " + wayOut)
	case file.Data == nil:
		return History{}, errors.New("it has no data, " + wayOut)
	}
	history := History{phase0.Root(file.Metadata.Root), map[tbls.PublicKey]Watermarks{}}
	for i, entry := range file.Data {
		marks, missing := entry.watermarks()
		if missing != "" {
			return History{}, fmt.Errorf("entry %d of its data lacks a %s, %s", i+1, missing, wayOut)
		}
		history.raise(*entry.PublicKey, marks)
	}
	return history, nil
}

func (v validatorHistory) watermarks() (marks Watermarks, missing string) {
	if v.PublicKey == nil {
		return marks, "pubkey"
	}
	if v.misspelt || v.Blocks == nil && v.Attestations == nil {
		return marks, "list of signed_blocks or signed_attestations"
	}
	for _, block := range v.Blocks {
		if block.Slot == nil {
			return marks, "slot"
		}
		marks = marks.merge(Watermarks{Proposed: true, Slot: phase0.Slot(*block.Slot)})
	}
	for _, vote := range v.Attestations {
		if vote.Source == nil || vote.Target == nil {
			return marks, "source_epoch or target_epoch"
		}
		marks = marks.merge(Watermarks{Attested: true, Source: phase0.Epoch(*vote.Source), Target: phase0.Epoch(*vote.Target)})
	}
	return marks, ""
}

// Interchange returns h as an EIP-3076 file, with at most one block and one attestation for each validator.
func (h *History) Interchange() []byte {
	file := interchange{Data: make([]validatorHistory, 0, len(h.Validators))}
	file.Metadata.Version, file.Metadata.Root = new(quotedUint(interchangeVersion)), h.GenesisValidatorsRoot[:]
	for _, key := range h.sortedKeys() {
		marks := h.Validators[key]
		entry := validatorHistory{&key, []signedBlock{}, []signedAttestation{}, false}
		if marks.Proposed {
			entry.Blocks = []signedBlock{{new(quotedUint(marks.Slot))}}
		}
		if marks.Attested {
			entry.Attestations = []signedAttestation{{new(quotedUint(marks.Source)), new(quotedUint(marks.Target))}}
		}
		file.Data = append(file.Data, entry)
	}
	text, _ := json.MarshalIndent(file, "", "  ") // none of its types can fail
	return append(text, '\n')
}

func (h *History) sortedKeys() []tbls.PublicKey {
	return slices.SortedFunc(maps.Keys(h.Validators), func(a, b tbls.PublicKey) int { return bytes.Compare(a[:], b[:]) })
}
