package ops

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// exitWording is what the two kinds of exit tell the user.
type exitWording struct{ warning, next string }

// Exit gives this operator's approval for the exit of the validators with these public keys or indices, or of all.
func Exit(ctx context.Context, config ApprovalConfig, validators []string, all bool) error {
	return approveExit(ctx, config, approval.Exit, validators, all, exitWording{
		warning: "A validator that exits can never validate again, and an approval cannot be taken back.",
		next:    "Keep the node running until the chain shows the exit as complete: the duties go on until then.",
	})
}

// PresignExit is Exit for an exit that the nodes sign and keep, and never send.
func PresignExit(ctx context.Context, config ApprovalConfig, validators []string, all bool) error {
	return approveExit(ctx, config, approval.Presign, validators, all, exitWording{
		warning: "Whoever holds a pre-signed exit can end the validator at any time, and every operator's node will " +
			"hold it. It never expires, and cannot be taken back.",
		next: "No node sends this exit. Once it is signed, 'dvnode exit export' writes it.",
	})
}

func approveExit(
	ctx context.Context, config ApprovalConfig, purpose approval.Purpose, names []string, all bool, words exitWording,
) error {
	s, validators, err := config.openFor(ctx, names, all)
	if err != nil {
		return err
	}
	defer s.close()
	if !s.HasApproved(purpose, validators) {
		// Also with --yes, so as to name the same epoch as those who have approved.
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		if !config.Yes {
			s.printLines(s.Describe(purpose, validators))
		}
		warning := fmt.Sprintf("%s This is %s.", words.warning, s.member.Cluster.Network)
		question := fmt.Sprintf("Do you approve the %s of %s?", purpose, status.Count(len(validators), "validator"))
		if err := config.confirm(ctx, warning, question); err != nil {
			return err
		}
	}
	err = s.Update(func(l *approval.Ledger) error { return l.Approve(purpose, validators, s.key, time.Now()) })
	if err != nil {
		return err
	}
	outcome := s.handOver(ctx)
	s.printLines(s.Describe(purpose, validators))
	cli.Printf(config.Console, "%s\n%s\n", outcome, words.next)
	return nil
}

// ExportExits writes each pre-signed exit to INDEX.json in a folder, as a beacon node takes it. With names, it writes
// those validators' or none. The node may be running.
func ExportExits(ctx context.Context, dataDir, out string, names []string, console cli.Console) error {
	member, ledger, err := readApprovals(dataDir)
	if err != nil {
		return err
	}
	validators, err := positionsOf(member, names)
	if err != nil {
		return err
	} else if len(names) == 0 {
		validators = ledger.AllValidators()
	}
	signed, err := ledger.PresignedExits()
	if err != nil {
		return err
	}
	var exits []*phase0.SignedVoluntaryExit
	var lacking []int
	for _, validator := range validators {
		if signed[validator] != nil {
			exits = append(exits, signed[validator])
		} else if len(names) > 0 || ledger.Approvers(approval.Presign, validator) != 0 {
			lacking = append(lacking, validator)
		}
	}
	for _, line := range ledger.Describe(approval.Presign, lacking) {
		cli.Warn(console, "not signed yet is the "+line)
	}
	if len(exits) == 0 || len(names) > 0 && len(lacking) > 0 {
		return fmt.Errorf("nothing was exported; %d operators must run 'dvnode exit --presign', and this node must "+
			"then run with theirs once the validator has an index", member.Cluster.Threshold())
	}
	if err := writeExits(ctx, out, exits, console); err != nil {
		return err
	}
	cli.Printf(console, "%s has the pre-signed exit of %s. Whoever holds such a file can end that validator.\n",
		out, status.Count(len(exits), "validator"))
	return nil
}

// writeExits leaves files alone that are there already, and refuses before it writes any if one differs.
func writeExits(ctx context.Context, dir string, exits []*phase0.SignedVoluntaryExit, console cli.Console) error {
	var paths []string
	var texts [][]byte
	for _, exit := range exits {
		text, err := json.Marshal(exit)
		if err != nil {
			return err
		}
		text = append(text, '\n')
		path := filepath.Join(dir, fmt.Sprintf("%d.json", exit.Message.ValidatorIndex))
		switch there, err := os.ReadFile(path); {
		case errors.Is(err, fs.ErrNotExist):
			paths, texts = append(paths, path), append(texts, text)
		case err != nil:
			return fmt.Errorf("cannot export to %s: %w", dir, err)
		case !bytes.Equal(there, text):
			return fmt.Errorf("%s holds another exit, so nothing was exported; give a new folder with --out", path)
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("cannot export to %s: %w", dir, err)
	}
	return cli.Each(ctx, console.Err, "Writing exits", len(paths), func(i int) error {
		return safefile.Create(paths[i], texts[i], 0o600)
	})
}
