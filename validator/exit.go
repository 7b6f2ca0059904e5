package validator

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Exit gives this operator's approval for the exit of the validators with these public keys, or of all.
func Exit(ctx context.Context, config ApprovalConfig, publicKeys []string, all bool) error {
	if all == (len(publicKeys) > 0) {
		return errors.New("say which validators are to exit, with either --validator PUBKEY or --all")
	}
	d, err := config.open()
	if err != nil {
		return err
	}
	validators, err := positionsOf(d.member.Cluster, publicKeys)
	if err != nil {
		return err
	} else if all {
		validators = d.AllValidators()
	}
	isNew := slices.ContainsFunc(validators, func(validator int) bool { return !d.ExitApprovers(validator).Has(d.member.Self) })
	if isNew && !config.Yes {
		if err := d.catchUp(ctx); err != nil {
			return err
		}
		d.printLines(d.DescribeExits(validators))
		warning := fmt.Sprintf("A validator that exits can never validate again, and an approval cannot be taken back. This is %s.", d.member.Cluster.Network)
		if err := config.confirm(ctx, warning, "Do you approve the exit of "+status.Count(len(validators), "validator")+"?"); err != nil {
			return err
		}
	}
	if err := d.Update(func(l *approval.Ledger) error { l.ApproveExits(validators); return nil }); err != nil {
		return err
	}
	outcome := d.handOver(ctx)
	d.printLines(d.DescribeExits(validators))
	config.Console.printf("%s\nKeep the node running until the chain shows the exit as complete: the duties go on until then.\n", outcome)
	return nil
}
