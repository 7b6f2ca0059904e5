package promises

import (
	"fmt"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/alea-dv/dvnode/internal/tools/loopback"
	"github.com/alea-dv/dvnode/metrics"
	"github.com/alea-dv/dvnode/validator"
)

const firstRecipient = "0x1111111111111111111111111111111111111111"

// The node has no beacon node and no peer, so that its answers do not depend on the time.
func TestPromisedRoutesAndMetrics(t *testing.T) {
	node, err := validator.Start(t.Context(), validator.Config{
		DataDir: filepath.Join(createCluster(t), "node0"),
		Beacons: []string{reserve(t)},
		Monitor: "127.0.0.1:0",
		Logger:  slog.New(slog.DiscardHandler),
	})
	check(t, err)
	t.Cleanup(func() { check(t, node.Wait()) })

	surface := Surface{}
	for _, route := range []string{
		"/", "/icon.svg", "/livez", "/metrics", "/page.css", "/page.js", "/readyz", "/status.json",
	} {
		answer, err := get(node.MonitorURL() + route)
		check(t, err)
		surface.Add("GET "+route, fmt.Sprint("status=", answer.status), "type="+answer.mediaType)
		if route == "/metrics" {
			addMetrics(t, surface, answer.body)
		}
	}
	addMetrics(t, surface, busyMetrics())
	surface.Keep(t, "monitor")
}

// busyMetrics returns the series that a node has only once something has happened.
func busyMetrics() []byte {
	m := metrics.New(metrics.Config{State: func() metrics.State {
		return metrics.State{
			Slot:       new(uint64(1)),
			Validators: map[string]int{"active_ongoing": 1},
			Beacons:    []metrics.Beacon{{Name: "localhost:5052"}},
			Operators: []metrics.Operator{
				{RoundTripSeconds: 1, ClockOffsetSeconds: new(1.0), Refused: map[string]uint64{"mac": 1}},
			},
		}
	}})
	m.ObserveDuty(metrics.Duty{
		Kind: "block", Outcome: "done", Stages: map[string]time.Duration{"fetch": time.Second}, Finished: time.Second,
	})
	page := httptest.NewRecorder()
	m.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return page.Body.Bytes()
}

// addMetrics adds dvnode's own metrics. Their labels count as one trait, since a further label splits
// every series. Queries also name buckets, and the values of some labels.
func addMetrics(t *testing.T, surface Surface, page []byte) {
	t.Helper()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(string(page)))
	check(t, err)
	for name, family := range families {
		if !strings.HasPrefix(name, "dvnode_") {
			continue
		}
		for _, series := range family.GetMetric() {
			var labels []string
			for _, label := range series.GetLabel() {
				labels = append(labels, label.GetName())
				if slices.Contains([]string{"kind", "outcome", "path", "result", "stage"}, label.GetName()) {
					surface.Add(name, label.GetName()+"="+label.GetValue())
				}
			}
			for _, bucket := range series.GetHistogram().GetBucket() {
				surface.Add(name, fmt.Sprint("le=", bucket.GetUpperBound()))
			}
			slices.Sort(labels)
			surface.Add(name, "type="+strings.ToLower(family.GetType().String()), "labels="+strings.Join(labels, ","))
		}
	}
}

// createCluster returns the folder of a new cluster, made by the working tree's code.
func createCluster(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "cluster")
	_, err := validator.CreateCluster(t.Context(), validator.ClusterConfig{
		Operators: 4, Validators: 1, Out: dir,
		Addresses: []string{reserve(t), reserve(t), reserve(t), reserve(t)},
		Terms: validator.Terms{
			Network: "hoodi", FeeRecipient: firstRecipient, GasLimit: validator.DefaultGasLimit, Auth: "hmac",
			Mode: "fast",
		},
		Deposit: validator.Deposit{WithdrawalAddress: firstRecipient},
		Console: validator.Console{Out: io.Discard, Err: io.Discard},
	})
	check(t, err)
	return dir
}

// reserve returns a loopback address at which nothing listens yet.
func reserve(t *testing.T) string {
	t.Helper()
	address, reservation, err := loopback.Reserve()
	check(t, err)
	t.Cleanup(func() { _ = reservation.Close() })
	return address
}

type answer struct {
	status    int
	mediaType string
	body      []byte
}

func get(url string) (answer, error) {
	response, err := (&http.Client{Timeout: time.Minute}).Get(url)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	body, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, mediaType, body}, err
}
