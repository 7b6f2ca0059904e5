package beacon

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"
)

const (
	// batchSize keeps the largest messages, aggregates, under the 1 MiB that proxies allow a body.
	batchSize = 500
	// batchesAtOnce covers a slot's attestations for 250,000 validators.
	batchesAtOnce = 16
	// maxTries finds a bad message or two in a batch, and spares a node that refuses them all.
	maxTries = 32
)

// tellInBatches sends the batches side by side, so that none waits for another or is lost with it.
// A failure that is worth another try comes before a refusal.
func tellInBatches[M any](ctx context.Context, p *Pool, route request, messages []M) error {
	batches := slices.Collect(slices.Chunk(messages, batchSize))
	refusals := make([]error, len(batches))
	var group errgroup.Group
	group.SetLimit(batchesAtOnce)
	for i, batch := range batches {
		group.Go(func() error {
			err := tell(ctx, p, func(ctx context.Context, n *node) error {
				return halveUntilTaken(batch, func(part []M) error { return postJSON(ctx, n, route, part) })
			})
			if IsRefusal(err) {
				refusals[i], err = err, nil
			}
			return err
		})
	}
	failure := group.Wait()
	return cmp.Or(failure, cmp.Or(refusals...))
}

// halveUntilTaken gets the good messages past a node that drops a whole list for one bad message,
// as Prysm does on several routes, or for its size.
func halveUntilTaken[M any](batch []M, send func([]M) error) (refusal error) {
	parts := [][]M{batch}
	for i := 0; i < len(parts); i++ {
		switch part, err := parts[i], send(parts[i]); {
		// A list that is refused whole for one known message may have others that are not.
		case err == nil, unlessKnown(err) == nil && (len(part) == 1 || namesFailures(err)):
		case !hasStatus(err, http.StatusBadRequest, http.StatusRequestEntityTooLarge):
			return err
		case len(part) > 1 && len(parts)+2 <= maxTries && !namesFailures(err):
			parts = append(parts, part[:len(part)/2], part[len(part)/2:])
		default:
			refusal = cmp.Or(refusal, err)
		}
	}
	return refusal
}

// namesFailures reports whether the node listed what it refused, and so has taken the rest.
func namesFailures(err error) bool {
	status, ok := errors.AsType[*statusError](err)
	return ok && status.partial
}
