package node

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/status"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	demotionsName    = "demotions.json"
	maxDemotionsSize = 64 << 10
	maxDemotionCount = 1 << 20
)

type demotionsFile struct {
	stored.Header
	Cluster   cluster.Hash     `json:"cluster"`
	Demotions []storedDemotion `json:"demotions"`
}

type storedDemotion struct {
	Operator userfile.Uint `json:"operator"`
	Slot     userfile.Uint `json:"slot"`
	Reason   string        `json:"reason"`
	Times    userfile.Uint `json:"times"`
	Blocks   userfile.Uint `json:"blocks_left"`
}

func demotionsFormat() stored.Header { return stored.Header{Format: "dvnode-demotions", Version: 1} }

// readDemotions leaves out those from before a reshare, which numbers the operators anew.
func readDemotions(dataDir string, c *cluster.Cluster) (demotions []duties.Demotion, _ error) {
	const remedy = "or delete it, which lifts the demotions here"
	var file demotionsFile
	path := filepath.Join(dataDir, demotionsName)
	switch err := stored.Read(path, maxDemotionsSize, demotionsFormat(), &file); {
	case errors.Is(err, fs.ErrNotExist), err == nil && file.Cluster != c.Hash:
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("%w, %s", err, remedy)
	}
	for _, d := range file.Demotions {
		if d.Operator >= userfile.Uint(len(c.Operators)) || max(d.Times, d.Blocks) > maxDemotionCount {
			return nil, fmt.Errorf("%s has an impossible demotion of operator %d; mend it, %s",
				path, d.Operator, remedy)
		}
		demotions = append(demotions, duties.Demotion{
			Operator: int(d.Operator), Slot: phase0.Slot(d.Slot), Reason: status.Clean(d.Reason, status.MaxSentence),
			Times: int(d.Times), Blocks: int(d.Blocks),
		})
	}
	return demotions, nil
}

func (n *Node) saveDemotions(demotions []duties.Demotion) error {
	file := demotionsFile{Header: demotionsFormat(), Cluster: n.keys.Cluster.Hash}
	for _, d := range demotions {
		file.Demotions = append(file.Demotions, storedDemotion{
			userfile.Uint(d.Operator), userfile.Uint(d.Slot), d.Reason, userfile.Uint(d.Times), userfile.Uint(d.Blocks),
		})
	}
	return stored.Replace(filepath.Join(n.config.DataDir, demotionsName), file)
}

func (n *Node) showBlocks(s *status.Status, demotions []duties.Demotion) {
	s.Operators[s.Self].Builder = &n.config.Builder
	s.Blocks = status.Blocks{Rule: "race", Demotions: []status.Demotion{}}
	if n.approvals.Upgraded() && n.keys.Cluster.Mode == oneshot.Fast {
		s.Blocks.Rule = "choice"
	}
	for _, d := range demotions {
		s.Blocks.Demotions = append(s.Blocks.Demotions, status.Demotion{
			Operator: d.Operator, Slot: uint64(d.Slot), Reason: d.Reason, Times: d.Times, BlocksLeft: d.Blocks,
		})
	}
}
