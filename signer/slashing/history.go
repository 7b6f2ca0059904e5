package slashing

import (
	"errors"
	"fmt"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Watermarks sums up what one validator has signed. Whatever lies above them is safe to sign.
type Watermarks struct {
	Proposed bool
	Slot     phase0.Slot // the highest of any block, if Proposed

	Attested       bool
	Source, Target phase0.Epoch // the highest of any attestation, each by itself, if Attested
}

// merge returns the watermarks of both histories together.
func (w Watermarks) merge(other Watermarks) Watermarks {
	return Watermarks{
		Proposed: w.Proposed || other.Proposed,
		Slot:     max(w.Slot, other.Slot),
		Attested: w.Attested || other.Attested,
		Source:   max(w.Source, other.Source),
		Target:   max(w.Target, other.Target),
	}
}

// History is what validators have signed on one chain. The zero value is an empty history of any chain.
type History struct {
	GenesisValidatorsRoot phase0.Root
	Validators            map[tbls.PublicKey]Watermarks
}

var errOtherChain = errors.New("another chain")

// Merge adds other to h. It changes nothing if they are of different chains.
func (h *History) Merge(other History) error {
	switch {
	case other.blank():
		return nil
	case h.blank():
		h.GenesisValidatorsRoot = other.GenesisValidatorsRoot
	case h.GenesisValidatorsRoot != other.GenesisValidatorsRoot:
		return otherChain("the slashing history", other.GenesisValidatorsRoot, h.GenesisValidatorsRoot)
	}
	for key, marks := range other.Validators {
		h.raise(key, marks)
	}
	return nil
}

func (h *History) blank() bool {
	return h.GenesisValidatorsRoot == phase0.Root{} && h.Validators == nil
}

func (h *History) raise(key tbls.PublicKey, marks Watermarks) {
	if h.Validators == nil {
		h.Validators = make(map[tbls.PublicKey]Watermarks)
	}
	h.Validators[key] = h.Validators[key].merge(marks)
}

func otherChain(what string, got, want phase0.Root) error {
	return fmt.Errorf("%s is of %w: its genesis validators root is %#x where %#x is needed, so check the network",
		what, errOtherChain, got[:], want[:])
}
