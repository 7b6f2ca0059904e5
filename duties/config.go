// Package duties decides what a cluster's validators sign, and when.
//
// An [Engine] follows the chain through its operator's beacon nodes. For each slot it starts one
// duty of each kind. A kind is one function, such as attest in attestation.go, that takes this way:
//
//	clock → fetch → propose → decide → check → record → sign → exchange → combine → submit
//
// No duty waits for one of another slot, and all of a duty's state goes when it expires.
package duties

import (
	"context"
	"log/slog"
	"net"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer"
)

// Config is what an Engine needs. Operators are numbered from 0, and a validator is named by its
// position in Validators.
type Config struct {
	Self, Operators int
	Validators      []phase0.BLSPubKey
	Network         Network
	// Beacons are the URLs of this operator's beacon nodes, the preferred one first.
	Beacons []string
	// DialBeacon, if set, opens the connections to beacon nodes in place of a [net.Dialer].
	DialBeacon func(ctx context.Context, network, address string) (net.Conn, error)
	// Builder allows blocks whose payload comes from a builder.
	Builder bool
	// BuilderBoostFactor is the percentage at which a builder's bid counts against a local payload. Nil means 100.
	BuilderBoostFactor *uint64
	// BuilderURLs are the builders that are asked for bids, from Gloas on.
	BuilderURLs []string
	// Upgraded, if set, reports whether every operator has declared that it runs this release or a later
	// one. Until then the blocks race, and the network's schedule of gas limits is not followed.
	Upgraded func() bool
	// Race keeps the blocks racing for good. It must be set in mode [oneshot.Paper].
	Race bool
	// Demotions are those that SaveDemotions, if set, was last given. It should put them on disk.
	Demotions     []Demotion
	SaveDemotions func([]Demotion) error
	// Settings gives a validator's present settings. It is called often, from many goroutines.
	Settings func(validator int) Settings
	// Hold, if set, returns the reason why nothing may be signed at the moment, or nil.
	Hold func() error
	// Violation, if set, is told of a peer's message that breaks the consensus protocol, where
	// [Engine.Receive] could not return that as its error. It must not block.
	Violation func(operator int, cause error)
	// Audited, if set, learns what the chain shows of every attestation and block that was due. It must not block.
	Audited func(Audit)
	// ValidatorAPI, if set, serves the operator's validator client, to which the Signer leaves its requests.
	ValidatorAPI *ValidatorAPI

	Consensus *oneshot.Operator
	Signer    Signer
	Peers     Peers
	Observer  Observer
	Logger    *slog.Logger
}

// ValidatorAPI is where an operator's own validator client signs. See [signer.Config.ValidatorClient].
type ValidatorAPI struct {
	// Listener is closed when [Engine.Run] ends.
	Listener net.Listener
	// Keys are those of Config.Validators, with their key shares' public keys.
	Keys []signer.Validator
}

// Network names the chain that the validators belong to.
type Network struct {
	GenesisForkVersion phase0.Version
	// GenesisValidatorsRoot is zero if it is to be pinned at first sight.
	GenesisValidatorsRoot phase0.Root
}

// Settings is what a validator asks of its blocks. Operators must agree on all but Graffiti.
type Settings struct {
	FeeRecipient bellatrix.ExecutionAddress
	// AlsoAccepted are addresses that a block may pay while the fee recipient is being changed.
	AlsoAccepted []bellatrix.ExecutionAddress
	GasLimit     uint64
	// DefaultGasLimit says that the operators have set none, so that the network's schedule goes first.
	DefaultGasLimit bool
	// Since dates the builder registration, and rises with each change of the settings.
	Since time.Time
	// Graffiti is cut to 32 bytes.
	Graffiti string
}

// Signer holds this operator's key shares behind slashing protection.
type Signer interface {
	Bind(signer.Chain) error
	RecordSlot(phase0.Slot) error
	LastRecordedSlot() (phase0.Slot, bool)
	Sign(context.Context, []signer.Request) []signer.Result
	Combine([]signer.Partial) []signer.Combined
}

// Peers carries payloads to the other operators' [Engine.Receive]. Neither method may block.
//
// If it also has the methods SendUrgent and SendBulk, which are like Send, they are used in its place:
// blobs and work for later slots are bulk, and all else is urgent.
type Peers interface {
	Send(to int, payload []byte, expires time.Time)
	Up(operator int) bool
}

// Observer learns how each duty went. It is called from many goroutines and must not block.
type Observer interface {
	DutyEnded(Report)
	InclusionKnown(Inclusion)
}
