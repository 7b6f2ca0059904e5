package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
)

// Inputs says how the operators' proposals differ.
type Inputs string

// The kinds of inputs. Same and Split run as attestation data, and Distinct as blocks.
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

// ConsensusResult has a sample for each instance and each operator that is neither crashed nor slow.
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
	cluster   *cluster
	operators []*oneshot.Operator
	current   atomic.Pointer[instance]

	messages, bytes atomic.Int64
	samples         histogram
}

// instance is one decision, at all live operators.
type instance struct {
	name     []byte // in front of each of its messages
	expires  time.Time
	sessions []*oneshot.Session
	inFlight atomic.Int64
}

// Consensus runs instances one after another. In each, all live operators propose at one moment.
func Consensus(ctx context.Context, config ConsensusConfig) (ConsensusResult, error) {
	err := cmp.Or(config.check(), within("instances", config.Instances, 1, 1_000_000), within("size", config.Size, 1, oneshot.MaxValue))
	if err != nil {
		return ConsensusResult{}, err
	}
	r := &consensusRun{ConsensusConfig: config}
	if r.cluster, err = startCluster(ctx, config.Setup, r.receive); err != nil {
		return ConsensusResult{}, err
	}
	defer r.cluster.close()
	if err := r.cluster.crash(ctx); err != nil {
		return ConsensusResult{}, err
	}
	for i, keys := range r.cluster.keys[:r.live()] {
		operator, err := oneshot.NewOperator(oneshot.Config{Cluster: []byte("bench"), Self: i, Operators: r.Operators, Mode: r.Mode, Keys: keys})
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
	result.CPU = milliseconds((cpuTime() - cpu) / time.Duration(r.Instances*r.live()))
	result.Latency = r.samples.latency()
	result.Messages = rounded(float64(r.messages.Load()) / float64(r.Instances))
	result.Bytes = rounded(float64(r.bytes.Load()) / float64(r.Instances))
	return result, nil
}

// decide runs one instance until its last message has arrived, and checks agreement.
func (r *consensusRun) decide(ctx context.Context, number int) (decided bool, err error) {
	x := &instance{name: binary.BigEndian.AppendUint32(nil, uint32(number)), expires: time.Now().Add(instanceLimit)}
	ctx, stop := context.WithDeadline(ctx, x.expires)
	defer stop()
	for i, operator := range r.operators {
		x.sessions = append(x.sessions, operator.Start(ctx, oneshot.Options{
			Instance: x.name, UsuallyAgree: r.Inputs != Distinct, Transport: instanceLink{r, x, i},
		}))
	}
	r.current.Store(x)

	proposals, decisions, took := r.proposals(), make([][]byte, r.live()), make([]time.Duration, r.live())
	var waiting sync.WaitGroup
	start := time.Now()
	for i, session := range x.sessions {
		waiting.Go(func() {
			if session.Propose(proposals[i]) == nil {
				decision, _ := session.Wait(ctx) // No value says that there was no decision.
				decisions[i], took[i] = decision.Value, time.Since(start)
			}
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

func (r *consensusRun) proposals() [][]byte {
	base := make([]byte, r.Size)
	rand.Read(base)
	proposals := make([][]byte, r.live())
	for i := range proposals {
		proposals[i] = bytes.Clone(base)
		switch r.Inputs {
		case Split:
			proposals[i][0] = byte(i % 2)
		case Distinct:
			proposals[i][0] = byte(i)
		}
	}
	return proposals
}

func (r *consensusRun) receive(to, from int, payload []byte) {
	x := r.current.Load()
	if message, ok := bytes.CutPrefix(payload, x.name); ok {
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
	payload := append(bytes.Clone(l.instance.name), message...)
	l.run.messages.Add(1)
	l.run.bytes.Add(int64(len(payload)))
	if to < l.run.live() {
		l.instance.inFlight.Add(1)
	}
	l.run.cluster.networks[l.self].Send(to, payload, l.instance.expires)
}
