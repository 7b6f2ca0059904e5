package ops

import (
	"context"
	"time"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
)

// ApproveDeposit gives this operator's approval for new deposit data, in place of any earlier one.
func ApproveDeposit(ctx context.Context, config ApprovalConfig, validators []string, all bool, terms Deposit) error {
	s, positions, err := config.openFor(ctx, validators, all)
	if err != nil {
		return err
	}
	defer s.close()
	request := approval.DepositRequest{Validators: positions}
	if request.Terms, err = terms.parse(s.member.Cluster.Network); err != nil {
		return err
	}
	if !s.DepositApprovers(request).Has(s.member.Self) {
		if err := s.confirmDeposit(ctx, request); err != nil {
			return err
		}
	}
	err = s.Update(func(l *approval.Ledger) error { return l.ApproveDeposit(request, s.key, time.Now()) })
	if err != nil {
		return err
	}
	outcome := s.handOver(ctx)
	s.printLines([]string{s.DescribeDeposit(request)})
	cli.Printf(config.Console, "%s\nOnce it is signed, 'dvnode deposit export' writes the deposit data.\n", outcome)
	return nil
}

func (s *store) confirmDeposit(ctx context.Context, request approval.DepositRequest) error {
	var replaced string
	if !s.Yes {
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		s.printLines([]string{s.DescribeDeposit(request)})
	}
	if own, ok := s.OwnDeposit(); ok && !s.DepositApprovers(request).Has(s.member.Self) {
		replaced = s.DescribeDeposit(own) + "; export that first if it is still needed"
	}
	warning := "Compare every digit with the source of the request. If a validator has had no deposit yet, this can " +
		"decide for good where its stake goes. This is " + s.member.Cluster.Network.String() + "."
	return s.confirmReplacing(ctx, replaced, warning, "this deposit")
}

// ExportDeposit writes the deposit data that was approved last to a new file. The node may be running.
func ExportDeposit(dataDir, out string, console cli.Console) error {
	_, ledger, err := readApprovals(dataDir)
	if err != nil {
		return err
	}
	request, file, err := ledger.DepositData()
	if err != nil {
		return err
	}
	if err := safefile.Create(out, file, 0o644); err != nil {
		return err
	}
	cli.Printf(console, "%s has the %s.\nEvery operator gets the same file, "+
		"and the chain takes it as often as it is sent: deposit it only once.\n", out, ledger.DescribeDeposit(request))
	return nil
}
