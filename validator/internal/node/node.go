// Package node is one running operator. It is the only place where the parts are wired together:
// [Start] joins a data directory, the network, consensus, the signer, the duties and the metrics.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/metrics"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/journal"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

const maxGraffiti = 32

// Config is how one operator runs its node.
type Config struct {
	DataDir string
	// SharesPasswordFile opens shares that are locked.
	SharesPasswordFile string
	// RemoteSigner holds the shares if its URL is set.
	RemoteSigner signer.RemoteConfig
	// ValidatorAPI, if set, is the HOST:PORT at which the operator's own validator client signs the duties.
	ValidatorAPI string
	// Beacons are URLs, the preferred one first. An entry may hold several, with commas or spaces between them.
	Beacons []string
	peering.Links
	// Monitor is the HOST:PORT of the metrics, the health checks and the status page.
	Monitor string
	// MonitorHosts are the DNS names, other than localhost, under which the status page may be asked for.
	MonitorHosts []string
	Builder      bool
	// BuilderBoostFactor is the percentage at which a builder's bid counts against a local payload. Nil means 100.
	BuilderBoostFactor *uint64
	// BuilderURLs are asked for bids from Gloas on, and imply Builder. They are written as Beacons are.
	BuilderURLs []string
	Graffiti    string
	// ValidatorGraffiti takes its place for single validators, each written PUBKEY=TEXT.
	ValidatorGraffiti []string
	// Doppelganger makes a cluster of split keys watch for their use elsewhere before it first signs.
	Doppelganger bool
	// Logger and Observer are optional.
	Logger   *slog.Logger
	Observer duties.Observer
}

// Node is one running operator. Its methods may be called concurrently.
type Node struct {
	config  Config
	started time.Time
	keys    *datadir.Node
	remote  *signer.Remote
	monitor *monitor.Server
	network peering.Network
	engine  *duties.Engine
	journal *journal.Journal
	metrics *metrics.Metrics

	validatorAPI *duties.ValidatorAPI // or nil
	approvals    *approval.Service
	doppelganger *doppelganger.Watch
	graffiti     map[int]string // by validator
	chain        atomic.Pointer[signer.Chain]

	badPayloads, violations []atomic.Uint64 // by operator
	heartbeat               atomic.Pointer[[]byte]

	stopped chan struct{}
	err     error
}

// Start checks the configuration, opens the keys and ports, and leaves the node
// running until ctx ends. It does not wait for beacon nodes or other operators.
func Start(ctx context.Context, config Config) (*Node, error) {
	n, err := StartWith(ctx, config, nil)
	debug.FreeOSMemory() // Opening keystores takes far more memory than running does.
	return n, err
}

// StartWith lets a test stand between the duties and the keys, if wrap is not nil. The node's other ways to
// the world come with ctx: see [sockets.With] and [peering.With].
func StartWith(ctx context.Context, config Config, wrap func(duties.Signer) duties.Signer) (*Node, error) {
	if err := checkGraffiti(config.Graffiti); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	if config.Builder = config.UsesBuilders(); config.BuilderBoostFactor != nil && !config.Builder {
		config.Logger.Warn("--builder-boost-factor has no effect without --builder")
	}
	n := &Node{config: config, started: time.Now(), stopped: make(chan struct{})}
	if err := n.open(ctx, wrap); err != nil {
		_ = n.close()
		return nil, err
	}
	go func() {
		defer close(n.stopped)
		n.err = n.run(ctx)
	}()
	return n, nil
}

func (n *Node) open(ctx context.Context, wrap func(duties.Signer) duties.Signer) (err error) {
	if n.remote, err = RemoteSigner(n.config); err != nil {
		return err
	}
	n.keys, err = datadir.Open(ctx, n.config.DataDir, datadir.Options{
		PasswordFile: n.config.SharesPasswordFile, Remote: n.remote, ValidatorClient: n.config.ValidatorAPI != "",
	})
	if err != nil {
		return err
	}
	c, self := n.keys.Cluster, n.keys.Self
	links, err := peering.ForMember(n.config.Links, n.keys.Member)
	if err != nil {
		return err
	}
	consensus, err := oneshot.NewOperator(oneshot.Config{
		Cluster: c.Hash[:], Self: self, Operators: len(c.Operators), Mode: c.Mode, Keys: n.keys.ConsensusKey,
	})
	if err != nil {
		return err
	}
	validators := make([]phase0.BLSPubKey, len(c.Validators))
	for i, validator := range c.Validators {
		validators[i] = phase0.BLSPubKey(validator.PublicKey)
	}
	if err := cmp.Or(n.openApprovals(), n.openDoppelganger()); err != nil {
		return err
	}
	n.badPayloads, n.violations = make([]atomic.Uint64, len(c.Operators)), make([]atomic.Uint64, len(c.Operators))
	n.journal, n.metrics = journal.New(self, n.config.Logger), n.newMetrics()
	if err := n.openValidatorAPI(ctx); err != nil {
		return err
	}
	var keys duties.Signer = n.keys.Signer
	if wrap != nil {
		keys = wrap(keys)
	}
	demotions, err := readDemotions(n.config.DataDir, c)
	if err != nil {
		return err
	}
	n.engine, err = duties.New(duties.Config{
		Self: self, Operators: len(c.Operators), Validators: validators, Network: dutiesNetwork(c.Network),
		Beacons: n.config.beaconURLs(), Builder: n.config.Builder, Settings: n.settings, Hold: n.doppelganger.Hold,
		BuilderBoostFactor: n.config.BuilderBoostFactor, BuilderURLs: splitURLs(n.config.BuilderURLs),
		Upgraded: n.approvals.Upgraded, Race: c.Mode == oneshot.Paper,
		Demotions: demotions, SaveDemotions: n.saveDemotions,
		DialBeacon: sockets.From(ctx).DialContext, ValidatorAPI: n.validatorAPI,
		Violation: n.noteViolation, Audited: observer{n}.audited,
		Consensus: consensus, Signer: keys, Peers: peers{n}, Observer: observer{n}, Logger: n.config.Logger,
	})
	if err != nil {
		return err
	}
	if n.monitor, err = monitor.Listen(ctx, n.config.Monitor, n.config.MonitorHosts); err != nil {
		return err
	}
	n.beat(peering.Heartbeat{Problem: "it is starting"})
	links.Logger, links.Receive, links.ReceiveGossip = n.config.Logger, n.receive, n.approvals.Receive
	links.Status = func() []byte { return *n.heartbeat.Load() }
	n.network, err = peering.Join(ctx, links)
	return err
}

func (n *Node) run(ctx context.Context) error {
	log, c := n.config.Logger, n.keys.Cluster
	log.Info("dvnode started", "version", version.String(), "cluster", c.Hash.Short(), "network", c.Network.String(),
		"operator", n.keys.Self, "operators", len(c.Operators), "validators", len(c.Validators),
		"listen", strings.Trim(fmt.Sprint(n.network.Addresses()), "[]"), "status_page", n.MonitorURL())
	withdraw, err := n.monitor.Announce(n.config.DataDir, n.started)
	if err != nil {
		log.Warn("dvnode status will not find this node", "cause", err)
	}

	tasks, running := errgroup.WithContext(ctx)
	context.AfterFunc(running, n.monitor.Close)
	tasks.Go(func() error { return n.engine.Run(running) })
	tasks.Go(func() error { return n.monitor.Serve(n.status, n.metrics.Handler(), log) })
	tasks.Go(func() error { n.watch(running); return nil })
	tasks.Go(func() error { n.approvals.Run(running, &peering.Gossip{Network: n.network}, n.engine); return nil })
	tasks.Go(func() error { n.doppelganger.Run(running); return nil })
	tasks.Go(func() error { n.checkRemote(running); return nil })
	err = tasks.Wait()

	withdraw()
	n.journal.WriteRest(time.Now())
	if ctx.Err() == nil {
		return errors.Join(err, n.close())
	}
	defer log.Info("dvnode stopped")
	return n.close()
}

// close releases what open got as far as taking, the data directory last.
func (n *Node) close() (err error) {
	if n.network != nil {
		_ = n.network.Close() // Nothing is lost with a socket that closes badly.
	}
	if n.monitor != nil {
		n.monitor.Close()
	}
	if n.validatorAPI != nil {
		_ = n.validatorAPI.Listener.Close() // The engine has closed it, if it ran.
	}
	if n.keys != nil {
		err = n.keys.Close()
	}
	return err
}

// Wait returns once the node has stopped and released everything. The error is nil if its context ended it.
func (n *Node) Wait() error {
	<-n.stopped
	return n.err
}

// Ready returns nil if the node can do its full part, and otherwise why it cannot. It is what /readyz says.
func (n *Node) Ready() error {
	if s := n.status(); !s.Ready {
		return errors.New(s.NotReady)
	}
	return nil
}

// MonitorURL returns the address of the status page.
func (n *Node) MonitorURL() string { return n.monitor.URL() }

func (n *Node) receive(from int, payload []byte) {
	if err := n.engine.Receive(from, payload); err != nil {
		n.badPayloads[from].Add(1)
		n.config.Logger.Debug("payload refused", "operator", from, "cause", err)
	}
}

// noteViolation logs the 1st, 2nd, 4th and so on of each operator, so that none can flood the log.
func (n *Node) noteViolation(operator int, cause error) {
	if count := n.violations[operator].Add(1); count&(count-1) == 0 {
		n.config.Logger.Warn("an operator broke the consensus protocol, and its message was dropped",
			"operator", operator, "cause", cause, "count", count)
	}
}

// checkRemote only warns, because a remote signer may come up after the node.
func (n *Node) checkRemote(ctx context.Context) {
	if n.remote == nil {
		return
	}
	if err := n.remote.Check(ctx, n.keys.PublicShares()); err != nil && ctx.Err() == nil {
		n.config.Logger.Warn("the remote signer is not ready", "cause", err)
	}
}

// peers lets the engine be built before the network that delivers to it. The engine sends only once it runs.
type peers struct{ *Node }

func (p peers) Send(to int, payload []byte, expires time.Time) { p.network.Send(to, payload, expires) }
func (p peers) SendUrgent(to int, payload []byte, expires time.Time) {
	p.network.SendUrgent(to, payload, expires)
}
func (p peers) SendBulk(to int, payload []byte, expires time.Time) {
	p.network.SendBulk(to, payload, expires)
}
func (p peers) Up(operator int) bool { return p.network.Up(operator) }

// RemoteSigner returns the remote signer that c names, or nil.
func RemoteSigner(c Config) (*signer.Remote, error) {
	if c.RemoteSigner == (signer.RemoteConfig{}) {
		return nil, nil
	}
	return signer.NewRemote(c.RemoteSigner)
}

// UsesBuilders reports whether blocks may come from builders.
func (c Config) UsesBuilders() bool { return c.Builder || len(splitURLs(c.BuilderURLs)) > 0 }

func (c Config) beaconURLs() []string { return splitURLs(c.Beacons) }

func splitURLs(entries []string) []string {
	return strings.FieldsFunc(strings.Join(entries, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func dutiesNetwork(network cluster.Network) duties.Network {
	return duties.Network{
		GenesisForkVersion: network.ForkVersion(), GenesisValidatorsRoot: network.GenesisValidatorsRoot(),
	}
}
