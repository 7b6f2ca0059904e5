package beacon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const house = 1

// chainIn starts a chain that stays in one slot for the whole test, and returns its one endpoint.
func chainIn(t *testing.T, slot phase0.Slot, gloas phase0.Epoch) *chain.Endpoint {
	config := chain.Config{
		Preset: chain.Minimal, SlotTime: 2 * time.Minute,
		Genesis:   time.Now().Add(-2 * time.Minute * time.Duration(slot)).Truncate(time.Second),
		Endpoints: 1, House: house, GloasEpoch: gloas,
	}
	for i := range 31 {
		config.Validators = append(config.Validators, chain.InteropValidator(house+i))
	}
	c, err := chain.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c.Endpoints()[0]
}

func endpoint(t *testing.T) *chain.Endpoint { return chainIn(t, 1, 0) }

// front serves an endpoint, except for the requests that intercept says it has dealt with.
func front(t *testing.T, e *chain.Endpoint, intercept func(http.ResponseWriter, *http.Request) bool) string {
	target, _ := url.Parse(e.URL)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !intercept(w, r) {
			proxy.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func newPool(t *testing.T, urls ...string) *Pool {
	p, err := New(Config{
		URLs: urls, GenesisForkVersion: phase0.Version{0, 0, 0, 1},
		Bind: func(*eth.Spec) error { return nil }, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// running returns a pool whose nodes are all usable.
func running(t *testing.T, urls ...string) *Pool {
	p := newPool(t, urls...)
	var done sync.WaitGroup
	done.Go(func() { p.Run(t.Context()) })
	t.Cleanup(done.Wait)
	until(t, p, func() bool { return len(p.ranked()) == len(urls) })
	return p
}

func until(t *testing.T, p *Pool, condition func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if !p.Changed.Wait(ctx, condition) {
		t.Fatalf("gave up with %+v", p.Health())
	}
}

func TestAddressesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"localhost:5052":             "http://localhost:5052",
		"http://me:1234/secret@box":  "",
		"  HTTP://127.0.0.1:5052/  ": "http://127.0.0.1:5052",
		"httpbox:5052":               "http://httpbox:5052",
		"https://[::1]/eth2//":       "https://[::1]/eth2",
		"me:secret@box:1/a?k=v":      "http://me:secret@box:1/a?k=v",
		"":                           "",
		"ws://me:secret@box":         "",
		"me:secret@box:70000":        "",
		"http://me:secret/x@box":     "",
	} {
		address, err := parseAddress(text)
		if want == "" && (err == nil || strings.Contains(err.Error(), "secret")) ||
			want != "" && fmt.Sprint(address) != want {
			t.Errorf("%q: %v, %v", text, address, err)
		}
	}
}

func TestCredentialsAreSentAndNeverShown(t *testing.T) {
	address := front(t, endpoint(t), func(w http.ResponseWriter, r *http.Request) bool {
		path, hasPrefix := strings.CutPrefix(r.URL.Path, "/secret1")
		if _, password, _ := r.BasicAuth(); !hasPrefix || password != "secret2" ||
			r.URL.Query().Get("key") != "secret3" {
			http.Error(w, "", http.StatusUnauthorized)
			return true
		} else if strings.HasSuffix(path, "attestation_data") {
			http.Error(w, fmt.Sprintf(`{"message":"no %s for %s or secret1 or secret3\n"}`, r.URL, password),
				http.StatusInternalServerError)
			return true
		}
		r.URL.Path = path
		return false
	})
	p := running(t, "me:secret2@"+strings.TrimPrefix(address, "http://")+"/secret1/?key=secret3")
	_, err := p.AttestationData(t.Context(), 1)
	if shown := fmt.Sprint(err, p.Health()); !strings.Contains(shown, "answered 500") ||
		strings.Contains(shown, "secret") || strings.Contains(shown, "\n") {
		t.Error(shown)
	}
}

func TestUnhealthyNodeIsNamedAndNotUsed(t *testing.T) {
	e := endpoint(t)
	for want, faults := range map[State]chain.Faults{
		Unreachable: {Down: true}, Syncing: {Syncing: true}, Optimistic: {Optimistic: true},
		ELOffline: {ExecutionOffline: true, Optimistic: true},
	} {
		if err := e.SetFaults(faults); err != nil {
			t.Fatal(err)
		}
		p := newPool(t, e.URL)
		health := p.Probe(t.Context())[0]
		if _, err := p.AttestationData(t.Context(), 1); health.State != want || !errors.Is(err, health.Problem) {
			t.Errorf("%s: %+v, %v", want, health, err)
		}
	}
}

func TestNonsenseAboutTheHeadMakesANodeUnusable(t *testing.T) {
	e := endpoint(t)
	for answer, want := range map[string]string{`{"data":null}`: "no data", `{"data":{"head_slot":"99"}}`: "slot 99"} {
		p := newPool(t, front(t, e, func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == syncingPath {
				w.Header().Set("Content-Type", "application/json")
				_, _ = w.Write([]byte(strings.Replace(answer, `"99"`, `"99","sync_distance":"0"`, 1)))
			}
			return r.URL.Path == syncingPath
		}))
		if health := p.Probe(t.Context())[0]; health.State == OK || !strings.Contains(health.Problem.Error(), want) {
			t.Errorf("%s: %+v", answer, health)
		}
	}
}

func TestAnotherChainIsRefused(t *testing.T) {
	e := endpoint(t)
	for want, change := range map[string]func(*Config){
		"fork version":    func(c *Config) { c.GenesisForkVersion = phase0.Version{} },
		"validators root": func(c *Config) { c.GenesisValidatorsRoot = phase0.Root{1} },
		"pinned":          func(c *Config) { c.Bind = func(*eth.Spec) error { return errors.New("pinned") } },
	} {
		p := newPool(t, e.URL)
		change(&p.config)
		p.Probe(t.Context())
		if _, err := p.WaitForSpec(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestNextNodeAnswersForOneThatFailsOrHangs(t *testing.T) {
	t.Parallel()
	e := endpoint(t)
	for name, misbehave := range map[string]http.HandlerFunc{
		"hangs": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"fails": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"nulls": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(`{"data":null}`)) },
	} {
		t.Run(name, func(t *testing.T) {
			var asked atomic.Int32
			p := running(t, front(t, e, func(w http.ResponseWriter, r *http.Request) bool {
				if !strings.HasSuffix(r.URL.Path, "attestation_data") {
					return false
				}
				asked.Add(1)
				misbehave(w, r)
				return true
			}), e.URL)
			until(t, p, func() bool { return p.ranked()[0] == p.nodes[0] })
			if data, err := p.AttestationData(t.Context(), 1); err != nil || data.Slot != 1 || asked.Load() != 1 {
				t.Errorf("%v, %v, after asking the first %d times", data, err, asked.Load())
			}
			if name == "hangs" && p.ranked()[0] != p.nodes[1] {
				t.Error("the slow node is still asked first")
			}
		})
	}
}

func TestNodeThatWasNotUpgradedIsDroppedAtTheFork(t *testing.T) {
	for slot, want := range map[phase0.Slot]State{7: OK, 8: WrongChain} {
		p := newPool(t, chainIn(t, slot, 1).URL, chainIn(t, slot, 0).URL)
		if health := p.Probe(t.Context()); health[0].State != OK || health[1].State != want {
			t.Errorf("in slot %d: %+v", slot, health)
		}
	}
}

func TestNoValidatorsMeansNoRequest(t *testing.T) {
	// The pool is not running, so any request would fail.
	if err := newPool(t, "127.0.0.1:1").Validators(t.Context(), nil, nil); err != nil {
		t.Error(err)
	}
}
