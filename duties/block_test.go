package duties

import (
	"context"
	"reflect"
	"slices"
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

func TestOnlyTheAgreedBlobsAreVerifiedAndPublished(t *testing.T) {
	// A blob of zeros has the point at infinity for its commitment and its proofs.
	const infinity = 0xc0
	genuine := eth.Blobs{Blobs: []deneb.Blob{{}}, Proofs: slices.Repeat([]deneb.KZGProof{{infinity}}, 128)}
	sent := []eth.Blobs{
		1: {Blobs: []deneb.Blob{{9}}, Proofs: genuine.Proofs},
		2: {Blobs: genuine.Blobs, Proofs: genuine.Proofs[1:]},
		3: genuine,
	}
	for agreed, want := range map[int][]eth.Blobs{1: nil, 2: nil, 3: {genuine}} {
		synctest.Test(t, func(t *testing.T) {
			var published []eth.Blobs
			newTestCluster(t).run(Block, func(ctx context.Context, d *duty) error {
				if self := d.self(); self > 0 {
					time.Sleep(time.Duration(self) * time.Second) // It has been asked by then.
					d.inbox.OfferBlobs(sent[self])
					return nil
				}
				block := &eth.Block{Commitments: []deneb.KZGCommitment{{infinity}}, BlobsDigest: sent[agreed].Digest()}
				unseen := func() bool { return false }
				return d.withBlobs(ctx, &rules.Candidate{Block: block}, unseen, func(blobs eth.Blobs) error {
					published = append(published, blobs)
					return nil
				})
			})
			if !reflect.DeepEqual(published, want) {
				t.Errorf("with operator %d's blobs agreed on, %d sets were published", agreed, len(published))
			}
		})
	}
}

func TestDemotionDoublesAndRunsOut(t *testing.T) {
	var saved []Demotion
	s := demotions{save: func(all []Demotion) error { saved = all; return nil }}
	for i, blocks := range []int{128, 256, 512, 1024, 2048, 4096, 4096} {
		must(s.add(2, phase0.Slot(i), "its block"))
		must(s.add(2, phase0.Slot(i), "its payload"))
		for range blocks - 1 {
			_ = s.countBlock()
		}
		if want := (Demotion{2, phase0.Slot(i), "its block", i + 1, 1}); s.operators() != 1<<2 || saved[0] != want {
			t.Fatalf("with one block to go: %+v", saved)
		}
		if _ = s.countBlock(); s.operators() != 0 {
			t.Fatalf("it lasts for more than %d blocks", blocks)
		}
	}
}

func TestBuilderIsNamedByItsHost(t *testing.T) {
	for url, want := range map[string]string{
		"https://Builder.Example:443/a?b":                "builder.example",
		"http://[0:0:0:0:0:0:0:1]:18550":                 "[::1]",
		"builder.example":                                "is not a URL",
		"https://0xa1b2@builder.example":                 "leave that out",
		"https://bücher.example":                         "punycode",
		"http://a.example https://A.example":             "names a.example again",
		"https://a.example/" + strings.Repeat("a", 2048): "is longer than",
	} {
		builders, err := parseBuilders(strings.Fields(url))
		if err == nil && builders[0].host != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: %v, %v", url, builders, err)
		}
	}
}

func TestBlockIsHeldBackOnlyBehindMoreThanFOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		heads := []phase0.Slot{62, 63, 1000, 63}
		newTestCluster(t).run(Block, func(_ context.Context, d *duty) error {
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
