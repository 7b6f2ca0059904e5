package duties

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// The Beacon API's limits.
const (
	maxBuilders   = 64
	maxBuilderURL = 2048
)

// builder is one that the beacon nodes ask for bids. A request to it is signed for its host, so
// operators may write the rest of its URL differently.
type builder struct{ url, host string }

func parseBuilders(urls []string) (builders []builder, _ error) {
	if len(urls) > maxBuilders {
		return nil, fmt.Errorf("--builder-url takes up to %d URLs, not %d", maxBuilders, len(urls))
	}
	for i, text := range urls {
		host, err := builderHost(text)
		if err == nil && slices.ContainsFunc(builders, func(b builder) bool { return b.host == host }) {
			err = fmt.Errorf("names %s again; keep one URL for each builder", host)
		}
		if err != nil {
			return nil, fmt.Errorf("builder %d of --builder-url %w", i+1, err)
		}
		builders = append(builders, builder{text, host})
	}
	return builders, nil
}

func builderHost(text string) (string, error) {
	address, err := url.Parse(text)
	switch {
	case len(text) > maxBuilderURL:
		return "", fmt.Errorf("is longer than %d bytes", maxBuilderURL)
	case err != nil || address.Scheme != "http" && address.Scheme != "https" || address.Hostname() == "":
		return "", errors.New("is not a URL such as https://builder.example")
	case address.User != nil:
		return "", errors.New("has a key or password before its host, as a relay's URL does; leave that out")
	case strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", errors.New("has a space or a character outside ASCII; write its host in punycode")
	}
	if ip, err := netip.ParseAddr(address.Hostname()); err == nil && ip.Is6() {
		return "[" + ip.String() + "]", nil
	}
	return strings.ToLower(address.Hostname()), nil
}

func (e *Engine) boost() uint64 {
	if factor := e.config.BuilderBoostFactor; factor != nil {
		return *factor
	}
	return 100
}

// authorizeBuilders signs ahead of time, from Gloas on, the requests for builders' bids. A builder
// that too few operators name gets no signature, and is left out.
func (d *duty) authorizeBuilders(ctx context.Context) error {
	builders := d.engine.builders
	if len(builders) == 0 || !d.spec.IsGloas(d.slot) {
		return nil
	}
	proposer, ours := d.schedule.Proposer(ctx, d.slot)
	if !ours {
		return nil
	}
	d.due = len(builders)
	auths, requests := make([]*gloas.BuilderRequestAuth, d.due), make([]signer.Request, d.due)
	for i, b := range builders {
		auths[i] = &gloas.BuilderRequestAuth{Data: []byte(b.host), Slot: d.slot}
		message, err := d.spec.BuilderAuthMessage(auths[i])
		if err != nil {
			return err
		}
		requests[i] = signer.Request{Validator: proposer.Validator, Message: message}
	}
	round := d.partials.Sign(ctx, requests)
	for batch := range round.Batches() {
		for _, signed := range batch {
			// MaxExecutionPayment stays 0: only what the protocol makes a builder pay can be checked by all.
			d.decided.AddBuilder(proposer.Validator, &gloas.BuilderEntry{
				URL:  []byte(builders[signed.Request].url),
				Auth: &gloas.SignedBuilderRequestAuth{Message: auths[signed.Request], Signature: signed.Signature},

				BuilderPubkeys: []phase0.BLSPubKey{}, BuilderBoostFactor: d.engine.boost(),
			})
		}
	}
	if err := round.Err(); err != nil {
		return fmt.Errorf("do the operators give the same --builder-url? %w", err)
	}
	return nil
}
