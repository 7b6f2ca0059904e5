package cli

import (
	"context"
	"io"
	"runtime"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/sync/errgroup"
)

// Bar is a progress bar that goroutines may share. A nil Bar shows nothing.
type Bar struct{ bar *progressbar.ProgressBar }

// NewBar returns a bar of total steps, or nil if to is not a terminal.
func NewBar(to io.Writer, label string, total int) *Bar {
	if total < 1 || !isTerminal(to) {
		return nil
	}
	return &Bar{progressbar.NewOptions(total,
		progressbar.OptionSetWriter(to),
		progressbar.OptionSetDescription(label),
		progressbar.OptionSetWidth(20),
		progressbar.OptionShowCount(),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionClearOnFinish(),
	)}
}

// Add counts finished steps.
func (b *Bar) Add(steps int) {
	if b != nil {
		_ = b.bar.Add(steps) // A terminal that has gone must not stop the work.
	}
}

// Close takes the bar off the screen.
func (b *Bar) Close() {
	if b != nil {
		_ = b.bar.Finish()
	}
}

// Each calls step for 0 to total-1 on every core, under a bar, until one fails or ctx ends.
func Each(ctx context.Context, to io.Writer, label string, total int, step func(i int) error) error {
	bar := NewBar(to, label, total)
	defer bar.Close()
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < total && running.Err() == nil; i++ {
		group.Go(func() error {
			defer bar.Add(1)
			return step(i)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}
