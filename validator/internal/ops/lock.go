package ops

import (
	"context"

	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// LockShares makes a stopped node's shares, and any that it gets later, need
// the password in a file outside its data directory.
func LockShares(ctx context.Context, dataDir, passwordFile string) error {
	dir, err := datadir.Lock(dataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.LockShares(ctx, passwordFile)
}

// UnlockShares undoes LockShares.
func UnlockShares(ctx context.Context, dataDir, passwordFile string) error {
	dir, err := datadir.Lock(dataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.UnlockShares(ctx, passwordFile)
}
