package ops

import (
	"context"
	"errors"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
)

// SettingsChange is what an operator approves. What it leaves out stays as it is.
type SettingsChange struct {
	// Validators are public keys or indices. Without any, the change is of the cluster's settings.
	Validators   []string
	FeeRecipient string
	GasLimit     uint64
	// Reset puts the validators back on the cluster's settings.
	Reset bool
}

// ShowSettings prints the settings in force, and the changes that wait for approval.
func ShowSettings(ctx context.Context, config ApprovalConfig) error {
	s, err := config.open()
	if err != nil {
		return err
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	s.printSettings()
	if legacy := s.DescribeLegacy(); legacy != "" {
		cli.Warn(s.Console, legacy)
	}
	return nil
}

func (s *store) printSettings() {
	cli.Printf(s.Console, "In force:\n")
	s.printLines(s.DescribeSettings())
	if waiting := s.DescribeChanges(); waiting != nil {
		cli.Printf(s.Console, "\nWaiting for approval:\n")
		s.printLines(waiting)
	}
	if withdrawal := s.DescribeWithdrawal(); withdrawal != "" {
		cli.Printf(s.Console, "\n")
		s.printLines([]string{withdrawal})
	}
}

// ApproveSettings gives this operator's approval for a change, in place of any that is still waiting.
func ApproveSettings(ctx context.Context, config ApprovalConfig, wanted SettingsChange) error {
	s, err := config.openToApprove(ctx)
	if err != nil {
		return err
	}
	defer s.close()
	edit, err := s.parseEdit(wanted)
	if err != nil {
		return err
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	change, err := s.Draft(edit)
	if err != nil {
		return err
	}
	if !s.Alters(change) {
		cli.Printf(config.Console, "That is in force already, so there is nothing to approve.\n\n")
		s.printSettings()
		return nil
	}
	if err := s.confirmChange(ctx, change); err != nil {
		return err
	}
	return s.approveChange(ctx, change)
}

func (s *store) confirmChange(ctx context.Context, change *approval.Change) error {
	if s.ChangeApprovers(change).Has(s.member.Self) {
		return nil
	}
	if !s.Yes {
		s.printLines([]string{s.DescribeChange(change)})
	}
	var replaced string
	if own := s.OwnChange(); own != nil {
		replaced = s.DescribeChange(own) + "; a faulty operator can still use that approval until a later change " +
			"takes effect"
	}
	const warning = "Compare every digit with the source of the request: fees that are paid to a wrong address " +
		"are lost."
	return s.confirmReplacing(ctx, replaced, warning, "this change")
}

// WithdrawSettings takes back this operator's approval for a change that is still waiting. Without one, it
// joins another operator's withdrawal, which lets the change lapse once a threshold has.
func WithdrawSettings(ctx context.Context, config ApprovalConfig) error {
	s, err := config.openToApprove(ctx)
	if err != nil {
		return err
	}
	defer s.close()
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	if s.OwnChange() == nil && s.ChangeApprovers(s.Unchanged()) == 0 {
		return errors.New("no change that you approved is still waiting; " +
			"to undo one that is in force, approve the earlier settings again")
	}
	return s.approveChange(ctx, s.Unchanged())
}

func (s *store) parseEdit(wanted SettingsChange) (edit approval.Edit, err error) {
	switch {
	case wanted.FeeRecipient == "" && wanted.GasLimit == 0 && !wanted.Reset:
		return edit, errors.New("say what is to change, with --fee-recipient, --gas-limit or --reset")
	case wanted.Reset && len(wanted.Validators) == 0:
		return edit, errors.New("--reset puts single validators back on the cluster's settings; " +
			"name them with --validator")
	case wanted.FeeRecipient != "":
		if err := edit.FeeRecipient.UnmarshalText([]byte(wanted.FeeRecipient)); err != nil {
			return edit, cli.FlagError("fee-recipient", err)
		}
	}
	edit.GasLimit, edit.Reset = wanted.GasLimit, wanted.Reset
	if edit.Validators, err = positionsOf(s.member, wanted.Validators); err == nil {
		_, err = s.Draft(edit)
	}
	return edit, err
}

func (s *store) approveChange(ctx context.Context, change *approval.Change) error {
	// Timestamps are whole seconds, and this one must be later than any that was given just now.
	if last := s.LastTimestamp(); !last.After(time.Now()) {
		time.Sleep(time.Until(last.Add(time.Second)))
	}
	err := s.Update(func(l *approval.Ledger) error { return l.ApproveChange(change, s.key, time.Now()) })
	if err != nil {
		return err
	}
	outcome := s.handOver(ctx)
	s.printSettings()
	cli.Printf(s.Console, "\n%s\n", outcome)
	return nil
}
