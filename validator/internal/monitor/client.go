package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/validator/internal/status"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	noticeName    = "monitor.json"
	maxNoticeSize = 4 << 10
	maxStatusSize = 4 << 20
	fetchTimeout  = 10 * time.Second
)

// ErrNotRunning means that no node runs from the data directory.
var ErrNotRunning = errors.New("dvnode is not running")

// notice lies in the data directory while a node runs, so that other commands find it.
type notice struct {
	stored.Header
	URL string `json:"url"`
	// Started tells this node from one that took over its port after a crash.
	Started time.Time `json:"started"`
}

func noticeFormat() stored.Header { return stored.Header{Format: "dvnode-monitor", Version: 1} }

// Announce leaves the server's address in the data directory, until withdraw is called.
func (s *Server) Announce(dataDir string, started time.Time) (withdraw func(), err error) {
	path := filepath.Join(dataDir, noticeName)
	return func() { _ = os.Remove(path) }, stored.Replace(path, notice{noticeFormat(), s.URL(), started})
}

// Fetch asks the node that runs from a data directory for its status.
func Fetch(ctx context.Context, dataDir string) (*status.Status, error) {
	var n notice
	path := filepath.Join(dataDir, noticeName)
	if err := stored.Read(path, maxNoticeSize, noticeFormat(), &n); errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNotRunning
	} else if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, n.URL+statusPath, nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{ // It uses no proxy, whatever the environment says.
		Transport:     &http.Transport{DialContext: sockets.Dial, DisableKeepAlives: true},
		Timeout:       fetchTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, ErrNotRunning
	} else if err != nil {
		return nil,
			fmt.Errorf("the node does not answer (%w); look at its log, and restart it if that has stopped too", err)
	}
	defer response.Body.Close()
	s := new(status.Status)
	err = json.NewDecoder(io.LimitReader(response.Body, maxStatusSize)).Decode(s)
	switch {
	case s.Version > status.Header().Version:
		return nil, errors.New("the running node is newer than this command; use the same dvnode for both")
	case err != nil || !s.Started.Equal(n.Started) || s.Self < 0 || s.Self >= len(s.Operators):
		return nil, ErrNotRunning
	}
	return s, nil
}
