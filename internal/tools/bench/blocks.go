package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/choice"
)

// lastMoment is what a node on mainnet has, from the start of a slot, before any block will do.
const lastMoment = 3 * time.Second

// BlocksConfig describes a run of choosing blocks.
type BlocksConfig struct {
	Setup
	Size      int // of a block
	Instances int
}

// Blocks has the operators choose one block after another, as a node does. In each instance they all
// get a block of their own at one moment, and the blocks are worth the same.
func Blocks(ctx context.Context, config BlocksConfig) (ConsensusResult, error) {
	faults := quorum.Group(config.Operators).Faults()
	err := cmp.Or(
		config.check(),
		within("silent", config.Silent, 0, min(faults-config.Crashed, config.live()-config.Slow-1)),
		within("uplink", config.Uplink, 0, 100_000),
	)
	if err != nil {
		return ConsensusResult{}, err
	}
	r := &consensusRun{ConsensusConfig: ConsensusConfig{
		Setup: config.Setup, Inputs: Distinct, Size: config.Size, Instances: config.Instances,
	}}
	r.start = r.startChoice
	return r.run(ctx)
}

func (r *consensusRun) startChoice(ctx context.Context, link instanceLink) (participant, error) {
	session, err := choice.Start(ctx, choice.Config{
		Operator: r.operators[link.self], Self: link.self, Operators: r.Operators,
		Instance: link.instance.name, Turn: uint64(link.instance.number),
		Transport: link, Last: time.Now().Add(lastMoment),
	})
	block := make([]byte, r.Size)
	rand.Read(block)
	return chooser{session, block}, err
}

type chooser struct {
	*choice.Session
	block []byte
}

func (c chooser) decide(ctx context.Context) ([]byte, error) {
	if err := c.Offer(c.block, choice.Hash{1}, 1, 1); err != nil {
		return nil, err
	}
	decision, err := c.Wait(ctx)
	return decision.Body, err
}
