package beacon

import (
	"context"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// Header places a block in the chain.
type Header struct {
	Slot         phase0.Slot
	Proposer     phase0.ValidatorIndex
	Root, Parent phase0.Root
}

// HeadHeader returns the header of the best node's head.
func (p *Pool) HeadHeader(ctx context.Context) (Header, error) { return p.header(ctx, "head") }

// HeaderOf returns the header of the block with this root.
func (p *Pool) HeaderOf(ctx context.Context, root phase0.Root) (Header, error) {
	return p.header(ctx, root.String())
}

func (p *Pool) header(ctx context.Context, id string) (Header, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (Header, error) {
		h, err := fetch[apiv1.BeaconBlockHeader](ctx, n, get("/eth/v1/beacon/headers/%s", id))
		switch {
		case err != nil:
			return Header{}, err
		case h.Header == nil || h.Header.Message == nil:
			return Header{}, unusablef("it has no header")
		case id != "head" && id != h.Root.String():
			return Header{}, unusablef("it is another block's header")
		}
		m := h.Header.Message
		return Header{Slot: m.Slot, Proposer: m.ProposerIndex, Root: h.Root, Parent: m.ParentRoot}, nil
	})
}
