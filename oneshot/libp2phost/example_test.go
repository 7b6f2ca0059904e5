package libp2phost_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/oneshot/collector"
	"github.com/alea-dv/dvnode/oneshot/diskrecord"
	"github.com/alea-dv/dvnode/oneshot/libp2phost"
)

const attestation = 1 // Kinds are the host's to choose.

// operate is all that one operator does.
func operate(ctx context.Context, h host.Host, peers []peer.ID, dir string) (decided []string, _ error) {
	cluster := libp2phost.Cluster{Name: "example", Peers: peers, Host: h}
	key, err := cluster.MakeKey(ctx) // Once. Store key.Public() and key.Secret() for later runs.
	if err != nil {
		return nil, err
	}
	record, err := diskrecord.Open(filepath.Join(dir, h.ID().String()+".json"))
	if err != nil {
		return nil, err
	}
	metrics := collector.New()
	prometheus.NewRegistry().MustRegister(metrics)
	engine, err := cluster.Start(ctx, key, record, metrics.Hooks())
	if err != nil {
		return nil, err
	}

	for slot := range uint64(3) {
		// A real host gives each duty a context that ends when the duty expires.
		session := engine.Start(ctx, oneshot.Name{Slot: slot, Kind: attestation}, oneshot.Options{UsuallyAgree: true})
		if err := session.Propose(fmt.Appendf(nil, "vote %d", slot)); err != nil {
			return nil, err
		}
		decision, err := session.Wait(ctx)
		if err != nil {
			return nil, err
		}
		decided = append(decided, string(decision.Value))
	}
	return decided, nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Four hosts make a key with no dealer, and decide three duties.
func Example() {
	network, err := mocknet.FullMeshLinked(4) // Yours come from libp2p.New, on four machines.
	check(err)
	defer network.Close()
	dir, err := os.MkdirTemp("", "oneshot")
	check(err)
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()

	var operators errgroup.Group
	decided := make([][]string, 4)
	for i, h := range network.Hosts() {
		operators.Go(func() (err error) {
			decided[i], err = operate(ctx, h, network.Peers(), dir)
			return err
		})
	}
	check(operators.Wait())
	for _, values := range decided {
		fmt.Printf("%q\n", values)
	}
	// Output:
	// ["vote 0" "vote 1" "vote 2"]
	// ["vote 0" "vote 1" "vote 2"]
	// ["vote 0" "vote 1" "vote 2"]
	// ["vote 0" "vote 1" "vote 2"]
}
