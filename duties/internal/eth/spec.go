// Package eth holds Ethereum's rules as far as a validator needs them: the clock, the forks, and
// what each message looks like. Whatever differs between forks lives here.
package eth

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	dynssz "github.com/pk910/dynamic-ssz"

	"github.com/alea-dv/dvnode/signer"
)

// Spec is a chain's configuration, as its beacon node gives it. It never changes once made.
type Spec struct {
	signer.Chain
	EpochsPerSyncPeriod uint64
	SyncCommitteeSize   uint64

	// The generated SSZ methods assume the mainnet preset, so everything goes through this codec.
	ssz *dynssz.DynSsz
	// forks starts with genesis and holds only what is scheduled, in order.
	forks                          []fork
	blobChanges                    []phase0.Epoch
	gasLimits                      map[phase0.Epoch]uint64
	fuluDue, gloasDue              Deadlines
	syncSubcommitteeSize           uint64
	aggregators, syncAggregators   uint64
	genesisVersion, capellaVersion phase0.Version
	capellaEpoch, gloasEpoch       phase0.Epoch
}

type fork struct {
	name    string
	version phase0.Version
	epoch   phase0.Epoch
	// rank orders the forks of one epoch, with those that this build does not know last.
	rank int
}

// Deadlines are offsets from a slot's start.
type Deadlines struct {
	Attestation, Aggregate, Contribution, PayloadAttestation time.Duration
}

const never = phase0.Epoch(math.MaxUint64)

func knownForks() []string {
	return []string{"GENESIS", "ALTAIR", "BELLATRIX", "CAPELLA", "DENEB", "ELECTRA", "FULU", "GLOAS"}
}

// NewSpec reads what it needs from the values of /eth/v1/config/spec and ignores the rest.
func NewSpec(genesis *apiv1.Genesis, values map[string]any) (*Spec, error) {
	number := func(name string, fallback uint64) uint64 {
		if value, ok := values[name].(uint64); ok {
			return value
		}
		return fallback
	}
	slot, _ := values["SECONDS_PER_SLOT"].(time.Duration)
	if ms := number("SLOT_DURATION_MS", 0); ms > 0 {
		slot = time.Duration(min(ms, math.MaxInt32)) * time.Millisecond
	}
	due := func(name string, fallback uint64) time.Duration {
		return slot * time.Duration(min(number(name, fallback), 10_000)) / 10_000
	}
	s := &Spec{
		Chain: signer.Chain{
			GenesisValidatorsRoot: genesis.GenesisValidatorsRoot,
			Genesis:               genesis.GenesisTime,
			SlotDuration:          slot,
			SlotsPerEpoch:         number("SLOTS_PER_EPOCH", 0),
		},
		EpochsPerSyncPeriod: number("EPOCHS_PER_SYNC_COMMITTEE_PERIOD", 0),
		SyncCommitteeSize:   number("SYNC_COMMITTEE_SIZE", 0),
		ssz:                 dynssz.NewDynSsz(values),
		// Beacon nodes need not list the specification's constants, or values of forks to come.
		fuluDue: Deadlines{
			Attestation:  due("ATTESTATION_DUE_BPS", 3333),
			Aggregate:    due("AGGREGATE_DUE_BPS", 6667),
			Contribution: due("CONTRIBUTION_DUE_BPS", 6667),
		},
		gloasDue: Deadlines{
			Attestation:        due("ATTESTATION_DUE_BPS_GLOAS", 2500),
			Aggregate:          due("AGGREGATE_DUE_BPS_GLOAS", 5000),
			Contribution:       due("CONTRIBUTION_DUE_BPS_GLOAS", 5000),
			PayloadAttestation: due("PAYLOAD_ATTESTATION_DUE_BPS", 7500),
		},
		syncSubcommitteeSize: number("SYNC_COMMITTEE_SIZE", 0) / max(1, number("SYNC_COMMITTEE_SUBNET_COUNT", 4)),
		aggregators:          max(1, number("TARGET_AGGREGATORS_PER_COMMITTEE", 16)),
		syncAggregators:      max(1, number("TARGET_AGGREGATORS_PER_SYNC_SUBCOMMITTEE", 16)),
		genesisVersion:       genesis.GenesisForkVersion,
		capellaEpoch:         phase0.Epoch(number("CAPELLA_FORK_EPOCH", uint64(never))),
		gloasEpoch:           phase0.Epoch(number("GLOAS_FORK_EPOCH", uint64(never))),
		forks:                scheduledForks(genesis.GenesisForkVersion, values),
	}
	s.blobChanges, _ = values["BLOB_SCHEDULE"].([]phase0.Epoch)
	s.gasLimits, _ = values["GAS_LIMIT_SCHEDULE"].(map[phase0.Epoch]uint64)
	s.capellaVersion, _ = values["CAPELLA_FORK_VERSION"].(phase0.Version)

	switch {
	case slot < 10*time.Millisecond || slot > time.Hour:
		return nil, fmt.Errorf("its slots last %v, not between 10ms and an hour", slot)
	case s.SlotsPerEpoch < 2 || s.SlotsPerEpoch > 1024:
		return nil, fmt.Errorf("its SLOTS_PER_EPOCH is %d, not between 2 and 1024", s.SlotsPerEpoch)
	case s.EpochsPerSyncPeriod == 0 || s.syncSubcommitteeSize == 0:
		return nil, errors.New("its spec does not describe the sync committee")
	case phase0.Epoch(number("FULU_FORK_EPOCH", uint64(never))) > s.EpochOf(s.CurrentSlot()):
		return nil, errors.New("its chain has not reached Fulu, the oldest fork that dvnode knows")
	}
	return s, nil
}

func scheduledForks(genesis phase0.Version, values map[string]any) []fork {
	forks := []fork{{name: "GENESIS", version: genesis}}
	for key, value := range values {
		name, isEpoch := strings.CutSuffix(key, "_FORK_EPOCH")
		epoch, isNumber := value.(uint64)
		version, hasVersion := values[name+"_FORK_VERSION"].(phase0.Version)
		if !isEpoch || !isNumber || !hasVersion || phase0.Epoch(epoch) == never {
			continue
		}
		rank := slices.Index(knownForks(), name)
		if rank < 0 {
			rank = len(knownForks())
		}
		forks = append(forks, fork{name: name, version: version, epoch: phase0.Epoch(epoch), rank: rank})
	}
	slices.SortFunc(forks, func(a, b fork) int {
		return cmp.Or(cmp.Compare(a.epoch, b.epoch), cmp.Compare(a.rank, b.rank), cmp.Compare(a.name, b.name))
	})
	return forks
}

// SameForks reports whether both schedule the same forks and gas limits.
func (s *Spec) SameForks(other *Spec) bool {
	return slices.Equal(s.forks, other.forks) && maps.Equal(s.gasLimits, other.gasLimits)
}

// GasLimit is what the network's schedule (EIP-8261) has for the slot, or 0 if it has nothing.
func (s *Spec) GasLimit(slot phase0.Slot) (limit uint64) {
	for _, epoch := range slices.Sorted(maps.Keys(s.gasLimits)) {
		if epoch <= s.EpochOf(slot) {
			limit = s.gasLimits[epoch]
		}
	}
	return limit
}

// InSameFork reports whether both are in the same fork at present.
func (s *Spec) InSameFork(other *Spec) bool {
	epoch := s.EpochOf(s.CurrentSlot())
	return s.forkAt(epoch).CurrentVersion == other.forkAt(epoch).CurrentVersion
}

// ForkCount grows when a beacon node is upgraded for a new fork.
func (s *Spec) ForkCount() int { return len(s.forks) }

// UnknownFork announces a scheduled fork that this build does not know, or returns "".
func (s *Spec) UnknownFork() string {
	for _, f := range s.forks {
		if f.rank == len(knownForks()) {
			return fmt.Sprintf("the chain forks to %.32q at epoch %d, which this dvnode does not know: "+
				"upgrade before then",
				strings.ToLower(f.name), f.epoch)
		}
	}
	return ""
}

// ForkName names the slot's fork in lower case.
func (s *Spec) ForkName(slot phase0.Slot) string { return s.Version(slot).String() }

// Version is the format of the slot's messages. An unknown fork is taken for the newest known one.
func (s *Spec) Version(slot phase0.Slot) spec.DataVersion {
	if s.IsGloas(slot) {
		return spec.DataVersionGloas
	}
	return spec.DataVersionFulu
}

// IsGloas reports whether the slot is in Gloas or later.
func (s *Spec) IsGloas(slot phase0.Slot) bool { return s.EpochOf(slot) >= s.gloasEpoch }

// Due returns the deadlines of the slot's fork.
func (s *Spec) Due(slot phase0.Slot) Deadlines {
	if s.IsGloas(slot) {
		return s.gloasDue
	}
	return s.fuluDue
}

func (s *Spec) forkAt(epoch phase0.Epoch) phase0.Fork {
	last := len(s.forks) - 1
	for s.forks[last].epoch > epoch {
		last--
	}
	return phase0.Fork{
		PreviousVersion: s.forks[max(0, last-1)].version,
		CurrentVersion:  s.forks[last].version,
		Epoch:           s.forks[last].epoch,
	}
}
