package ceremony

import (
	"encoding/json"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	journalName    = "ceremony.json"
	maxJournalSize = 128 << 20
)

// step is how far a directory has come in its latest ceremony.
type step string

const (
	// The new keys may be on disk. This participant has promised nothing, so they can be thrown away.
	staging step = "staging"
	// All have confirmed that their keys are on disk. From here on the others may finish at any
	// moment, so the old shares are retired and the new ones are never thrown away.
	committed step = "committed"
	// All have signed the cluster file. What is left needs no network.
	signed step = "signed"
	done   step = "done"
)

// journal is what a rerun needs to know. It holds no secret.
type journal struct {
	stored.Header
	Step     step         `json:"step"`
	Plan     cluster.Hash `json:"plan"`
	Previous cluster.Hash `json:"previous,omitzero"`
	Cluster  cluster.Hash `json:"cluster"`
	// Pledge may be to an earlier ceremony's cluster, until this one commits. The first release keeps none.
	Pledge       *pledge `json:"pledge,omitempty"`
	KeepsPledges bool    `json:"keeps_pledges,omitempty"`

	Deposit           cluster.Deposit  `json:"deposit,omitzero"`
	Deposits          cluster.Deposits `json:"deposits,omitempty"`           // in place of Deposit
	DepositSignatures []tbls.Signature `json:"deposit_signatures,omitempty"` // of the cluster's last validators
	Signatures        []userfile.Hex   `json:"signatures,omitempty"`         // on the cluster file
}

func journalFormat(deposits bool) stored.Header { return formatOf("dvnode-ceremony", deposits) }

// readJournal returns the zero journal for a directory that has seen no ceremony.
func readJournal(dir string) (j journal, err error) {
	err = stored.Read(filepath.Join(dir, journalName), maxJournalSize, journalFormat(true), &j)
	if errors.Is(err, fs.ErrNotExist) {
		return journal{}, nil
	}
	return j, err
}

func (j *journal) finished() bool { return j.Step == signed || j.Step == done }

// canFinish reports whether all signatures on a cluster would put it in force here.
func (j *journal) canFinish(hash cluster.Hash) bool { return j.Cluster == hash && j.Step != staging }

// restaged returns the journal for new keys. It keeps an open pledge, since the others may never get this far.
func (j *journal) restaged(plan cluster.Hash, next *cluster.Cluster, deposit cluster.Deposit) journal {
	return journal{Plan: plan, Previous: next.Previous, Cluster: next.Hash, Deposit: deposit, Pledge: j.Pledge}
}

// releasePledge is for when every participant has confirmed this ceremony's keys, and so given up any earlier ones.
func (j *journal) releasePledge() {
	if j.Pledge != nil && j.Pledge.Cluster != j.Cluster {
		j.Pledge = nil
	}
}

// record puts the journal on disk at a step.
func (r *run) record(s step) error {
	next := r.journal
	next.Header, next.Step, next.KeepsPledges = journalFormat(len(next.Deposits) > 0), s, true
	if next.finished() {
		next.Pledge = nil
	}
	text, err := json.MarshalIndent(next, "", "  ")
	if err == nil {
		err = safefile.Replace(filepath.Join(r.Dir.Path, journalName), append(text, '\n'), 0o600)
	}
	if err == nil {
		r.journal = next
	}
	return err
}
