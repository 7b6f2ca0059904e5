package p2p

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"
)

// MaxGossip is the most that Publish takes.
const MaxGossip = 256 << 10

// Every release refuses more than this of a peer, so none may send more.
const (
	maxPayload   = 16 << 20
	maxStatus    = 4 << 10
	maxAnnounced = 8
)

const maxVersion = 64

// Operator is a member of the cluster.
type Operator struct {
	Identity  PublicIdentity
	Addresses []Address
	// Pinned keeps the node from dialling addresses that the operator announces.
	Pinned bool
}

// Config configures a Network.
//
// Its functions are called from several goroutines, possibly before New returns, and
// never after Close has. They must not call Close.
type Config struct {
	// Cluster is the hash of the cluster file. Operators link up only if theirs are equal.
	Cluster   [32]byte
	Self      int
	Identity  *Identity
	Operators []Operator
	Auth      Auth

	// Listen may be empty, for a node that only dials out.
	Listen []Address
	// Announce tells the other operators where else this node can be dialled.
	Announce []Address
	Relays   []Relay
	// Window, which is optional, is how many bytes a TCP stream may have on their way: from 256 KiB, and by
	// default 1 MiB. More raises throughput on a slow network, and lets more bulk get in front of a vote.
	Window uint32

	Version string
	Logger  *slog.Logger // optional

	// Receive gets each message once, and may keep it. While it runs, it holds up
	// the sender's next messages; after seconds, the link counts as down.
	Receive func(from int, payload []byte)
	// ReceiveGossip, which is optional, gets what other operators publish.
	ReceiveGossip func(from int, payload []byte)
	// Status, which is optional, gives what peers see as PeerStatus.Status: up to 4 KiB.
	Status func() []byte

	now func() time.Time // tests give a node a wrong clock
}

// complete checks the configuration and fills in what is optional.
func (c *Config) complete() error {
	if c.Self < 0 || c.Self >= len(c.Operators) || c.Identity == nil ||
		c.Identity.Public() != c.Operators[c.Self].Identity {
		return fmt.Errorf("this node's identity is not that of operator %d; "+
			"use the data directory that belongs to this cluster", c.Self)
	}
	for i, operator := range c.Operators {
		same := func(other Operator) bool { return other.Identity.signing == operator.Identity.signing }
		if first := slices.IndexFunc(c.Operators, same); first != i {
			return fmt.Errorf("operators %d and %d have the same identity; each needs its own", first, i)
		}
	}
	if len(c.Announce) > maxAnnounced {
		return fmt.Errorf("%d addresses are too many to announce; give at most %d", len(c.Announce), maxAnnounced)
	}
	c.Version = printable(c.Version)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.now == nil {
		c.now = time.Now
	}
	if c.Receive == nil {
		c.Receive = func(int, []byte) {}
	}
	if c.ReceiveGossip == nil {
		c.ReceiveGossip = func(int, []byte) {}
	}
	if c.Status == nil {
		c.Status = func() []byte { return nil }
	}
	return nil
}

// ParsePeers returns a copy of operators in which each entry, written
// OPERATOR=HOST:PORT, has replaced that operator's addresses and pinned them.
// An operator may have several entries.
func ParsePeers(entries []string, operators []Operator) ([]Operator, error) {
	operators = slices.Clone(operators)
	replaced := make(map[int]bool)
	for _, entry := range entries {
		number, text, found := strings.Cut(entry, "=")
		i, err := strconv.Atoi(strings.TrimSpace(number))
		if !found || err != nil {
			return nil, fmt.Errorf("peer %.80q is not OPERATOR=HOST:PORT; write it as in 2=node.example.org:9700",
				entry)
		}
		if i < 0 || i >= len(operators) {
			return nil, fmt.Errorf("peer %.80q names no operator of this cluster; they are numbered from 0 to %d",
				entry, len(operators)-1)
		}
		address, err := ParseAddress(text)
		if err != nil {
			return nil, err
		}
		if !replaced[i] {
			replaced[i], operators[i].Addresses, operators[i].Pinned = true, nil, true
		}
		operators[i].Addresses = append(operators[i].Addresses, address)
	}
	return operators, nil
}

var errDamagedIdentity = errors.New("an operator's identity is damaged; copy it again from its owner")
