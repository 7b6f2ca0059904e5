package journal

import (
	"context"
	"log/slog"
	"strings"
	"time"
	"unicode"

	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// settle is how long a fault must last, or be gone, before the log says so.
	settle = 2 * time.Second
	// startGrace spares the log the links and duties that every start lacks for a moment.
	startGrace = 5 * time.Second
	reminder   = 15 * time.Minute
)

// fault is a finding as the log knows it. It is kept for a while after it has
// gone, so that one that comes and goes is told ever more rarely.
type fault struct {
	since, seen, written time.Time
	pause                time.Duration
	// told is the text that the log last gave, and empty once it has said that the fault is over.
	told string
}

// WriteFaults logs each fault of s when it begins, changes and ends, and now and then while it lasts.
func (j *Journal) WriteFaults(s *status.Status) {
	now := s.Time
	if j.started.IsZero() {
		j.started = now
		if !s.Ready {
			j.logger.Info("waiting for beacon nodes and the other operators")
		}
	}
	for _, finding := range s.Findings {
		// Past misses have their own lines, and so has a beacon node while another is usable.
		beacon := strings.HasPrefix(finding.Key, "beacon/")
		if finding.Level == status.Fail || !beacon && finding.Key != status.KeyDuties {
			j.writeFault(now, finding)
		} else if f := j.faults[finding.Key]; beacon && f != nil {
			f.seen, f.since = now, time.Time{} // It matters less now, but is not resolved.
		}
	}
	for key, f := range j.faults {
		gone := now.Sub(f.seen)
		if gone > 0 {
			f.since = time.Time{}
		}
		if gone >= settle && f.told != "" {
			j.logger.Info("resolved", "was", f.told)
			f.told = ""
		}
		if gone >= reminder {
			delete(j.faults, key)
		}
	}
	if s.Ready && !j.ready {
		j.ready = true
		j.logger.Info("ready")
	}
}

func (j *Journal) writeFault(now time.Time, finding status.Finding) {
	f := j.faults[finding.Key]
	if f == nil {
		f = new(fault)
		j.faults[finding.Key] = f
	}
	if f.seen = now; f.since.IsZero() {
		f.since = now
	}
	wait, pause := reminder, f.pause
	if gist(f.told) != gist(finding.Text) {
		wait, pause = f.pause, min(max(2*f.pause, settle), reminder)
	}
	if now.Sub(f.since) < settle || now.Sub(j.started) < startGrace || now.Sub(f.written) < wait {
		return
	}
	level := slog.LevelWarn
	if finding.Level == status.Fail {
		level = slog.LevelError
	}
	j.logger.Log(context.Background(), level, finding.Text, "remedy", finding.Remedy)
	f.told, f.written, f.pause = finding.Text, now, pause
}

// gist is a text without its numbers, so that a countdown does not make a lasting fault look new.
func gist(text string) string {
	return strings.Join(strings.FieldsFunc(text, unicode.IsDigit), "")
}
