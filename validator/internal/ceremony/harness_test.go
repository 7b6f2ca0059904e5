package ceremony

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/testing/quickkeystore"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

var testDeposit = cluster.Deposit{WithdrawalAddress: cluster.Address{1}, Gwei: 32e9}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("want an error with %q, got %v", words, err)
	}
}

// world is some operators' data directories, and a network between their ceremonies.
type world struct {
	*testing.T
	root string

	// Either may be nil. Tamper returns what arrives, or nil for nothing.
	adjust func(name string, c *Config)
	tamper func(l *link, to int, h header, message []byte) []byte

	mu      sync.Mutex
	links   map[int]*link
	waiting []parcel
	said    map[string]string
}

type parcel struct {
	from    *link
	to      int
	message []byte
}

// link loses what it has queued when its process ends, as the real network does.
type link struct {
	*world
	self, size int
	receive    func(int, []byte)
	kill       context.CancelFunc
	ctx        context.Context
	inbox      chan parcel
	closed     chan struct{}
}

func (l *link) Send(to int, message []byte, _ time.Time) {
	var h header
	if must(binary.Decode(message, binary.BigEndian, &h)); l.tamper != nil {
		message = l.tamper(l, to, h, slices.Clone(message))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch p := (parcel{l, to, message}); {
	case message == nil || l.ctx.Err() != nil:
	case l.links[to] != nil:
		l.links[to].inbox <- p
	default:
		l.waiting = append(l.waiting, p)
	}
}

func (l *link) Peers() (peers []p2p.PeerStatus) {
	for i := range l.size {
		peers = append(peers, p2p.PeerStatus{Operator: i})
	}
	return peers
}

func (l *link) Flush(context.Context) error { return nil }

func (l *link) Close() error {
	l.mu.Lock()
	delete(l.links, l.self)
	l.waiting = slices.DeleteFunc(l.waiting, func(p parcel) bool { return p.from == l })
	close(l.inbox)
	l.mu.Unlock()
	<-l.closed
	return nil
}

func (w *world) connect(l *link) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.links[l.self] = l
	w.waiting = slices.DeleteFunc(w.waiting, func(p parcel) bool {
		if p.to == l.self {
			l.inbox <- p
		}
		return p.to == l.self
	})
	go func() {
		defer close(l.closed)
		for p := range l.inbox {
			l.receive(p.from.self, p.message)
		}
	}()
}

func newWorld(t *testing.T) *world {
	return &world{T: t, root: t.TempDir(), links: map[int]*link{}, said: map[string]string{}}
}

func (w *world) dir(name string) string { return filepath.Join(w.root, name) }

func (w *world) operators(names ...string) (operators []cluster.Operator) {
	for _, name := range names {
		identity := must(datadir.KeepIdentity(w.dir(name), must(p2p.GenerateIdentity())))
		operators = append(operators, cluster.Operator{Name: name, Identity: identity.Public()})
	}
	return operators
}

func (w *world) firstPlan() *Plan {
	terms := cluster.Terms{
		Network: must(cluster.ParseNetwork("0x00000001")), Operators: w.operators("a", "b", "c", "d"),
		Settings: cluster.Settings{FeeRecipient: cluster.Address{2}, GasLimit: cluster.DefaultGasLimit, Timestamp: 1},
	}
	return PlanOf(must(cluster.NewDefinition(terms, 2, testDeposit)))
}

// founded returns a function that gives a world its own copy of one finished first ceremony.
func founded(t *testing.T) func(*testing.T) *world {
	original := newWorld(t)
	check(t, original.hold(original.firstPlan())...)
	return func(t *testing.T) *world {
		w := newWorld(t)
		check(t, os.CopyFS(w.root, os.DirFS(original.root)))
		return w
	}
}

func (w *world) plan(change Change) *Plan {
	previous := w.member("a").Cluster
	change.Settings, change.Deposit = previous.Settings, testDeposit
	return must(NewPlan(previous, change))
}

func (w *world) member(name string) *datadir.Member { return must(datadir.Inspect(w.dir(name))) }

func (w *world) locked(name string, use func(*datadir.Dir)) {
	dir := must(datadir.Lock(w.dir(name)))
	defer dir.Close()
	use(dir)
}

// join is one run of one participant's command.
func (w *world) join(plan *Plan, name string) (err error) {
	ctx, kill := context.WithCancel(w.Context())
	defer kill()
	w.locked(name, func(dir *datadir.Dir) {
		config := Config{
			Plan: plan, Dir: dir, Timeout: 5 * time.Minute, Confirm: func(int) error { return nil },
			Options: datadir.Options{Encrypt: quickkeystore.Encrypt},
			Say: func(line string) {
				w.mu.Lock()
				defer w.mu.Unlock()
				w.said[name] += line + "\n"
			},
			Connect: func(self int, receive func(int, []byte)) (Link, error) {
				l := &link{w, self, len(plan.Participants()), receive, kill, ctx, make(chan parcel, 1000),
					make(chan struct{})}
				w.connect(l)
				return l, nil
			},
		}
		if w.adjust != nil {
			w.adjust(name, &config)
		}
		_, err = Run(ctx, config)
	})
	return err
}

func (w *world) each(plan *Plan, act func(name string) error) []error {
	errs := make([]error, len(plan.Participants()))
	var all sync.WaitGroup
	for i, participant := range plan.Participants() {
		all.Go(func() { errs[i] = act(participant.Name) })
	}
	all.Wait()
	return errs
}

func (w *world) hold(plan *Plan) []error {
	return w.each(plan, func(name string) error { return w.join(plan, name) })
}

// killAt kills participant 1, once, when only participant 0 has its message of a round.
func (w *world) killAt(round uint32) {
	var victim atomic.Pointer[link]
	isGone := func(l *link) bool {
		select {
		case <-l.closed:
			return true
		default:
			return false
		}
	}
	w.tamper = func(l *link, to int, h header, message []byte) []byte {
		if h.Kind != kindRound || h.Round != round {
			return message
		}
		if l.self == 1 && to != 0 && victim.CompareAndSwap(nil, l) {
			l.kill()
		}
		// With the others' messages it could finish the round before it notices the kill.
		if killed := victim.Load(); to == 1 && (killed == nil || !isGone(killed)) {
			return nil
		}
		return message
	}
}

// deafenAtTheEnd cuts participant 1 off once it has signed, so that all the others finish without it.
func (w *world) deafenAtTheEnd(lastRound uint32) {
	w.tamper = func(_ *link, to int, h header, message []byte) []byte {
		if to == 1 && (h.Kind == kindFinished || h.Round == lastRound) {
			return nil
		}
		return message
	}
}

// canSign returns the cluster for which a directory would run, or the zero hash.
func (w *world) canSign(name string) cluster.Hash {
	if m, err := datadir.Inspect(w.dir(name)); err == nil && m.CheckNotRetired() == nil {
		return m.Cluster.Hash
	}
	return cluster.Hash{}
}

func (w *world) deposits(name string) []string {
	return must(filepath.Glob(filepath.Join(w.dir(name), "deposit-data*.json")))
}

// checkDone sees that all operators have one cluster in force, with the same files and no stray keys.
func (w *world) checkDone(plan *Plan) *cluster.Cluster {
	w.Helper()
	first := w.member(plan.Operators[0].Name)
	files := []string{"cluster.json"}
	if plan.NewValidators > 0 {
		files = append(files, filepath.Base((&run{Config: Config{Dir: &datadir.Dir{}}}).depositPath(first.Cluster)))
	}
	for _, operator := range plan.Operators {
		for _, file := range files {
			if !slices.Equal(must(os.ReadFile(filepath.Join(w.dir(operator.Name), file))),
				must(os.ReadFile(filepath.Join(first.Path, file)))) {
				w.Errorf("%s has another %s", operator.Name, file)
			}
		}
		if w.canSign(operator.Name) != first.Cluster.Hash || must(readJournal(w.dir(operator.Name))).Step != done {
			w.Errorf("%s is not ready", operator.Name)
		}
	}
	if plan.Previous != nil && !slices.Equal(first.Cluster.PublicKeys()[:len(plan.Previous.Validators)],
		plan.Previous.PublicKeys()) {
		w.Error("the validators' keys changed")
	}
	return first.Cluster
}

// checkShares sees that the last quorum of operators' shares on disk make the validators' keys.
func (w *world) checkShares(c *cluster.Cluster) {
	w.Helper()
	shares := map[int][]tbls.SecretKey{}
	for i := len(c.Operators) - c.Threshold(); i < len(c.Operators); i++ {
		shares[i] = must(w.member(c.Operators[i].Name).ReadShares(w.Context(), datadir.Options{}))
	}
	for v, key := range c.PublicKeys() {
		one := map[int]tbls.SecretKey{}
		for i := range shares {
			one[i] = shares[i][v]
		}
		if must(tbls.Recover(one)).PublicKey() != key {
			w.Errorf("the shares do not make validator %d", v)
		}
	}
}

// signed gives an operator's database a clock at which it is slot 800, and a history for validator 0.
func (w *world) signed(name string, marks slashing.Watermarks) {
	c := w.member(name).Cluster
	w.locked(name, func(dir *datadir.Dir) {
		db := must(dir.OpenDatabase(c.Network))
		defer db.Close()
		root := phase0.Root{7}
		check(w.T, db.Bind(slashing.Chain{GenesisValidatorsRoot: root, Genesis: time.Now().Add(-800 * time.Second),
			SlotDuration: time.Second, SlotsPerEpoch: 8}),
			db.Import(slashing.History{GenesisValidatorsRoot: root,
				Validators: map[tbls.PublicKey]slashing.Watermarks{c.Validators[0].PublicKey: marks}}))
	})
}

func (w *world) history(name string) (marks slashing.Watermarks) {
	c := w.member(name).Cluster
	w.locked(name, func(dir *datadir.Dir) { marks = must(dir.Export(c)).Validators[c.Validators[0].PublicKey] })
	return marks
}
