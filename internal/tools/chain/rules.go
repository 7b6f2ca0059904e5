package chain

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"strconv"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	dynssz "github.com/pk910/dynamic-ssz"
)

// Preset names a set of sizes of the consensus specifications.
type Preset string

// The presets.
const (
	Minimal Preset = "minimal"
	Mainnet Preset = "mainnet"
	// Gnosis is Mainnet with shorter epochs, a longer sync period and fewer withdrawals.
	Gnosis Preset = "gnosis"
)

// SlotsPerEpoch returns the length of the preset's epochs.
func (p Preset) SlotsPerEpoch() uint64 { return p.pickWithGnosis(8, 32, 16) }

// Network returns the genesis fork version, in hexadecimal.
func (p Preset) Network() string { return fmt.Sprintf("%#x", p.version(0)) }

func (p Preset) version(fork byte) phase0.Version {
	return phase0.Version{fork, 0, 0, byte(p.pickWithGnosis(1, 0, 0x64))}
}

func (p Preset) pickWithGnosis(minimal, mainnet, gnosis uint64) uint64 {
	if p == Gnosis {
		return gnosis
	}
	return p.pick(minimal, mainnet)
}

func (p Preset) pick(minimal, mainnet uint64) uint64 {
	if p == Minimal {
		return minimal
	}
	return mainnet
}

const (
	farFuture        = math.MaxUint64
	selfBuild        = math.MaxUint64
	clockDisparity   = 500 * time.Millisecond
	epochsKept       = 3
	maxSeedLookahead = 4
	syncSubnets      = 4
	aggregatorTarget = 16
	maxAttestations  = 8
	maxPayloadVotes  = 4
	maxExits         = 16
	maxBlobs         = 21
	proofsPerBlob    = 128
	payloadDueBPS    = 5000
)

// The first byte of each fork's version.
const (
	genesisFork = 0
	capellaFork = 3
	fuluFork    = 6
	gloasFork   = 7
	unknownFork = 0x42
)

// The first byte of each domain type.
const (
	domainProposer      = 0x00
	domainAttester      = 0x01
	domainRandao        = 0x02
	domainExit          = 0x04
	domainSelection     = 0x05
	domainAggregate     = 0x06
	domainSync          = 0x07
	domainSyncSelection = 0x08
	domainContribution  = 0x09
	domainEnvelope      = 0x0b
	domainPayloadVote   = 0x0c
	domainPreferences   = 0x0d
)

// rules is what never changes about a chain: its sizes, forks and domains.
type rules struct {
	preset         Preset
	slotsPerEpoch  uint64
	maxCommittees  uint64
	committeeSize  uint64
	syncSize       uint64
	syncPeriod     uint64 // in epochs
	payloadSeats   uint64
	gloasEpoch     phase0.Epoch
	validatorsRoot phase0.Root
	forks          []*phase0.Fork
	published      map[string]any
	ssz            *dynssz.DynSsz
}

func newRules(config Config) (*rules, error) {
	p := config.Preset
	if p != Minimal && p != Mainnet && p != Gnosis {
		return nil, fmt.Errorf("the preset is %q, and must be minimal, mainnet or gnosis", p)
	}
	r := &rules{
		preset:         p,
		slotsPerEpoch:  p.SlotsPerEpoch(),
		maxCommittees:  p.pick(4, 64),
		committeeSize:  p.pick(4, 128),
		syncSize:       p.pick(32, 512),
		syncPeriod:     p.pickWithGnosis(8, 256, 512),
		payloadSeats:   p.pick(16, 512),
		gloasEpoch:     config.GloasEpoch,
		validatorsRoot: sha256.Sum256(fmt.Appendf(nil, "dvnode %s %d", p, config.Seed)),
	}
	if config.ValidatorsRoot != (phase0.Root{}) {
		r.validatorsRoot = config.ValidatorsRoot
	}
	if r.gloasEpoch == 0 {
		r.gloasEpoch = farFuture
	}
	sizes := map[string]any{}
	r.published = map[string]any{
		"CONFIG_NAME": "devnet",
		"PRESET_BASE": p,
		// Real nodes publish values that are neither numbers nor strings, and more with each fork.
		"BLOB_SCHEDULE":   []map[string]string{{"EPOCH": "0", "MAX_BLOBS_PER_BLOCK": strconv.Itoa(maxBlobs)}},
		"UNKNOWN_SETTING": map[string]any{"ENABLED": true, "RATIO": 0.5, "LIMIT": nil},
	}
	for name, value := range r.numbers(config.SlotTime) {
		sizes[name] = value
		r.published[name] = strconv.FormatUint(value, 10)
	}
	r.ssz = dynssz.NewDynSsz(sizes)
	maps.Copy(r.published, domainTypes())

	for fork, name := range []string{"GENESIS", "ALTAIR", "BELLATRIX", "CAPELLA", "DENEB", "ELECTRA", "FULU"} {
		r.schedule(name, byte(fork), 0)
	}
	r.schedule("GLOAS", gloasFork, r.gloasEpoch)
	if config.UnknownForkEpoch != 0 {
		r.schedule("ZOSMA", unknownFork, config.UnknownForkEpoch)
	}
	return r, nil
}

func (r *rules) schedule(name string, fork byte, epoch phase0.Epoch) {
	version := r.preset.version(fork)
	previous := version
	if fork != genesisFork {
		previous = r.forks[len(r.forks)-1].CurrentVersion
		r.published[name+"_FORK_EPOCH"] = strconv.FormatUint(uint64(epoch), 10)
	}
	r.published[name+"_FORK_VERSION"] = fmt.Sprintf("%#x", version)
	r.forks = append(r.forks, &phase0.Fork{PreviousVersion: previous, CurrentVersion: version, Epoch: epoch})
}

func (r *rules) numbers(slotTime time.Duration) map[string]uint64 {
	numbers := map[string]uint64{
		"AGGREGATE_DUE_BPS":                        6667,
		"AGGREGATE_DUE_BPS_GLOAS":                  5000,
		"ATTESTATION_DUE_BPS":                      3333,
		"ATTESTATION_DUE_BPS_GLOAS":                2500,
		"BUILDER_INDEX_SELF_BUILD":                 selfBuild,
		"CELLS_PER_EXT_BLOB":                       proofsPerBlob,
		"CONTRIBUTION_DUE_BPS":                     6667,
		"CONTRIBUTION_DUE_BPS_GLOAS":               5000,
		"EPOCHS_PER_SYNC_COMMITTEE_PERIOD":         r.syncPeriod,
		"FAR_FUTURE_EPOCH":                         farFuture,
		"FIELD_ELEMENTS_PER_BLOB":                  4096,
		"FIELD_ELEMENTS_PER_EXT_BLOB":              8192,
		"MAXIMUM_GOSSIP_CLOCK_DISPARITY":           uint64(clockDisparity.Milliseconds()),
		"MAX_ATTESTATIONS_ELECTRA":                 maxAttestations,
		"MAX_BLOB_COMMITMENTS_PER_BLOCK":           4096,
		"MAX_COMMITTEES_PER_SLOT":                  r.maxCommittees,
		"MAX_PAYLOAD_ATTESTATIONS":                 maxPayloadVotes,
		"MAX_SEED_LOOKAHEAD":                       maxSeedLookahead,
		"MAX_VALIDATORS_PER_COMMITTEE":             2048,
		"MAX_VOLUNTARY_EXITS":                      maxExits,
		"MAX_WITHDRAWALS_PER_PAYLOAD":              r.preset.pickWithGnosis(4, 16, 8),
		"MIN_SEED_LOOKAHEAD":                       1,
		"PAYLOAD_ATTESTATION_DUE_BPS":              7500,
		"PAYLOAD_DUE_BPS":                          payloadDueBPS,
		"PTC_SIZE":                                 r.payloadSeats,
		"SHARD_COMMITTEE_PERIOD":                   0,
		"SLOTS_PER_EPOCH":                          r.slotsPerEpoch,
		"SLOT_DURATION_MS":                         uint64(slotTime.Milliseconds()),
		"SYNC_COMMITTEE_SIZE":                      r.syncSize,
		"SYNC_COMMITTEE_SUBNET_COUNT":              syncSubnets,
		"SYNC_MESSAGE_DUE_BPS":                     3333,
		"SYNC_MESSAGE_DUE_BPS_GLOAS":               2500,
		"TARGET_AGGREGATORS_PER_COMMITTEE":         aggregatorTarget,
		"TARGET_AGGREGATORS_PER_SYNC_SUBCOMMITTEE": aggregatorTarget,
		"TARGET_COMMITTEE_SIZE":                    r.committeeSize,
	}
	if slotTime%time.Second == 0 {
		numbers["SECONDS_PER_SLOT"] = uint64(slotTime / time.Second)
	}
	return numbers
}

func domainTypes() map[string]any {
	types := map[string]any{"DOMAIN_APPLICATION_BUILDER": "0x00000001"}
	for name, kind := range map[string]byte{
		"BEACON_PROPOSER": domainProposer, "BEACON_ATTESTER": domainAttester, "RANDAO": domainRandao,
		"VOLUNTARY_EXIT": domainExit, "SELECTION_PROOF": domainSelection, "AGGREGATE_AND_PROOF": domainAggregate,
		"SYNC_COMMITTEE": domainSync, "SYNC_COMMITTEE_SELECTION_PROOF": domainSyncSelection,
		"CONTRIBUTION_AND_PROOF": domainContribution, "BEACON_BUILDER": domainEnvelope,
		"PTC_ATTESTER": domainPayloadVote, "PROPOSER_PREFERENCES": domainPreferences,
	} {
		types["DOMAIN_"+name] = fmt.Sprintf("0x%02x000000", kind)
	}
	return types
}

func (r *rules) epochOf(slot phase0.Slot) phase0.Epoch {
	return phase0.Epoch(uint64(slot) / r.slotsPerEpoch)
}

func (r *rules) firstSlot(epoch phase0.Epoch) phase0.Slot {
	return phase0.Slot(uint64(epoch) * r.slotsPerEpoch)
}

func (r *rules) isGloas(slot phase0.Slot) bool { return r.epochOf(slot) >= r.gloasEpoch }

func (r *rules) requireGloas(slot phase0.Slot) error {
	if !r.isGloas(slot) {
		return refuse("slot %d is before Gloas", slot)
	}
	return nil
}

func (r *rules) versionAt(slot phase0.Slot) spec.DataVersion {
	if r.isGloas(slot) {
		return spec.DataVersionGloas
	}
	return spec.DataVersionFulu
}

// root is the zero root for a value past its SSZ limits, which no signature then matches.
func (r *rules) root(value any) phase0.Root {
	root, err := r.ssz.HashTreeRoot(value)
	if err != nil {
		return phase0.Root{}
	}
	return root
}

// signingRoot signs under the fork of the slot's epoch.
func (r *rules) signingRoot(domain byte, slot phase0.Slot, object phase0.Root) phase0.Root {
	fork := byte(fuluFork)
	if r.isGloas(slot) {
		fork = gloasFork
	}
	return signingRoot(phase0.DomainType{domain}, r.preset.version(fork), r.validatorsRoot, object)
}

func signingRoot(kind phase0.DomainType, version phase0.Version, validatorsRoot, object phase0.Root) phase0.Root {
	var versionLeaf, domain phase0.Root
	copy(versionLeaf[:], version[:])
	forkData := hashPair(versionLeaf, validatorsRoot)
	copy(domain[copy(domain[:], kind[:]):], forkData[:])
	return hashPair(object, domain)
}

func hashPair(left, right phase0.Root) phase0.Root {
	return sha256.Sum256(append(left[:], right[:]...))
}

func numberRoot[T ~uint64](number T) (root phase0.Root) {
	binary.LittleEndian.PutUint64(root[:], uint64(number))
	return root
}

// lotteryOdds is one in how many members of a committee of this size aggregate.
func lotteryOdds(size int) uint64 { return uint64(max(1, size/aggregatorTarget)) }

func isAggregator(proof []byte, committeeSize int) bool {
	digest := sha256.Sum256(proof)
	return binary.LittleEndian.Uint64(digest[:])%lotteryOdds(committeeSize) == 0
}
