package ops

import (
	"context"

	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
)

// ClearSighting lets a node that has seen its keys live elsewhere watch again. It may be running.
func ClearSighting(ctx context.Context, config ApprovalConfig) error {
	if _, err := datadir.ReadIdentity(config.DataDir); err != nil {
		return err
	}
	sighting, err := doppelganger.Sighting(config.DataDir)
	if err != nil {
		return err
	} else if sighting == "" {
		cli.Printf(config.Console, "There is no sighting to clear.\n")
		return nil
	}
	err = config.confirm(ctx,
		"The watch saw that "+sighting+". Two clients with the same keys get the validators slashed.",
		"Is the other client stopped for good?")
	if err != nil {
		return err
	}
	if err := doppelganger.Clear(config.DataDir); err != nil {
		return err
	}
	cli.Printf(config.Console,
		"Cleared. The node watches two more whole epochs before it signs. Each operator clears their own node.\n")
	return nil
}
