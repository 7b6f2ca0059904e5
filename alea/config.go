package alea

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// The limits that no Config changes.
const (
	// MaxData is the most bytes in a request.
	MaxData = 1 << 20
	// MaxMessage is the most bytes that Config.Send is given at once: about 1 KiB more.
	MaxMessage = maxBatchBytes + 1024
	// ClientWindow is how far a client's sequence numbers may run ahead of its first undelivered one.
	ClientWindow = 1 << 16

	maxPasses     = 12
	maxClients    = 1 << 20
	maxBatchSize  = 1 << 16
	maxBatchBytes = MaxData + requestOverhead
)

// Keys is a replica's part of the cluster's threshold key. Package signer/tbls has one.
type Keys = vcbc.Keys

// Config describes one replica. Apart from Self, Keys and Send, it must be the same at all of them.
// The fields from Clients on are optional.
type Config struct {
	// Cluster names this stream of requests. A key must never start two streams of one name.
	Cluster        []byte
	Self, Replicas int // from 4 to 64 replicas, numbered from 0
	Keys           Keys
	// Send queues a message for a peer, without blocking. The slice may be given to several calls,
	// and must not be changed. Links must tell who sent a message, and between correct replicas
	// must deliver it in the end, in any order.
	Send func(to int, message []byte)

	// Clients is how many clients there are, numbered from 0: at most 2²⁰, and by default Replicas.
	Clients int
	// Check says whether a replica may put a request in order. It must make sure that the request
	// is its client's, by a signature in Data for instance, and give the same answer everywhere and
	// at any time. It must not call the Replica or the Node. By default, each replica speaks only
	// for the client of its own number.
	Check func(replica int, request Request) bool

	BatchSize  int           // the most requests in a batch; 1,024 by default
	BatchDelay time.Duration // how long a partly filled batch waits for more; 10 ms by default
	// MaxUndelivered is the most batches of one replica that wait to be ordered. By default it is 4, and
	// more where the network is so slow that 4 would leave it idle.
	MaxUndelivered int
	// KeptRounds is how far a replica may fall behind before it needs a checkpoint: at least twice
	// Replicas, and 256 by default. The batches of so many rounds stay in memory.
	KeptRounds int

	without  optimization.Set // for measuring
	flexible bool             // MaxUndelivered was left out
}

// passes is how many rounds of each queue are voted in at once.
func (c *Config) passes() int {
	if !c.uses(optimization.ParallelRounds) || !c.uses(optimization.DeepPipeline) {
		return 1
	}
	return max(1, min(maxPasses, 3*c.KeptRounds/8/c.Replicas))
}

func (c *Config) uses(o optimization.Set) bool { return c.without&o == 0 }

// complete fills in the defaults and checks the result.
func (c *Config) complete() error {
	if err := quorum.Group(c.Replicas).Check(c.Self); err != nil {
		return err
	}
	if c.Keys == nil || c.Send == nil {
		return errors.New("a replica needs Keys and Send")
	}
	if c.Check == nil {
		if c.Clients > c.Replicas {
			return errors.New("clients other than the replicas need a Check that tells their requests from forgeries")
		}
		c.Check = func(replica int, request Request) bool { return request.Client == replica }
	}
	c.flexible = c.MaxUndelivered == 0
	return cmp.Or(
		setting("Clients", &c.Clients, c.Replicas, 1, maxClients),
		setting("BatchSize", &c.BatchSize, 1024, 1, maxBatchSize),
		setting("BatchDelay", &c.BatchDelay, 10*time.Millisecond, time.Nanosecond, time.Hour),
		setting("MaxUndelivered", &c.MaxUndelivered, 4, 1, 1024),
		setting("KeptRounds", &c.KeptRounds, 256, 2*c.Replicas, 1<<16),
	)
}

func setting[T int | time.Duration](name string, value *T, usual, least, most T) error {
	if *value = cmp.Or(*value, usual); *value < least || *value > most {
		return fmt.Errorf("%s must be from %v to %v, not %v", name, least, most, *value)
	}
	return nil
}

// domain names the stream in everything that is signed, and in checkpoints.
func (c *Config) domain() []byte {
	domain := sha256.Sum256(fmt.Appendf(nil, "alea/1 %d %t %s", c.Replicas, c.uses(optimization.FixedCoins), c.Cluster))
	return domain[:]
}
