package ceremony

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// prepare finds out all that could fail in this directory alone, before anybody waits for it.
func (r *run) prepare(ctx context.Context) error {
	if err := r.assumePledge(); err != nil {
		return err
	}
	if r.journal.Step == committed && !r.resumes() && !r.Abandon {
		return fmt.Errorf("%s is in the middle of ceremony %s, which others may have finished; "+
			"run that one again or, if nobody finished it, give --abandon",
			r.Dir.Path, r.journal.Plan.Short())
	}
	if err := r.journal.Pledge.check(r.Plan); err != nil {
		return err
	}
	if r.journal.Step == committed && r.resumes() {
		r.Say("An earlier run came close to the end. If another operator finished it, " +
			"you need not wait: give its cluster.json with --finish.")
	}
	if err := cmp.Or(r.Dir.CheckUserForKeys(), r.checkDate(), r.checkPasswordFile()); err != nil {
		return err
	}
	current, err := r.Dir.Member()
	switch {
	case errors.Is(err, datadir.ErrNoCluster) && r.isOperator():
		err = nil
	case err != nil:
	case r.Plan.Previous == nil:
		err = fmt.Errorf("%s already belongs to cluster %s; "+
			"use a new data directory, or 'dvnode reshare' to change that cluster",
			r.Dir.Path, current.Cluster.Hash.Short())
	case current.Cluster.Hash != r.Plan.Previous.Hash:
		err = fmt.Errorf("%s belongs to cluster %s, and the plan is for cluster %s; make a plan from the cluster as "+
			"it is now or, if this operator had left it, join with a new data directory",
			r.Dir.Path, current.Cluster.Hash.Short(), r.Plan.Previous.Hash.Short())
	default:
		err = r.openOld(ctx, current)
	}
	if err == nil && r.Plan.Origin != nil {
		return r.prepareMove(ctx)
	}
	if err != nil || !r.isOperator() {
		return err
	}
	if path := filepath.Join(r.Dir.Path, datadir.DepositDataName); r.Plan.Previous == nil {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s is left from other keys; move it away", path)
		}
	}
	_, err = r.Dir.Password(ctx, r.Options.PasswordFile)
	return err
}

func (r *run) checkPasswordFile() error {
	if info, err := os.Stat(r.Options.PasswordFile); err == nil && info.Mode()&fs.ModeNamedPipe != 0 {
		return fmt.Errorf("a ceremony reads %s more than once, so it cannot be a pipe; put the password in a file",
			r.Options.PasswordFile)
	}
	return nil
}

// checkDate refuses settings from the future, which no approval could change until then.
func (r *run) checkDate() error {
	const clockError = 10 * time.Minute
	if dated := time.Unix(int64(r.Plan.Settings.Timestamp), 0); time.Until(dated) > clockError {
		return fmt.Errorf("the %s's settings have the timestamp %s, which is in the future; "+
			"check the clock here and where the file was written",
			r.Plan.noun(), dated.UTC().Format("2006-01-02 15:04:05 UTC"))
	}
	return nil
}

func (r *run) openOld(ctx context.Context, current *datadir.Member) (err error) {
	// Shares that an unfinished reshare retired may not sign, but must still be handed over.
	by, _ := current.Retired()
	unfinished := r.journal.Previous == current.Cluster.Hash && !r.journal.finished()
	if by != datadir.Reshared || !unfinished {
		if err := current.CheckNotRetired(); err != nil {
			return err
		}
	}
	r.old = current
	if r.oldHistory, err = r.Dir.Export(current.Cluster); err != nil {
		return err
	}
	if r.oldShares, err = current.ReadShares(ctx, r.Options); errors.Is(err, datadir.ErrNoShares) {
		r.Say("This directory holds no keystores, so the other operators must hand the keys over without it.")
		return nil
	}
	return err
}
