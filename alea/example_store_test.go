package alea_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/alea"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// signed is what a client's signature covers: the cluster, the request's name and its command.
func signed(r alea.Request, command []byte) []byte {
	return fmt.Appendf(nil, "store %d %d %s", r.Client, r.Sequence, command)
}

// A key-value store is replicated. Its client trusts no single replica, so it signs each command and
// gives it to two of them. Replica 3 is down.
func Example_keyValueStore() {
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	defer stop()
	keys, err := tbls.DealConsensusKeys(4, tbls.Quorum(4))
	if err != nil {
		panic(err)
	}
	client, secret, _ := ed25519.GenerateKey(nil)
	const size = ed25519.SignatureSize

	nodes := make([]*alea.Node, 3)
	for i := range nodes {
		nodes[i], err = alea.Start(ctx, alea.Config{
			Cluster: []byte("store"), Self: i, Replicas: 4, Keys: keys[i], Clients: 1,
			Send: func(to int, message []byte) {
				if to < len(nodes) {
					_ = nodes[to].Receive(i, message)
				}
			},
			Check: func(_ int, r alea.Request) bool {
				return len(r.Data) >= size && ed25519.Verify(client, signed(r, r.Data[size:]), r.Data[:size])
			},
		})
		if err != nil {
			panic(err)
		}
	}

	commands := []string{"fruit+=apple", "drink+=tea", "fruit+=s"}
	for sequence, command := range commands {
		request := alea.Request{Sequence: uint64(sequence)}
		request.Data = append(ed25519.Sign(secret, signed(request, []byte(command))), command...)
		for _, node := range nodes[:2] {
			if err := node.Submit(ctx, request); err != nil {
				panic(err)
			}
		}
	}

	for i, node := range nodes {
		store := map[string]string{}
		for applied := 0; applied < len(commands); {
			batch, err := node.Next(ctx)
			if err != nil {
				panic(err)
			}
			for _, request := range batch.Requests {
				key, value, _ := strings.Cut(string(request.Data[size:]), "+=")
				store[key] += value
				applied++
			}
		}
		fmt.Println(i, store)
	}
	// Output:
	// 0 map[drink:tea fruit:apples]
	// 1 map[drink:tea fruit:apples]
	// 2 map[drink:tea fruit:apples]
}
