package ops

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// A visit to the other operators lasts at least shortestVisit unless one answers.
	shortestVisit = time.Second
	longestVisit  = 15 * time.Second
)

// ApprovalConfig is what the commands have in common with which an operator gives their word.
type ApprovalConfig struct {
	DataDir string
	// Links are for reaching the other operators while the node is stopped.
	peering.Links
	// Yes skips the question. Otherwise the answer is read from Answers.
	Yes     bool
	Answers io.Reader
	Console cli.Console
}

func (c ApprovalConfig) confirm(ctx context.Context, warning, question string) error {
	if c.Yes {
		return nil
	}
	prompt := cmp.Or(c.Console.Err, io.Discard)
	fmt.Fprintf(prompt, "%s\n%s Type yes: ", warning, question)
	agreed, err := cli.ReadYes(ctx, c.Answers)
	if err == nil && !agreed {
		fmt.Fprintln(prompt)
		return errors.New("you did not agree, so nothing was changed; type yes, or give --yes")
	}
	return err
}

// store is a data directory's approvals, open for one command.
type store struct {
	ApprovalConfig
	*approval.Book
	member *datadir.Member
	links  p2p.Config
}

func (c ApprovalConfig) open() (*store, error) {
	member, err := datadir.Inspect(c.DataDir)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(member.CheckNotRetired(), approval.CheckUser(member)); err != nil {
		return nil, err
	}
	s := &store{ApprovalConfig: c, member: member}
	if s.links, err = peering.ForMember(c.Links, member); err != nil {
		return nil, err
	}
	s.Book, err = approval.Open(member)
	return s, err
}

// visit swaps approvals with the other operators in the place of a stopped node, and returns those
// that it reached. Under a running node, which does that all the time, it fails with ErrInUse.
func (s *store) visit(ctx context.Context) (reached []int, err error) {
	dir, err := datadir.Lock(s.DataDir) // No two processes may speak under one identity.
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	visitor, links := approval.NewVisitor(s.Book), s.links
	links.Listen, links.Announce, links.ReceiveGossip = nil, nil, visitor.Receive
	links.Status = func() []byte {
		encoded, _ := json.Marshal(peering.Heartbeat{Problem: "it is stopped, and has only come to swap approvals", Approvals: visitor.Digest()})
		return encoded
	}
	network, err := peering.Join(ctx, links)
	if err != nil {
		return nil, err
	}
	defer network.Close()
	began := time.Now()
	visiting, cancel := context.WithTimeout(ctx, longestVisit)
	defer cancel()
	return visitor.Swap(visiting, peering.Gossip{Network: network}, func() bool {
		return time.Since(began) > shortestVisit && !slices.ContainsFunc(network.Peers(), func(p p2p.PeerStatus) bool { return p.Problem == "" })
	})
}

// catchUp learns what has been approved since the node stopped, if it has.
func (s *store) catchUp(ctx context.Context) error {
	reached, err := s.visit(ctx)
	if errors.Is(err, datadir.ErrInUse) {
		return nil
	} else if err == nil && ctx.Err() == nil && len(reached) == 0 {
		cli.Warn(s.Console, "the node is stopped and no other operator could be reached, so this may be out of date")
	}
	return cmp.Or(err, ctx.Err())
}

// handOver says what becomes of an approval that is on disk, and so cannot fail.
func (s *store) handOver(ctx context.Context) string {
	reached, err := s.visit(ctx)
	var names []string
	for _, i := range reached {
		names = append(names, status.Operator{Number: i, Name: s.member.Cluster.Operators[i].Name}.String())
	}
	switch {
	case errors.Is(err, datadir.ErrInUse):
		return "Your word is recorded, and the running node passes it on. Follow it with 'dvnode status'."
	case len(names) > 0:
		return "Your word is recorded. The node is stopped, so it was handed to " + status.List(names) + ", and counts from now."
	case err != nil:
		cli.Warn(s.Console, err.Error())
	}
	return "Your word is recorded, but the node is stopped and no other operator could be reached. It counts once you start the node."
}

func (s *store) printLines(lines []string) {
	for _, line := range lines {
		cli.Printf(s.Console, "%s%s.\n", strings.ToUpper(line[:1]), line[1:])
	}
}

// positionsOf takes public keys, with commas or spaces between any that share an entry.
func positionsOf(c *cluster.Cluster, entries []string) (positions []int, err error) {
	find := c.Finder()
	keys := strings.Fields(strings.ReplaceAll(strings.Join(entries, " "), ",", " "))
	if len(keys) == 0 && len(entries) > 0 {
		return nil, errors.New("--validator is empty; give a validator's public key")
	}
	for _, key := range keys {
		position, err := find(key)
		if err != nil {
			return nil, fmt.Errorf("--validator: %w", err)
		}
		positions = append(positions, position)
	}
	slices.Sort(positions)
	return slices.Compact(positions), nil
}
