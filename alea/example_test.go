package alea_test

import (
	"context"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/alea"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// A request that is submitted at one replica is delivered at another.
func Example() {
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	defer stop()
	keys, err := tbls.DealConsensusKeys(4, tbls.Quorum(4))
	if err != nil {
		panic(err)
	}
	nodes := make([]*alea.Node, 4)
	for i := range nodes {
		nodes[i], err = alea.Start(ctx, alea.Config{
			Cluster: []byte("demo"), Self: i, Replicas: 4, Keys: keys[i],
			// Yours would write to the network.
			Send: func(to int, message []byte) { _ = nodes[to].Receive(i, message) },
		})
		if err != nil {
			panic(err)
		}
	}
	if err := nodes[2].Submit(ctx, alea.Request{Client: 2, Sequence: 0, Data: []byte("hello")}); err != nil {
		panic(err)
	}
	batch, err := nodes[0].Next(ctx)
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s, from replica %d\n", batch.Requests[0].Data, batch.Proposer)
	// Output: hello, from replica 2
}
