package duties

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

func TestCheckBlock(t *testing.T) {
	spec := ethtest.Spec(t, time.Now(), ethtest.Values())
	settings := Settings{FeeRecipient: bellatrix.ExecutionAddress{1}, AlsoAccepted: []bellatrix.ExecutionAddress{{2}}}
	for _, c := range []struct {
		change  func(*eth.Block)
		builder bool
		want    string
	}{
		{func(*eth.Block) {}, false, ""},
		{func(b *eth.Block) { b.FeeRecipient[0] = 2 }, false, ""},
		{func(b *eth.Block) { b.FeeRecipient = nil }, true, ""},
		{func(b *eth.Block) { b.FeeRecipient = nil }, false, "--builder"},
		{func(b *eth.Block) { b.FeeRecipient[0] = 3 }, true, "it pays 0x03"},
		{func(b *eth.Block) { b.Header.ProposerIndex++ }, false, "proposer"},
		{func(b *eth.Block) { b.Randao[0]++ }, false, "RANDAO"},
	} {
		block := must(spec.DecodeBlock(5, ethtest.FuluBlock(t, spec, 5, settings.FeeRecipient)))
		c.change(block)
		j := &job{Engine: &Engine{config: Config{Builder: c.builder, Settings: func(int) Settings { return settings }}}}
		err := j.checkBlock(block, schedule.Proposer{Member: schedule.Member{Index: 7}}, phase0.BLSSignature{9})
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

// slowBuilder's head is its block's parent.
type slowBuilder struct {
	block *eth.Block
	takes time.Duration
}

func (s slowBuilder) Head() beacon.Head { return beacon.Head{Root: s.block.Header.ParentRoot} }

func (s slowBuilder) Block(ctx context.Context, _ beacon.BlockOrder) (beacon.Proposal, error) {
	await.Sleep(ctx, s.takes)
	return beacon.Proposal{Value: []byte("own"), Block: s.block}, nil
}

func TestPeersBlockWaitsForTheOwnAndLongerOnAnotherParent(t *testing.T) {
	for name, c := range map[string]struct {
		ownTakes  time.Duration
		ownParent byte
		builders  []int
		supported time.Duration
	}{
		"once the own has come":    {300 * time.Millisecond, 0, []int{1}, 300 * time.Millisecond},
		"the own is late":          {5 * time.Second, 0, []int{1}, time.Second},
		"late, with another head":  {5 * time.Second, 1, []int{1}, 2 * time.Second},
		"the own has another head": {300 * time.Millisecond, 1, []int{1}, 2 * time.Second},
		"f+1 have that other head": {300 * time.Millisecond, 1, []int{1, 2}, 300 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cluster := newTestCluster(t)
				cluster.down = map[int]bool{1: true, 2: true, 3: true}
				cluster.run(func(j *job) error {
					j.config.Settings = func(int) Settings { return Settings{} }
					value := ethtest.FuluBlock(t, j.spec, testSlot, [20]byte{})
					own := must(j.spec.DecodeBlock(testSlot, value))
					own.Header.ParentRoot[0] += c.ownParent
					b := blockBallot(j, schedule.Proposer{Member: schedule.Member{Index: 7}}, phase0.BLSSignature{9}, slowBuilder{own, c.ownTakes})
					go func() { _, _ = b.fetch(j.ctx) }()
					b.learned.Wait(j.ctx, func() bool {
						return slices.ContainsFunc(c.builders, func(from int) bool { _, err := b.check(from, value); return err == nil })
					})
					if took := time.Since(j.at(0)); took != c.supported {
						t.Errorf("it was supported after %v", took)
					}
					return nil
				})
			})
		})
	}
}

func TestOnlyTheAgreedBlobsArePublished(t *testing.T) {
	genuine := eth.Blobs{Blobs: []deneb.Blob{{1}}, Proofs: []deneb.KZGProof{{2}}}
	sent := []eth.Blobs{1: {Blobs: []deneb.Blob{{9}}, Proofs: genuine.Proofs}, 2: {Blobs: genuine.Blobs, Proofs: []deneb.KZGProof{{9}}}, 3: genuine}
	synctest.Test(t, func(t *testing.T) {
		var published []eth.Blobs
		newTestCluster(t).run(func(j *job) error {
			if self := j.config.Self; self > 0 {
				time.Sleep(time.Duration(self) * time.Second)
				j.inbox.Broadcast(mailbox.PackBlobs(sent[self]))
				return nil
			}
			block := &decidedBlock{Block: &eth.Block{BlobCount: 1, BlobsDigest: genuine.Digest()}}
			return j.withBlobs(j.ctx, block, func() bool { return false }, func(blobs eth.Blobs) error {
				published = append(published, blobs)
				return nil
			})
		})
		if !reflect.DeepEqual(published, []eth.Blobs{genuine}) {
			t.Errorf("%d sets of blobs were published, and not just the genuine one", len(published))
		}
	})
}

func TestBlockIsHeldBackOnlyBehindMoreThanFOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		heads := []phase0.Slot{62, 63, 1000, 63}
		newTestCluster(t).run(func(j *job) error {
			own := heads[j.config.Self]
			for range 2 {
				j.inbox.Broadcast(&mailbox.Message_HeadSlot{HeadSlot: uint64(own)})
			}
			time.Sleep(time.Second)
			if behind := j.behindPeers(own); behind != (own == 62) {
				t.Errorf("at head %d, behind is %t", own, behind)
			}
			return nil
		})
	})
}

func TestGraffitiIsCutBetweenCharacters(t *testing.T) {
	start := strings.Repeat("a", 31)
	if field := graffiti(start + "é"); string(field[:]) != start+"\x00" {
		t.Errorf("%q", field)
	}
}
