package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
)

// Inputs says how the operators' proposals differ.
type Inputs string

// The kinds of inputs. Same and Split run as attestation data, and Distinct as blocks in a race.
const (
	Same     Inputs = "same"
	Split    Inputs = "split" // half and half
	Distinct Inputs = "distinct"
)

// MarshalText implements [encoding.TextMarshaler].
func (in Inputs) MarshalText() ([]byte, error) { return []byte(in), nil }

// UnmarshalText takes the name of a kind, in either case.
func (in *Inputs) UnmarshalText(text []byte) error {
	switch name := Inputs(strings.ToLower(strings.TrimSpace(string(text)))); name {
	case Same, Split, Distinct:
		*in = name
		return nil
	}
	return fmt.Errorf("the inputs are same, split or distinct, not %.32q", text)
}

// ConsensusConfig describes a run of one-shot consensus.
type ConsensusConfig struct {
	Setup
	Inputs    Inputs       `json:"inputs"`
	Mode      oneshot.Mode `json:"mode"`
	Size      int          `json:"size"` // of a proposal
	Instances int          `json:"instances"`
}

// ConsensusResult has a sample for each instance and each operator that is not crashed, silent or slow.
type ConsensusResult struct {
	ConsensusConfig
	Decided int `json:"decided"` // instances in which every such operator decided
	Latency
	CPU      float64 `json:"cpu_ms"`   // for one decision on one live operator
	Messages float64 `json:"messages"` // for one decision, all operators
	Bytes    float64 `json:"bytes"`
}

func (r ConsensusResult) String() string {
	return fmt.Sprintf(`decided    %d of %d instances
latency    p50 %.1f ms, p99 %.1f ms, mean %.1f ms
CPU        %.2f ms for a decision on one operator
traffic    %.0f messages and %.1f kB for a decision`,
		r.Decided, r.Instances, r.P50, r.P99, r.Mean, r.CPU, r.Messages, r.Bytes/1000)
}

// instanceLimit is how long an instance has before it counts as undecided.
const instanceLimit = time.Minute

type consensusRun struct {
	ConsensusConfig
	start     func(context.Context, instanceLink) (participant, error)
	cluster   *cluster
	operators []*oneshot.Operator
	current   atomic.Pointer[instance]

	messages, bytes atomic.Int64
	samples         histogram
}

// instance is one decision, at all operators that speak.
type instance struct {
	number   int
	name     []byte // in front of each of its messages
	expires  time.Time
	common   []byte // what the proposals are made from
	sessions []participant
	started  chan struct{} // closed once all sessions are there
	inFlight atomic.Int64
}

// participant is one operator's session in an instance.
type participant interface {
	Receive(from int, message []byte) error
	// decide gives the operator its input, and returns the decided value.
	decide(ctx context.Context) ([]byte, error)
}

// Consensus runs instances one after another. In each, all live operators propose at one moment.
func Consensus(ctx context.Context, config ConsensusConfig) (ConsensusResult, error) {
	r := &consensusRun{ConsensusConfig: config}
	r.start = r.startProposing
	return r.run(ctx)
}

func (r *consensusRun) run(ctx context.Context) (ConsensusResult, error) {
	err := cmp.Or(
		r.check(), within("instances", r.Instances, 1, 1_000_000), within("size", r.Size, 1, oneshot.MaxValue),
	)
	if err != nil {
		return ConsensusResult{}, err
	}
	if r.cluster, err = startCluster(ctx, r.Setup, r.receive); err != nil {
		return ConsensusResult{}, err
	}
	defer r.cluster.close()
	if err := r.cluster.crash(ctx); err != nil {
		return ConsensusResult{}, err
	}
	for i, keys := range r.cluster.keys[:r.speaking()] {
		operator, err := oneshot.NewOperator(oneshot.Config{
			Cluster: []byte("bench"), Self: i, Operators: r.Operators, Mode: r.Mode, Keys: keys,
		})
		if err != nil {
			return ConsensusResult{}, err
		}
		r.operators = append(r.operators, operator)
	}
	return r.measure(ctx)
}

func (r *consensusRun) measure(ctx context.Context) (ConsensusResult, error) {
	result, cpu := ConsensusResult{ConsensusConfig: r.ConsensusConfig}, cpuTime()
	for number := range r.Instances {
		decided, err := r.decide(ctx, number)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return result, err
		}
		if decided {
			result.Decided++
		}
	}
	result.CPU = milliseconds((cpuTime() - cpu) / time.Duration(r.Instances*r.speaking()))
	result.Latency = r.samples.latency()
	result.Messages = rounded(float64(r.messages.Load()) / float64(r.Instances))
	result.Bytes = rounded(float64(r.bytes.Load()) / float64(r.Instances))
	return result, nil
}

// decide runs one instance until its last message has arrived, and checks agreement.
func (r *consensusRun) decide(ctx context.Context, number int) (decided bool, err error) {
	x := &instance{
		number: number,
		name:   binary.BigEndian.AppendUint32(nil, uint32(number)), expires: time.Now().Add(instanceLimit),
		common: make([]byte, r.Size), started: make(chan struct{}),
	}
	rand.Read(x.common)
	ctx, stop := context.WithDeadline(ctx, x.expires)
	defer stop()
	r.current.Store(x)
	x.sessions = make([]participant, len(r.operators))
	for i := range x.sessions {
		// The settings have been checked, so all start or none does, and then no message is sent.
		if x.sessions[i], err = r.start(ctx, instanceLink{r, x, i}); err != nil {
			return false, err
		}
	}
	close(x.started)

	decisions, took := make([][]byte, len(x.sessions)), make([]time.Duration, len(x.sessions))
	var waiting sync.WaitGroup
	start := time.Now()
	for i, session := range x.sessions {
		waiting.Go(func() {
			decisions[i], _ = session.decide(ctx) // No value says that there was no decision.
			took[i] = time.Since(start)
		})
	}
	waiting.Wait()
	// An operator may be about to answer the last message, so one quiet moment is not enough.
	for quiet := 0; quiet < 2 && sleep(ctx, max(time.Millisecond, r.Delay/10)) == nil; {
		if quiet++; x.inFlight.Load() > 0 {
			quiet = 0
		}
	}

	decided = true
	var agreed []byte
	for i, value := range decisions {
		if value == nil {
			decided = decided && i >= r.healthy()
			continue
		}
		if agreed != nil && !bytes.Equal(value, agreed) {
			return false, fmt.Errorf("operators disagree in instance %d, which is a bug; please report it", number)
		}
		if agreed = value; i < r.healthy() {
			r.samples.add(took[i])
		}
	}
	return decided, nil
}

func (r *consensusRun) startProposing(ctx context.Context, link instanceLink) (participant, error) {
	proposal := bytes.Clone(link.instance.common)
	switch r.Inputs {
	case Split:
		proposal[0] = byte(link.self % 2)
	case Distinct:
		proposal[0] = byte(link.self)
	}
	options := oneshot.Options{Instance: link.instance.name, UsuallyAgree: r.Inputs != Distinct, Transport: link}
	return proposer{r.operators[link.self].Start(ctx, options), proposal}, nil
}

type proposer struct {
	*oneshot.Session
	proposal []byte
}

func (p proposer) decide(ctx context.Context) ([]byte, error) {
	if err := p.Propose(p.proposal); err != nil {
		return nil, err
	}
	decision, err := p.Wait(ctx)
	return decision.Value, err
}

func (r *consensusRun) receive(to, from int, payload []byte) {
	x := r.current.Load()
	if message, ok := bytes.CutPrefix(payload, x.name); ok && to < r.speaking() {
		<-x.started
		_ = x.sessions[to].Receive(from, message) // A refusal shows as an instance that does not decide.
		x.inFlight.Add(-1)
	}
}

// instanceLink is one operator's transport for one instance.
type instanceLink struct {
	run      *consensusRun
	instance *instance
	self     int
}

func (l instanceLink) Up(to int) bool { return l.run.cluster.networks[l.self].Up(to) }

func (l instanceLink) Send(to int, message []byte) {
	l.run.cluster.networks[l.self].Send(to, l.count(to, message), l.instance.expires)
}

func (l instanceLink) SendBulk(to int, message []byte) {
	l.run.cluster.networks[l.self].SendBulk(to, l.count(to, message), l.instance.expires)
}

// count notes a message, and returns it with the instance's name.
func (l instanceLink) count(to int, message []byte) []byte {
	payload := slices.Concat(l.instance.name, message)
	l.run.messages.Add(1)
	l.run.bytes.Add(int64(len(payload)))
	if to < l.run.speaking() {
		l.instance.inFlight.Add(1)
	}
	return payload
}
