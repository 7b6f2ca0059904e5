package approval

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const maxIndicesSize = 16 << 20

// indicesFile is what the node has learned from its beacon nodes, for commands, which have none.
type indicesFile struct {
	stored.Header
	Indices map[int]uint64 `json:"indices"` // by position
}

func indicesFormat() stored.Header { return stored.Header{Format: "dvnode-indices", Version: 1} }

func indicesPath(m *datadir.Member) string { return filepath.Join(folder(m), "indices.json") }

func readIndices(m *datadir.Member) (map[int]uint64, error) {
	var file indicesFile
	err := stored.Read(indicesPath(m), maxIndicesSize, indicesFormat(), &file)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return file.Indices, err
}

// indexKeeper writes the validators' indices down as they become known.
type indexKeeper struct {
	member  *datadir.Member
	indices map[int]uint64
	unsaved bool
	next    time.Time
	problem error
}

func newIndexKeeper(m *datadir.Member) *indexKeeper {
	k := &indexKeeper{member: m, indices: map[int]uint64{}}
	if known, err := readIndices(m); err == nil { // A damaged file is written anew.
		maps.Copy(k.indices, known)
	}
	return k
}

func (k *indexKeeper) step(chain Chain) error {
	if time.Now().Before(k.next) {
		return k.problem
	}
	validators := len(k.member.Cluster.Validators)
	k.next = time.Now().Add(time.Second + time.Duration(validators)*surveyPause)
	for validator := range validators {
		index, state := chain.Validator(validator)
		known, ok := k.indices[validator]
		if state != apiv1.ValidatorStateUnknown && (!ok || phase0.ValidatorIndex(known) != index) {
			k.indices[validator], k.unsaved = uint64(index), true
		}
	}
	if k.unsaved {
		if k.problem = makeFolder(folder(k.member), k.member.Path); k.problem == nil {
			k.problem = stored.Replace(indicesPath(k.member), indicesFile{indicesFormat(), k.indices})
		}
		k.unsaved = k.problem != nil
	}
	return k.problem
}

// Finder returns a function that finds a validator's position by its public key or its index.
func Finder(m *datadir.Member) func(text string) (position int, err error) {
	byKey := m.Cluster.Finder()
	var byIndex map[uint64]int
	return func(text string) (int, error) {
		index, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
		if err != nil {
			return byKey(text)
		}
		if byIndex == nil {
			indices, err := readIndices(m)
			if err != nil {
				return 0, fmt.Errorf("%w, or give the validator's public key", err)
			}
			byIndex = map[uint64]int{}
			for position, index := range indices {
				if position >= 0 && position < len(m.Cluster.Validators) {
					byIndex[index] = position
				}
			}
		}
		position, known := byIndex[index]
		switch unseen := len(m.Cluster.Validators) - len(byIndex); {
		case known:
			return position, nil
		case unseen > 0:
			return 0, fmt.Errorf("the node has not seen a validator with index %d in this cluster, "+
				"and has yet to find %d of them on the chain; run it first, or give the validator's public key",
				index, unseen)
		}
		return 0, fmt.Errorf("validator %d is not one of this cluster's validators; check the index", index)
	}
}
