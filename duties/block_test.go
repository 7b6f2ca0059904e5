package duties

import (
	"context"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
)

func TestOnlyTheAgreedBlobsArePublished(t *testing.T) {
	genuine := eth.Blobs{Blobs: []deneb.Blob{{1}}, Proofs: []deneb.KZGProof{{2}}}
	sent := []eth.Blobs{
		1: {Blobs: []deneb.Blob{{9}}, Proofs: genuine.Proofs},
		2: {Blobs: genuine.Blobs, Proofs: []deneb.KZGProof{{9}}},
		3: genuine,
	}
	synctest.Test(t, func(t *testing.T) {
		var published []eth.Blobs
		newTestCluster(t).run(Block, func(ctx context.Context, d *duty) error {
			if self := d.self(); self > 0 {
				time.Sleep(time.Duration(self) * time.Second)
				d.inbox.Broadcast(router.PackBlobs(sent[self]))
				return nil
			}
			block := &rules.Candidate{Block: &eth.Block{BlobCount: 1, BlobsDigest: genuine.Digest()}}
			return d.withBlobs(ctx, block, func() bool { return false }, func(blobs eth.Blobs) error {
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
		newTestCluster(t).run(Block, func(ctx context.Context, d *duty) error {
			own := heads[d.self()]
			for range 2 {
				d.inbox.Broadcast(&router.Message_HeadSlot{HeadSlot: uint64(own)})
			}
			time.Sleep(time.Second)
			if behind := d.behindPeers(own); behind != (own == 62) {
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
