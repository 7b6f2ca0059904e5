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
	"github.com/chromedp/chromedp/kb"

	"github.com/alea-dv/dvnode/validator/internal/status"
)

func healthy() *status.Status {
	now := time.Now()
	s := &status.Status{
		Header: status.Header(), Time: now, Started: now.Add(-time.Hour),
		Cluster: status.Cluster{Hash: "0x0123456789abcdef", Network: "hoodi", Mode: "fast", Auth: "hmac", Needed: 3},
		Chain: &status.Chain{
			Genesis: now.Add(-20 * time.Minute), Fork: "fulu", Slot: 100, SlotSeconds: 12, SlotsPerEpoch: 32,
		},
		Beacons:    []status.Beacon{{Name: "localhost:5052", State: "ok"}},
		Validators: status.Validators{Total: 1, Known: true, ByStatus: map[string]int{"active_ongoing": 1}},
		Proposals:  []status.Proposal{{Slot: 105, ValidatorIndex: 7, Time: now.Add(time.Minute)}},
		Record:     &status.Record{FromSlot: 5, Done: 3, Gaps: []status.Gap{}},
	}
	for _, slot := range []uint64{80, 90, 99} {
		s.Slots = append(s.Slots, status.Slot{Slot: slot, Time: s.Chain.Start(slot), Duties: []status.Duty{{
			Kind: "attestation", Outcome: "done", Due: 1, Seconds: 0.3, Path: "one-step",
			Included: 1, Result: status.Done, Done: 1, TookPart: true,
		}}})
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
		chromedp.WSURLReadTimeout(4*time.Minute), chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.DisableGPU,
		chromedp.Flag("no-proxy-server", true),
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
		poll := chromedp.Poll[bool](condition,
			chromedp.WithPollingInterval(100*time.Millisecond), chromedp.WithPollingTimeout(time.Minute))
		if _, err := chromedp.Run(browser, poll); err != nil {
			text, textErr := chromedp.Run(browser, chromedp.Evaluate[string]("document.body.innerText"))
			t.Fatalf("never true: %s: %v\n%s", condition, errors.Join(err, textErr), text)
		}
	}
	shows := func(selector, text string) {
		t.Helper()
		quoted, _ := json.Marshal(text)
		expect(`document.querySelector("` + selector + `")?.textContent.includes(` + string(quoted) + `)`)
	}
	do := func(actions ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		if err := chromedp.Do(browser, actions...); err != nil {
			t.Fatal(err)
		}
	}
	// tap touches the screen a little to the right of an element's middle.
	tap := func(selector string, aside float64) {
		t.Helper()
		at, err := chromedp.Run(browser, chromedp.Evaluate[[]float64](`{
			const box = document.querySelector("`+selector+`").getBoundingClientRect();
			[box.x + box.width / 2, box.y + box.height / 2] }`))
		if err != nil {
			t.Fatal(err)
		}
		do(chromedp.TapXY(at[0]+aside, at[1]))
	}
	do(chromedp.EmulateViewport(360, 700, chromedp.EmulateMobile, chromedp.EmulateTouch), chromedp.Navigate(server.URL))
	shows("h1", "All is well")
	shows("#summary", "1 more operator can fail")
	shows("#proposals", "slot 105")
	shows("#tally", "3 duties done since slot 5")

	do(chromedp.KeyEvent(kb.Tab))
	expect(`document.activeElement.id === "slots"`)
	for _, step := range [][2]string{
		{kb.ArrowLeft, "Slot 99"}, {kb.ArrowLeft, "Slot 90"}, {kb.Home, "Slot 80"}, {kb.ArrowRight, "Slot 90"},
		{kb.End, "Slot 99"}, {kb.Escape, "Select a slot"},
	} {
		do(chromedp.KeyEvent(step[0]))
		shows("#detail", step[1])
	}
	do(chromedp.KeyEvent(kb.Tab))
	expect(`!document.querySelector("main").contains(document.activeElement) || document.activeElement.id === "slots"`)

	tap("#slot-90", 15)
	shows("#detail", "Slot 90")
	tap("#later", 0)
	shows("#detail", "attestation · 300 ms · on the chain")
	expect(`!document.body.innerText.includes("one-step")`)
	later := healthy()
	later.Chain.Slot += 3
	later.Blocks = status.Blocks{
		Latest: []status.Block{
			{Slot: 99, Operator: new(1), ValueGwei: 45_000_000, BestClaimGwei: 48_000_000, FromBuilder: true},
			{Slot: 9},
		},
		Demotions: []status.Demotion{{Operator: 2, Slot: 80, Reason: "its block was lost", BlocksLeft: 127}},
	}
	current.Store(later)
	shows("#blocks", "southdemoted for 127 moreIn slot 80 its block was lost.")
	shows("#blocks", "slot 99 from east0.045 ETHa builder's payload · best claim 0.048 ETHslot 9 won a race")
	shows("#range", "to 103")
	expect(`document.querySelector("#slots [aria-selected=true]").id === "slot-99"`)
	expect(`window.neverReloaded = true`)

	s := healthy()
	s.Operators[2].Linked = false
	s.Diagnose()
	current.Store(s)
	shows("h1", "Duties go on without operator 2 (south)")
	shows("#operators li.fail", "south")
	shows("#findings", "operator 2 (south) is unreachable")

	markup := func(field string) string {
		return `<img class="injected" src="x" onerror="window.ran = true">` + field + strings.Repeat("w", 60)
	}
	s = healthy()
	s.Graffiti, s.Beacons[0].Version = markup("graffiti"), markup("beacon")
	s.Approvals, s.Settings.FeeRecipient = []string{markup("approval")}, "0xfee"
	peer := &s.Operators[1]
	peer.Name, peer.Version, peer.Problem = markup("name"), markup("version"), markup("problem")
	s.Slots[2].Duties[0] = status.Duty{
		Kind: "block", Outcome: "missed", Due: 1, Lost: 1, Cause: markup("cause"),
		Result: status.Missed, Missed: 1, MissedValidators: []uint64{7},
	}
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
	shows("#verdict.fail", "Blocks are being missed")
	shows("#misses", "block validator 7")
	shows("#misses", s.Slots[2].Time.Format("04:05")+" · slot 99")
	expect(`!window.ran && !document.querySelector(".injected")`)
	expect(`document.documentElement.scrollWidth <= 360`)

	s = healthy()
	s.Chain, s.Record, s.Slots, s.Proposals = nil, nil, []status.Slot{}, []status.Proposal{}
	s.Validators = status.Validators{Total: 1}
	s.Diagnose()
	current.Store(s)
	shows("header", "waiting for a beacon node")
	shows("#proposals", "Not known yet")
	shows("#validators", "Not known yet")
	expect(`!/0 ETH|Slots 0/.test(document.body.innerText)`)

	server.Close()
	shows("#silent:not([hidden])", "has not answered")
	expect(`scrollTo(0, 1e4), scrollY > 200 && document.getElementById("silent").getBoundingClientRect().top >= 0`)
	expect(`window.neverReloaded`)
	expect(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)
}
