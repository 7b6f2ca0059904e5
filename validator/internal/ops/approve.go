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
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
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
	// An approval takes a key share. SharesPasswordFile opens shares that are locked, and RemoteSigner holds them if
	// its URL is set.
	SharesPasswordFile string
	RemoteSigner       signer.RemoteConfig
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
	*approval.Store
	member *datadir.Member
	links  p2p.Config
	// Both are nil for a command that approves nothing, and remote also for shares that are on disk.
	key    approval.Key
	remote *signer.Remote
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
	s.Store, err = approval.Open(member)
	return s, err
}

// openToApprove also opens the key share that endorses. The caller closes the store.
func (c ApprovalConfig) openToApprove(ctx context.Context) (*store, error) {
	s, err := c.open()
	if err != nil {
		return nil, err
	}
	if c.RemoteSigner != (signer.RemoteConfig{}) {
		if s.remote, err = signer.NewRemote(c.RemoteSigner); err != nil {
			return nil, err
		}
	}
	endorser, err := s.member.OpenEndorser(ctx, datadir.Options{PasswordFile: c.SharesPasswordFile, Remote: s.remote})
	if err != nil {
		return nil, fmt.Errorf("an approval takes a key share, and %w", err)
	}
	s.key = approval.KeyOf(ctx, endorser)
	return s, nil
}

// openFor is openToApprove for a command that is about some validators, or all. It returns their positions.
func (c ApprovalConfig) openFor(ctx context.Context, names []string, all bool) (*store, []int, error) {
	if all == (len(names) > 0) {
		return nil, nil, errors.New("say which validators are meant, with either --validator PUBKEY or --all")
	}
	s, err := c.openToApprove(ctx)
	if err != nil {
		return nil, nil, err
	}
	if all {
		return s, s.AllValidators(), nil
	}
	validators, err := positionsOf(s.member, names)
	return s, validators, err
}

func (s *store) close() {
	if s.remote != nil {
		s.remote.Close()
	}
}

// readApprovals is for commands that write nothing to the data directory, and meet no other operator.
func readApprovals(dataDir string) (*datadir.Member, *approval.Ledger, error) {
	member, err := datadir.Inspect(dataDir)
	if err != nil {
		return nil, nil, err
	}
	approvals, err := approval.Open(member)
	return member, approvals.Ledger, err
}

// confirmReplacing asks whether to approve something. If that replaces an earlier approval, it says so even with --yes.
func (s *store) confirmReplacing(ctx context.Context, replaced, warning, what string) error {
	if replaced == "" {
		return s.confirm(ctx, warning, "Do you approve "+what+"?")
	}
	cli.Warn(s.Console, "this takes the place of your approval for the "+replaced)
	return s.confirm(ctx, warning, "Do you approve "+what+" in place of the earlier one?")
}

// visit swaps approvals with the other operators in the place of a stopped node, and returns those
// that it reached. Under a running node, which does that all the time, it fails with ErrInUse.
func (s *store) visit(ctx context.Context) (reached []int, err error) {
	dir, err := datadir.Lock(s.DataDir) // No two processes may speak under one identity.
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return s.swap(ctx, func() bool { return false })
}

// glance is visit for a command that only reads. It takes no lock, and leaves as soon as the node starts.
func (s *store) glance(ctx context.Context) (reached []int, err error) {
	if datadir.InUse(s.DataDir) {
		return nil, datadir.ErrInUse
	}
	return s.swap(ctx, func() bool { return datadir.InUse(s.DataDir) })
}

func (s *store) swap(ctx context.Context, mustLeave func() bool) (reached []int, err error) {
	visitor, links := approval.NewVisitor(s.Store, s.key), s.links
	links.Listen, links.Announce, links.ReceiveGossip = nil, nil, visitor.Receive
	links.Status = func() []byte {
		heartbeat := peering.Heartbeat{Problem: "it is stopped, and has only come to swap approvals"}
		heartbeat.SetApprovals(visitor.Digest())
		encoded, _ := json.Marshal(heartbeat)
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
	return visitor.Swap(visiting, &peering.Gossip{Network: network}, mustLeave, func() bool {
		return time.Since(began) > shortestVisit &&
			!slices.ContainsFunc(network.Peers(), func(p p2p.PeerStatus) bool { return p.Problem == "" })
	})
}

// catchUp learns what has been approved since the node stopped, if it has.
func (s *store) catchUp(ctx context.Context) error {
	visit := s.visit
	if s.key == nil {
		visit = s.glance
	}
	reached, err := visit(ctx)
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
		return "Your word is recorded. The node is stopped, so it was handed to " + status.List(names) +
			", and counts from now."
	case err != nil:
		cli.Warn(s.Console, err.Error())
	}
	return "Your word is recorded, but the node is stopped and no other operator could be reached. " +
		"It counts once you start the node."
}

func (s *store) printLines(lines []string) {
	for _, line := range lines {
		cli.Printf(s.Console, "%s%s.\n", strings.ToUpper(line[:1]), line[1:])
	}
}

// positionsOf takes public keys and indices, with commas or spaces between any that share an entry.
func positionsOf(m *datadir.Member, entries []string) (positions []int, err error) {
	find := approval.Finder(m)
	keys := strings.Fields(strings.ReplaceAll(strings.Join(entries, " "), ",", " "))
	if len(keys) == 0 && len(entries) > 0 {
		return nil, errors.New("--validator is empty; give a validator's public key or index")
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
