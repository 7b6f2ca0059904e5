package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/alea-dv/dvnode/validator/internal/status"
)

func healthy() *status.Status {
	now := time.Now()
	s := &status.Status{
		Header: status.Header(), Time: now, Started: now.Add(-time.Hour),
		Cluster:    status.Cluster{Hash: "0x0123456789abcdef", Network: "hoodi", Mode: "fast", Auth: "hmac", Needed: 3},
		Chain:      &status.Chain{Genesis: now.Add(-20 * time.Minute), Fork: "fulu", Slot: 100, SlotSeconds: 12, SlotsPerEpoch: 32},
		Beacons:    []status.Beacon{{Name: "localhost:5052", State: "ok"}},
		Validators: status.Validators{Total: 1, ByStatus: map[string]int{"active_ongoing": 1}},
		Proposals:  []status.Proposal{{Slot: 105, ValidatorIndex: 7, Time: now.Add(time.Minute)}},
		Slots:      []status.Slot{{Slot: 99, Duties: []status.Duty{{Kind: "attestation", Outcome: "done", Due: 1, Seconds: 0.3}}}},
	}
	for number, name := range []string{"north", "east", "south", "west"} {
		s.Operators = append(s.Operators, status.Operator{Number: number, Name: name, Linked: true})
	}
	s.Diagnose()
	return s
}

func startBrowser(t *testing.T) context.Context {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.WSURLReadTimeout(4*time.Minute), chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

func TestPageInABrowser(t *testing.T) {
	browser := startBrowser(t)
	var current atomic.Pointer[status.Status]
	current.Store(healthy())
	server := httptest.NewServer(Handler(current.Load, http.NotFoundHandler()))
	defer server.Close()
	expect := func(condition string) {
		t.Helper()
		if _, err := chromedp.Run(browser, chromedp.Poll[bool](condition, chromedp.WithPollingInterval(100*time.Millisecond), chromedp.WithPollingTimeout(time.Minute))); err != nil {
			text, textErr := chromedp.Run(browser, chromedp.Evaluate[string]("document.body.innerText"))
			t.Fatalf("never true: %s: %v\n%s", condition, errors.Join(err, textErr), text)
		}
	}
	shows := func(selector, text string) {
		t.Helper()
		quoted, _ := json.Marshal(text)
		expect(`document.querySelector("` + selector + `")?.textContent.includes(` + string(quoted) + `)`)
	}
	if err := chromedp.Do(browser, chromedp.EmulateViewport(360, 700), chromedp.Navigate(server.URL)); err != nil {
		t.Fatal(err)
	}
	shows("h1", "1 more operator can fail")
	shows("#proposals", "slot 105")
	if err := chromedp.Do(browser, chromedp.Click(`#slots button[value="99"]`)); err != nil {
		t.Fatal(err)
	}
	shows("#detail", "attestation · 300 ms")
	expect(`window.neverReloaded = true`)

	s := healthy()
	s.Operators[2].Linked = false
	s.Diagnose()
	current.Store(s)
	shows("h1", "No more operators can fail")
	shows("#operators li.fail", "south")
	shows("#findings", "operator 2 (south) is unreachable")

	markup := func(field string) string {
		return `<img class="injected" src="x" onerror="window.ran = true">` + field + strings.Repeat("w", 60)
	}
	s = healthy()
	s.Graffiti, s.Beacons[0].Version = markup("graffiti"), markup("beacon")
	s.Approvals, s.Settings.FeeRecipient = []string{markup("approval")}, "0xfee"
	s.Operators[1].Name, s.Operators[1].Version, s.Operators[1].Problem = markup("name"), markup("version"), markup("problem")
	s.Slots[0].Duties[0] = status.Duty{Kind: "block", Outcome: "missed", Due: 1, Lost: 1, Cause: markup("cause")}
	s.Diagnose()
	current.Store(s)
	shows("footer", markup("graffiti"))
	shows("#under-way:not([hidden])", markup("approval"))
	shows("#validators", "fees to 0xfee")
	shows("#beacons", markup("beacon"))
	shows("#operators", markup("name"))
	shows("#operators", markup("version"))
	shows("#findings", markup("problem"))
	shows("#detail", markup("cause"))
	expect(`!window.ran && !document.querySelector(".injected")`)
	expect(`document.documentElement.scrollWidth <= 360`)

	s = healthy()
	s.Chain, s.Slots, s.Proposals, s.Validators.ByStatus = nil, []status.Slot{}, []status.Proposal{}, nil
	current.Store(s)
	shows("header", "waiting for a beacon node")
	shows("#proposals", "None")

	server.Close()
	shows("#silent:not([hidden])", "has not answered")
	expect(`window.neverReloaded && performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)
}
