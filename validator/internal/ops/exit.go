package ops

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Exit gives this operator's approval for the exit of the validators with these public keys, or of all.
func Exit(ctx context.Context, config ApprovalConfig, publicKeys []string, all bool) error {
	if all == (len(publicKeys) > 0) {
		return errors.New("say which validators are to exit, with either --validator PUBKEY or --all")
	}
	s, err := config.open()
	if err != nil {
		return err
	}
	validators, err := positionsOf(s.member.Cluster, publicKeys)
	if err != nil {
		return err
	} else if all {
		validators = s.AllValidators()
	}
	isNew := slices.ContainsFunc(validators, func(validator int) bool { return !s.ExitApprovers(validator).Has(s.member.Self) })
	if isNew && !config.Yes {
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		s.printLines(s.DescribeExits(validators))
		warning := fmt.Sprintf("A validator that exits can never validate again, and an approval cannot be taken back. This is %s.", s.member.Cluster.Network)
		if err := config.confirm(ctx, warning, "Do you approve the exit of "+status.Count(len(validators), "validator")+"?"); err != nil {
			return err
		}
	}
	if err := s.Update(func(l *approval.Ledger) error { l.ApproveExits(validators); return nil }); err != nil {
		return err
	}
	outcome := s.handOver(ctx)
	s.printLines(s.DescribeExits(validators))
	cli.Printf(config.Console, "%s\nKeep the node running until the chain shows the exit as complete: the duties go on until then.\n", outcome)
	return nil
}
