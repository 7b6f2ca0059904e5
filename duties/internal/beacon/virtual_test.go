package beacon

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/internal/testing/memnet"
	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// A fixture's chain forks to Gloas at slot 8.
const fuluSlot, gloasSlot phase0.Slot = 1, 9

// fixture is a pool and a chain with 12 s slots, on virtual time.
type fixture struct {
	*Pool
	t         *testing.T
	ctx       context.Context
	chain     *chain.Chain
	endpoints []*chain.Endpoint
	slot      phase0.Slot
	dials     atomic.Int32
}

// virtually runs the test at the start of a slot. Nobody proposes unless the test does.
func virtually(t *testing.T, slot phase0.Slot, nodes int, test func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		sockets := new(memnet.Net).NewProcess()
		config := chain.Config{
			Preset: chain.Minimal, SlotTime: 12 * time.Second, Endpoints: nodes, House: house, GloasEpoch: 1,
			Genesis: time.Now().Add(-12 * time.Second * time.Duration(slot)),
			Listen:  func(int) (net.Listener, error) { return sockets.Listen(t.Context(), "tcp", "127.0.0.1:0") },
		}
		for i := range 31 {
			config.Validators = append(config.Validators, chain.InteropValidator(house+i))
		}
		f := &fixture{t: t, ctx: t.Context(), chain: must(chain.Start(config)), slot: slot}
		defer f.chain.Close()
		f.endpoints = f.chain.Endpoints()
		var urls []string
		for _, e := range f.endpoints {
			urls = append(urls, e.URL)
		}
		f.Pool = must(New(Config{
			URLs: urls, GenesisForkVersion: phase0.Version{0, 0, 0, 1},
			Bind: func(*eth.Spec) error { return nil }, Logger: slog.New(slog.DiscardHandler),
			Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
				f.dials.Add(1)
				return sockets.DialContext(ctx, network, address)
			},
		}))
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { f.Run(ctx) })
		defer running.Wait()
		defer stop()
		synctest.Wait()
		test(f)
	})
}

// on has a node answer one route as the test says, and counts those requests.
func (f *fixture) on(node int, route string, answer func(*chain.Exchange) chain.Answer) *atomic.Int32 {
	count := new(atomic.Int32)
	f.endpoints[node].Intercept(func(x *chain.Exchange) chain.Answer {
		if !x.Is(route) {
			return x.Forward()
		}
		count.Add(1)
		return answer(x)
	})
	return count
}

func (f *fixture) count(node int, route string) *atomic.Int32 {
	return f.on(node, route, (*chain.Exchange).Forward)
}

func always(status int, body string) func(*chain.Exchange) chain.Answer {
	return func(*chain.Exchange) chain.Answer {
		return chain.Answer{Status: status, Header: http.Header{"Content-Type": {jsonType}}, Body: []byte(body)}
	}
}

// signedBlock is a block of the present slot that is ready to be published.
type signedBlock struct {
	Proposal
	root                phase0.Root
	signature, envelope phase0.BLSSignature
}

func (f *fixture) build(order BlockOrder) signedBlock {
	f.t.Helper()
	s := f.Spec()
	var proposer phase0.ValidatorIndex
	for _, duty := range must(f.Proposers(f.ctx, s.EpochOf(f.slot))).Duties {
		if duty.Slot == f.slot {
			proposer = duty.ValidatorIndex
		}
	}
	order.Slot, order.Randao = f.slot, sign(proposer, s.RandaoMessage(f.slot))
	order.Check = func(*eth.Block) error { return nil }
	proposal, err := f.Block(f.ctx, order)
	if err != nil {
		f.t.Fatal(err)
	}
	message := must(s.BlockMessage(proposal.Block))
	b := signedBlock{Proposal: proposal, root: message.ObjectRoot, signature: sign(proposer, message)}
	if proposal.Block.Envelope != nil {
		b.envelope = sign(proposer, must(s.EnvelopeMessage(proposal.Block)))
	}
	return b
}

func (f *fixture) publish(b signedBlock) error {
	defer synctest.Wait()
	return f.SubmitBlock(f.ctx, b.Block, b.signature, b.Blobs)
}

func (f *fixture) reveal(b signedBlock) error {
	defer synctest.Wait()
	return f.SubmitEnvelope(f.ctx, b.Block, b.envelope, b.Blobs)
}

func (f *fixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// elapsed is the time since the slot began.
func (f *fixture) elapsed() time.Duration { return time.Since(f.Spec().Start(f.slot)) }
