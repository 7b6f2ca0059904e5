// Package diskrecord keeps, in one small file, what a [oneshot.Engine] must know after a restart.
package diskrecord

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/alea-dv/dvnode/internal/safefile"
)

const (
	format  = "oneshot-record"
	version = 1
	maxSize = 4 << 10
)

type content struct {
	Format  string  `json:"format"`
	Version int     `json:"version"`
	Slot    *uint64 `json:"slot"` // the highest that was entered
}

// Record is a [oneshot.Record]. It is safe for concurrent use. Only one process may use its file at a time.
type Record struct {
	path    string
	earlier *uint64 // the highest slot of an earlier run, if any

	mu      sync.Mutex
	written *uint64
}

// Open reads the file at path. If there is none, this is the operator's first run.
func Open(path string) (*Record, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &Record{path: path}, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	var c content
	err = json.NewDecoder(io.LimitReader(file, maxSize)).Decode(&c)
	switch {
	case c.Format == format && c.Version > version:
		return nil, fmt.Errorf("%s was written by a later release", path)
	case err != nil || c.Format != format || c.Version != version || c.Slot == nil:
		return nil, fmt.Errorf("%s is not a whole consensus record; delete it once every instance that this "+
			"operator started has expired", path)
	}
	return &Record{path: path, earlier: c.Slot}, nil
}

// Enter implements [oneshot.Record]. It writes only for a slot above all before it, so a host can take the
// disk out of an instance's way by entering each slot ahead of time.
func (r *Record) Enter(slot uint64) error {
	if r.earlier != nil && slot <= *r.earlier {
		return fmt.Errorf("before its restart, this operator may have spoken in slots up to %d", *r.earlier)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.written != nil && slot <= *r.written {
		return nil
	}
	data, _ := json.Marshal(content{format, version, &slot}) // It has nothing that can fail.
	err := safefile.Replace(r.path, append(data, '\n'), 0o600)
	if err == nil {
		r.written = &slot
	}
	return err
}
