package node

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

func (n *Node) openApprovals() (err error) {
	if n.graffiti, err = parseGraffiti(n.keys.Cluster, n.config.ValidatorGraffiti); err != nil {
		return err
	}
	n.approvals, err = approval.NewService(approval.Config{
		Member: n.keys.Member, Signer: n.keys.Signer, Endorser: n.keys.Endorser,
		Clock: n.clock, Logger: n.config.Logger,
	})
	return err
}

// clock returns nil until a beacon node has answered.
func (n *Node) clock() *signer.Chain {
	if n.chain.Load() == nil {
		n.chain.CompareAndSwap(nil, n.engine.Status().Chain)
	}
	return n.chain.Load()
}

func (n *Node) settings(validator int) duties.Settings {
	settings := n.approvals.Settings(validator)
	// The cluster file always names a gas limit, so the default stands for none.
	settings.DefaultGasLimit = settings.GasLimit == n.keys.Cluster.Network.GasLimit()
	own, given := n.graffiti[validator]
	if settings.Graffiti = n.config.Graffiti; given {
		settings.Graffiti = own
	}
	return settings
}

func (n *Node) showApprovals(s *status.Status) {
	inForce := n.approvals.InForce()
	s.Settings = status.Settings{FeeRecipient: inForce.FeeRecipient.String(), GasLimit: uint64(inForce.GasLimit)}
	for _, override := range inForce.Overrides {
		s.Settings.Overridden += len(override.Validators)
	}
	pending, problem := n.approvals.Pending()
	s.Approvals = []string{}
	for _, line := range pending {
		s.Approvals = append(s.Approvals, status.Clean(line, 4*status.MaxSentence))
	}
	if problem != nil {
		s.Warnings = append(s.Warnings, status.Finding{
			Level: status.Warn, Key: "approvals", Text: status.Sentence(problem),
			Remedy: "The node keeps trying. Check the disk, the data directory's owner and any remote signer.",
		})
	}
}

// parseGraffiti reads entries written PUBKEY=TEXT.
func parseGraffiti(c *cluster.Cluster, entries []string) (map[int]string, error) {
	graffiti := map[int]string{}
	if len(entries) == 0 {
		return graffiti, nil
	}
	find := c.Finder()
	for _, entry := range entries {
		key, text, found := strings.Cut(entry, "=")
		if !found {
			return nil, fmt.Errorf("--validator-graffiti %.14q is not PUBKEY=TEXT; give the validator's public key, "+
				"=, and the text", entry)
		}
		validator, err := find(key)
		text = strings.TrimSpace(text)
		if earlier, given := graffiti[validator]; err == nil && given && earlier != text {
			err = fmt.Errorf("validator %s has two; keep one", c.Validators[validator].PublicKey)
		}
		if err = cmp.Or(err, checkGraffiti(text)); err != nil {
			return nil, fmt.Errorf("--validator-graffiti: %w", err)
		}
		graffiti[validator] = text
	}
	return graffiti, nil
}

func checkGraffiti(text string) error {
	if len(text) > maxGraffiti {
		return fmt.Errorf("the graffiti has %d bytes and a block has room for %d; shorten it", len(text), maxGraffiti)
	}
	return nil
}
