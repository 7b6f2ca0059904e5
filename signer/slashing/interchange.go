package slashing

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// MaxInterchangeSize is the size past which an interchange file is refused. It holds the whole
// history of 10,000 validators over the 512 epochs that clients keep.
const MaxInterchangeSize = 1 << 30

const interchangeVersion = 5

// interchange is the JSON of EIP-3076. Signing roots are left out: watermarks have no use for them.
type interchange struct {
	Metadata metadata           `json:"metadata"`
	Data     []validatorHistory `json:"data"`
}

type metadata struct {
	Version *quotedUint   `json:"interchange_format_version"`
	Root    *userfile.Hex `json:"genesis_validators_root"`
}

type validatorHistory struct {
	PublicKey    *tbls.PublicKey     `json:"pubkey"`
	Blocks       []signedBlock       `json:"signed_blocks"`
	Attestations []signedAttestation `json:"signed_attestations"`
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

// Interchange returns h as an EIP-3076 file, with at most one block and one attestation for each validator.
func (h *History) Interchange() []byte {
	file := interchange{Data: make([]validatorHistory, 0, len(h.Validators))}
	file.Metadata = metadata{new(quotedUint(interchangeVersion)), new(userfile.Hex(h.GenesisValidatorsRoot[:]))}
	for _, key := range h.sortedKeys() {
		marks := h.Validators[key]
		entry := validatorHistory{&key, []signedBlock{}, []signedAttestation{}}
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
	return slices.SortedFunc(maps.Keys(h.Validators),
		func(a, b tbls.PublicKey) int { return bytes.Compare(a[:], b[:]) })
}
