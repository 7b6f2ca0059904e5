package clustertest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/ops"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Operator is one data directory, and the node that runs from it across restarts.
type Operator struct {
	// Config and WrapSigner take effect at the next Start.
	Config node.Config
	// WrapSigner, if set, stands between the duties and the operator's keys.
	WrapSigner func(duties.Signer) duties.Signer
	// Address is where the other operators think that it listens.
	Address string
	// Shares are its key shares, by validator.
	Shares []tbls.SecretKey

	cluster  *Cluster
	identity *p2p.Identity
	running  *process
	log      text
	// combinations is nil unless the keys were dealt.
	combinations *combinations

	mu      sync.Mutex
	reports []duties.Report
}

// text collects what is written from many goroutines.
type text struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (t *text) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.buffer.Write(p)
}

func (t *text) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.buffer.String()
}

// newOperator returns one that uses the beacon nodes of the operator with this number.
func (c *Cluster) newOperator(number int, identity *p2p.Identity) *Operator {
	host := fmt.Sprintf("127.77.1.%d", len(c.all)+1)
	o := &Operator{cluster: c, identity: identity, Address: host + ":3"}
	o.Config = node.Config{DataDir: filepath.Join(c.dir, datadir.NodeName(len(c.all))), Monitor: host + ":2"}
	for k := range c.Setup.Beacons {
		o.Config.Beacons = append(o.Config.Beacons, "http://"+beaconAddress(number+k*c.Setup.Operators))
	}
	o.Config.Observer = recorder{o}
	o.Config.Logger = o.Logger(slog.LevelInfo)
	if c.Setup.Node != nil {
		c.Setup.Node(number, &o.Config)
	}
	c.all = append(c.all, o)
	return o
}

// Newcomer returns an operator with an identity and no cluster, for a ceremony. It shares the beacon nodes
// of the operator with this number.
func (c *Cluster) Newcomer(number int) *Operator {
	c.Helper()
	identity, err := p2p.NewIdentity(fmt.Appendf(nil, "%016x%016x", c.Setup.Seed, len(c.all)))
	c.Check(err)
	o := c.newOperator(number, identity)
	_, err = datadir.KeepIdentity(o.Config.DataDir, identity)
	c.Check(err)
	return o
}

// Logger returns one that writes to the operator's log, and gives the time in slots. Put it in Config for
// more than the default, which is slog.LevelInfo.
func (o *Operator) Logger(level slog.Level) *slog.Logger {
	inSlots := func(groups []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey && len(groups) == 0 {
			return slog.String("at", strconv.FormatFloat(o.cluster.Now(), 'f', 3, 64))
		}
		return a
	}
	return slog.New(slog.NewTextHandler(&o.log, &slog.HandlerOptions{Level: level, ReplaceAttr: inSlots}))
}

// Log returns all that the node has logged, in all its runs.
func (o *Operator) Log() string { return o.log.String() }

type recorder struct{ *Operator }

func (r recorder) InclusionKnown(duties.Inclusion) {}

func (r recorder) DutyEnded(report duties.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reports = append(r.reports, report)
}

// Reports returns how the node's duties have ended so far, in all its runs.
func (o *Operator) Reports() []duties.Report {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.reports)
}

// Get reads a path of the node's monitor. The code is 0 if it does not answer.
func (o *Operator) Get(path string) (code int, body string) {
	client := http.Client{
		Transport: &http.Transport{
			DialContext: o.cluster.Sockets.DialContext, DisableKeepAlives: true, DisableCompression: true,
		},
		Timeout: SlotTime,
	}
	response, err := client.Get("http://" + o.Config.Monitor + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	read, _ := io.ReadAll(response.Body) // What is cut short fails its reader.
	return response.StatusCode, string(read)
}

// Status returns what the status page shows.
func (o *Operator) Status() *status.Status {
	o.cluster.Helper()
	s := new(status.Status)
	if _, body := o.Get("/status.json"); json.Unmarshal([]byte(body), s) != nil {
		o.cluster.Fatalf("%s gives no status: %s", o, body)
	}
	return s
}

// NotReady returns why /readyz fails, or nothing if it passes.
func (o *Operator) NotReady() string {
	if code, why := o.Get("/readyz"); code != http.StatusOK {
		return why
	}
	return ""
}

// AwaitReady lets the cluster run until /readyz passes.
func (o *Operator) AwaitReady() {
	o.cluster.Helper()
	o.cluster.Eventually(o.String()+" is ready", func() bool { return o.NotReady() == "" })
}

// AwaitStatus lets the cluster run until the node's status, as JSON, holds a text.
func (o *Operator) AwaitStatus(want string) {
	o.cluster.Helper()
	o.cluster.Eventually(fmt.Sprintf("the status of %s says %q", o, want), func() bool {
		_, body := o.Get("/status.json")
		return strings.Contains(body, want)
	})
}

// Metric sums the series of a metric that have all the labels, such as `kind="block"`.
func (o *Operator) Metric(name string, labels ...string) (sum float64) {
	_, page := o.Get("/metrics")
	for line := range strings.Lines(page) {
		lacks := func(label string) bool { return !strings.Contains(line, label) }
		if (strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")) &&
			!slices.ContainsFunc(labels, lacks) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			sum += value
		}
	}
	return sum
}

// Command is what the functions of package ops take.
type Command struct {
	Ctx     context.Context
	Dir     string
	Console cli.Console
}

// Approval is the configuration of a command that is given --yes.
func (c Command) Approval() ops.ApprovalConfig {
	return ops.ApprovalConfig{DataDir: c.Dir, Yes: true, Console: c.Console}
}

// Try runs a command as this operator, beside its node if that runs, and returns all that it prints.
// Several goroutines may call it at once.
func (o *Operator) Try(command func(Command) error) (string, error) {
	p := o.newProcess()
	defer p.cutOff()
	var printed text
	err := command(Command{Ctx: p.ctx, Dir: o.Config.DataDir, Console: cli.Console{Out: &printed, Err: &printed}})
	return printed.String(), err
}

// Do is Try for a command that must succeed.
func (o *Operator) Do(command func(Command) error) string {
	o.cluster.Helper()
	printed, err := o.Try(command)
	if err != nil {
		o.cluster.Fatalf("a command of %s failed: %v\n%s", o, err, printed)
	}
	return printed
}

func (o *Operator) String() string { return filepath.Base(o.Config.DataDir) }
