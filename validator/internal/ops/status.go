package ops

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
)

// WriteStatus shows what the status page shows, for the node that runs from a data directory.
func WriteStatus(ctx context.Context, out io.Writer, dataDir string, asJSON bool) error {
	s, err := monitor.Fetch(ctx, dataDir)
	if errors.Is(err, monitor.ErrNotRunning) {
		if _, err := datadir.ReadIdentity(dataDir); err != nil {
			return err
		}
		return fmt.Errorf("%w from %s; start it with 'dvnode run', or check the set-up with 'dvnode doctor'",
			err, dataDir)
	} else if err != nil {
		return err
	}
	if !asJSON {
		return s.WriteText(out, cli.WantsColor(out))
	}
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(s)
}
