package libp2phost

import (
	"bufio"
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// maxQueued is how many bytes may wait for one peer on one stream. Past it, the oldest go.
	maxQueued     = 64 << 20
	frameOverhead = 128
	// A stream on which nothing has moved for stallTime is replaced. Pings keep an idle one moving.
	stallTime = 10 * time.Second
	pingTime  = 2 * time.Second
	// Attempts to open a stream are this far apart.
	minRetry, maxRetry = 50 * time.Millisecond, 2 * time.Second

	chunkSize = 64 << 10
)

// sender delivers frames to one peer, over one stream after another. What was not acknowledged on a
// stream is sent again on the next, which is harmless to the consensus.
type sender struct {
	open                   func(context.Context) (network.Stream, error)
	up                     atomic.Bool
	queued, retry, drained chan struct{}

	mu sync.Mutex
	// frames are not yet acknowledged, the oldest first. The first sent of them are on the stream.
	frames      []frame
	sent, bytes int
	// abandoned counts frames that were dropped after they were sent, and whose receipts come first.
	abandoned int
}

func newSender(open func(context.Context) (network.Stream, error)) *sender {
	bell := func() chan struct{} { return make(chan struct{}, 1) }
	return &sender{open: open, queued: bell(), retry: bell(), drained: bell()}
}

func (s *sender) push(f frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frames, s.bytes = append(s.frames, f), s.bytes+len(f.message)+frameOverhead
	for s.bytes > maxQueued {
		if s.pop(); s.sent > 0 {
			s.sent, s.abandoned = s.sent-1, s.abandoned+1
		}
	}
	signal(s.queued)
}

func (s *sender) pop() {
	s.bytes -= len(s.frames[0].message) + frameOverhead
	s.frames[0] = frame{}
	s.frames = s.frames[1:]
}

// next returns a frame that is not on the stream yet.
func (s *sender) next() (f frame, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sent == len(s.frames) {
		return f, false
	}
	s.sent++
	return s.frames[s.sent-1], true
}

// acknowledge takes a receipt, and reports whether one was due.
func (s *sender) acknowledge() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.abandoned > 0:
		s.abandoned--
	case s.sent > 0:
		s.sent--
		s.pop()
		signal(s.drained)
	default:
		return false
	}
	return true
}

// rewind prepares for a new stream, and forgets pings and what has expired.
func (s *sender) rewind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sent, s.abandoned = 0, 0
	now := time.Now()
	s.frames = slices.DeleteFunc(s.frames, func(f frame) bool {
		useless := len(f.message) == 0 || !f.expires.IsZero() && f.expires.Before(now)
		if useless {
			s.bytes -= len(f.message) + frameOverhead
		}
		return useless
	})
	signal(s.drained)
}

func (s *sender) idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.frames) == 0
}

func (s *sender) run(ctx context.Context) {
	for pause := minRetry; ctx.Err() == nil; pause = min(2*pause, maxRetry) {
		opening, cancel := context.WithTimeout(ctx, stallTime)
		stream, err := s.open(opening)
		if cancel(); err == nil {
			s.serve(ctx, stream)
		}
		if s.rewind(); s.up.Swap(false) {
			pause = minRetry
		}
		select {
		case <-time.After(pause):
		case <-s.retry:
		case <-ctx.Done():
		}
	}
}

// serve returns when the stream is of no more use.
func (s *sender) serve(ctx context.Context, stream network.Stream) {
	var reading sync.WaitGroup
	defer reading.Wait()
	ctx, broken := context.WithCancel(ctx)
	defer broken()
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	stall := time.AfterFunc(stallTime, broken)
	defer stall.Stop()

	reading.Go(func() {
		defer broken()
		for receipts := bufio.NewReader(stream); ; stall.Reset(stallTime) {
			if _, err := receipts.ReadByte(); err != nil || !s.acknowledge() {
				return
			}
			s.up.Store(true)
		}
	})
	ping := time.NewTimer(0)
	defer ping.Stop()
	for w := bufio.NewWriterSize(stream, chunkSize); ; {
		for f, ok := s.next(); ok; f, ok = s.next() {
			if write(w, f, stall) != nil {
				return
			}
		}
		if w.Flush() != nil {
			return
		}
		select {
		case <-s.queued:
		case <-ping.C:
			s.push(frame{})
			ping.Reset(pingTime)
		case <-ctx.Done():
			return
		}
	}
}

// write counts each whole chunk as progress, since a large frame's receipt can take long on a slow link.
func write(w io.Writer, f frame, stall *time.Timer) error {
	if _, err := w.Write(f.header()); err != nil {
		return err
	}
	for chunk := range slices.Chunk(f.message, chunkSize) {
		if _, err := w.Write(chunk); err != nil {
			return err
		}
		if len(chunk) == chunkSize {
			stall.Reset(stallTime)
		}
	}
	return nil
}
