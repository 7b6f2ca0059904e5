package e2e

import (
	"bytes"
	"debug/elf"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/p2p"
)

// pageFindings returns the faults that a node's status page shows.
func pageFindings(n *node) string {
	var page struct{ Findings []struct{ Text string } }
	_, body := n.Get("/status.json")
	_ = json.Unmarshal([]byte(body), &page) // A node that does not answer shows none.
	var texts []string
	for _, finding := range page.Findings {
		texts = append(texts, finding.Text)
	}
	return strings.Join(texts, "\n")
}

func doctor(r *run, n *node) result {
	return dvnode(r, "doctor", "--data-dir", n.Dir, "--beacon", n.Beacon)
}

// awaitDoctor runs doctor until it gives an answer. It measures clocks and round trips, which a busy machine blurs.
func awaitDoctor(r *run, n *node, what string, holds func(result) bool) {
	r.Helper()
	var got result
	defer func() {
		if r.Failed() {
			r.Logf("doctor last said: %+v", got)
		}
	}()
	eventually(r, "doctor "+what, func() bool {
		got = doctor(r, n)
		return holds(got)
	})
}

// doctorNames requires doctor to fail with the cause, and to give a remedy.
func doctorNames(r *run, n *node, cause string) {
	r.Helper()
	pattern := regexp.MustCompile(`FAIL .*` + cause + `.*\n +→ \w`)
	awaitDoctor(r, n, "names "+cause, func(got result) bool { return got.Code == 1 && pattern.MatchString(got.Stdout) })
}

// allName requires a node's page, log, status and doctor to name a cause.
func allName(r *run, n *node, cause string) {
	pattern := regexp.MustCompile(cause)
	eventually(r, "the page says "+cause, func() bool { return pattern.MatchString(pageFindings(n)) })
	eventually(r, "the log says "+cause, func() bool { return pattern.MatchString(n.Log()) })
	eventually(r, "status says "+cause, func() bool { return pattern.MatchString(n.Do("status")) })
	doctorNames(r, n, cause)
}

// withFastClock returns a copy of the binary whose wall clock is ahead, or nothing where that cannot be made.
// No test may set the machine's clock, so this changes the constant by which time.Now moves from the Unix epoch.
func withFastClock(r *run, seconds byte) string {
	if runtime.GOOS != "linux" || runtime.GOARCH != "amd64" {
		return ""
	}
	program, err := os.ReadFile(binary)
	check(r, err)
	file, err := elf.NewFile(bytes.NewReader(program))
	check(r, err)
	symbols, err := file.Symbols()
	check(r, err)
	now := symbols[slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == "time.Now" })]
	text := file.Section(".text")
	code := program[now.Value-text.Addr+text.Offset:][:now.Size]
	from1885 := []byte{0x80, 0x77, 0xe0, 0x9f}
	if bytes.Count(code, from1885) != 1 {
		r.Fatalf("time.Now has changed in this version of Go")
	}
	code[bytes.Index(code, from1885)] += seconds
	path := filepath.Join(r.TempDir(), "dvnode")
	check(r, os.WriteFile(path, program, 0o700))
	return path
}

// knock dials operator 0 as one who has its cluster file, but is not in it.
func knock(r *run, n *node) {
	var file struct{ Operators []p2p.Operator }
	text, err := os.ReadFile(filepath.Join(n.Dir, "cluster.json"))
	check(r, err)
	check(r, json.Unmarshal(text, &file))
	stranger, err := p2p.GenerateIdentity()
	check(r, err)
	operators := []p2p.Operator{file.Operators[0], {Identity: stranger.Public()}}
	peers, _, err := p2p.Probe(r.ctx, p2p.Config{Self: 1, Identity: stranger, Operators: operators})
	if err != nil || peers[0].Up {
		r.Errorf("a stranger's probe: %+v, %v", peers, err)
	}
}

func TestLogPageAndDoctorNameTheTrueCause(t *testing.T) {
	const secret = "s3cret"
	inParallel(t)
	play(t, setup{House: 8}, func(r *run) {
		first, second, third, fourth := r.Nodes[0], r.Nodes[1], r.Nodes[2], r.Nodes[3]
		first.Beacon = strings.Replace(first.Beacon, "//", "//user:"+secret+"@", 1) + "?key=" + secret
		r.StartAll()
		r.Until(1)
		eventually(r, "the page shows no fault", func() bool {
			_, page := first.Get("/status.json")
			return strings.Contains(page, `"level":"ok"`)
		})
		awaitDoctor(r, first, "passes a healthy node", func(got result) bool { return got.Code == 0 })

		r.Fault(0, chain.Faults{Syncing: true})
		allName(r, first, `beacon node 127\.0\.0\.1:\d+ is syncing`)
		eventually(r, "a peer learns of it", func() bool {
			return strings.Contains(pageFindings(second), "operator 0 (node0) reports: its beacon node is syncing")
		})
		r.Fault(0, chain.Faults{})

		fourth.Kill()
		allName(r, first, `operator 3 \(node3\) is unreachable`)

		if fourth.Program = withFastClock(r, 2); fourth.Program != "" {
			fourth.Start()
			allName(r, first, `the clock of operator 3 \(node3\) is (1\.9|2\.[01]) s ahead`)
			allName(r, fourth, `this machine's clock is (1\.9|2\.[01]) s ahead`)
			third.Stop()
			doctorNames(r, third, `the clock of operator 3 \(node3\) is (1\.9|2\.[01]) s ahead`)
			fourth.Kill()
		} else {
			third.Stop()
		}

		other := filepath.Join(r.TempDir(), "other")
		succeed(r, "create", "cluster", "--operators", "4", "--validators", "1",
			"--addresses", strings.Join(r.Addresses, ","), "--network", r.Preset.Network(),
			"--fee-recipient", feeRecipient, "--withdrawal-address", feeRecipient, "--out", other)
		fourth.Program, fourth.Dir = binary, filepath.Join(other, "node3")
		fourth.Start()
		allName(r, first, `operator 3 \(node3\) holds another cluster file`)
		doctorNames(r, third, `operator 3 \(node3\) holds another cluster file`)
		knock(r, first)
		eventually(r, "the stranger is counted", func() bool {
			return first.Metric("dvnode_strangers_refused_total") > 0
		})

		const noQuorum = "no quorum: only 2 of 4 operators are linked"
		allName(r, first, noQuorum)
		first.AwaitNotReady(noQuorum)
		eventually(r, "a miss is logged with its cause", func() bool {
			return regexp.MustCompile(`msg="duty missed" .*cause=".*operator`).MatchString(first.Log())
		})

		r.Fault(0, chain.Faults{Down: true})
		allName(r, first, `beacon node 127\.0\.0\.1:\d+ (cannot be reached|gave no usable answer)`)
		_, page := first.Get("/status.json")
		_, metrics := first.Get("/metrics")
		if strings.Contains(page+metrics+first.Log()+doctor(r, first).Stdout, secret) {
			r.Errorf("the beacon node's credentials are shown")
		}
	})
}

func TestANodeWaitsForWhatIsLateAndRefusesWhatIsWrong(t *testing.T) {
	inParallel(t)
	play(t, setup{House: 8}, func(r *run) {
		first, second := r.Nodes[0], r.Nodes[1]
		r.Fault(0, chain.Faults{Down: true})
		first.Start("--log-format", "json")
		eventually(r, "/readyz says what is missing", func() bool {
			code, why := first.Get("/readyz")
			return code == http.StatusServiceUnavailable &&
				strings.Contains(why, "no quorum") && strings.Contains(why, "beacon node")
		})
		if code, _ := first.Get("/livez"); code != http.StatusOK {
			r.Errorf("/livez: %d", code)
		}

		other := filepath.Join(r.TempDir(), "other")
		succeed(r, "create", "cluster", "--operators", "4", "--validators", "1",
			"--addresses", strings.Join(r.Addresses, ","), "--network", "hoodi",
			"--fee-recipient", feeRecipient, "--withdrawal-address", feeRecipient, "--out", other)
		for _, c := range []struct{ flag, value, want string }{
			{"--data-dir", first.Dir, "is in use by another dvnode"},
			{"--monitor", first.Monitor, "monitoring address .* is in use"},
			{"--listen", first.Listen, "port is in use"},
			{"--data-dir", filepath.Join(other, "node1"), "does not serve this cluster's chain"},
		} {
			got := dvnode(r, second.Args(c.flag, c.value, "--log-level", "error")...)
			if got.Code != 1 || !regexp.MustCompile(`\Advnode: .*`+c.want+`.*\n\z`).MatchString(got.Stderr) {
				r.Errorf("with %s %s: exit code %d, and %q", c.flag, c.value, got.Code, got.Stderr)
			}
		}

		r.Fault(0, chain.Faults{})
		for _, n := range r.Nodes[1:] {
			n.Start()
		}
		first.AwaitReady()
		eventually(r, "a slot is logged", func() bool {
			return strings.Contains(first.Log(), `"msg":"duties done","slot":`)
		})
		first.Stop()
		for line := range strings.Lines(first.Log()) {
			if !strings.HasPrefix(line, "---") && !json.Valid([]byte(line)) {
				r.Errorf("not JSON: %s", line)
			}
		}
		got := dvnode(r, "status", "--data-dir", first.Dir)
		if got.Code != 1 || !strings.Contains(got.Stderr, "is not running") {
			r.Errorf("status of a stopped node: %+v", got)
		}
		awaitDoctor(r, first, "of a stopped node reaches the others", func(got result) bool {
			return got.Code == 0 && strings.Count(got.Stdout, "holds the same cluster file") == 3
		})
	})
}
