package vcbc_test

import (
	"fmt"
	"log"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Replica 0 broadcasts to three of four. The fourth gets the value later, from another.
func Example() {
	keys, err := tbls.DealConsensusKeys(4, tbls.Quorum(4))
	if err != nil {
		log.Fatal(err)
	}
	replicas := make([]*vcbc.Instance, 4)
	for i := range replicas {
		replicas[i], err = vcbc.New(vcbc.Config{Domain: []byte("demo"), Replicas: 4, Sender: 0, Keys: keys[i]})
		if err != nil {
			log.Fatal(err)
		}
	}
	sender := replicas[0]
	for i, replica := range replicas[:3] {
		replica.ReceiveSend(0, []byte("hello"))
		sender.ReceiveEcho(i, replica.Value().Hash, replica.Echo())
	}
	fmt.Println(sender.Deliver())

	replicas[1].ReceiveFinal(0, sender.Value().Hash, sender.Value().Proof)
	fmt.Println(replicas[1].Deliver())

	replicas[3].ReceiveFiller(1, replicas[1].Value().Data, replicas[1].Value().Proof)
	fmt.Println(replicas[3].Delivered(), string(replicas[3].Value().Data))
	// Output:
	// true
	// true
	// true hello
}
