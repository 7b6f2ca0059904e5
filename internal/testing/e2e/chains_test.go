package e2e

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

func (r *run) startChain() {
	// Time for the nodes to start and meet before the first slot.
	delay := 2 + r.Validators/2000
	if r.Referee {
		r.startReferee(delay)
		return
	}
	r.Genesis = time.Now().Add(time.Duration(delay) * time.Second).Truncate(time.Second)
	config := chain.Config{
		Preset: r.Preset, SlotTime: r.SlotTime, Genesis: r.Genesis, Endpoints: len(r.Nodes),
		Validators: r.chainValidators(), House: r.House, GloasEpoch: phase0.Epoch(r.GloasEpoch),
		SyncSeats: new(0),
	}
	if r.Edit != nil {
		r.Edit(&config)
	}
	builtIn, err := chain.Start(config)
	check(r, err)
	for _, endpoint := range builtIn.Endpoints() {
		r.URLs = append(r.URLs, endpoint.URL)
	}
	r.processes.Go(func() {
		<-r.ctx.Done()
		builtIn.Close()
	})
}

func (r *run) chainValidators() (validators []chain.Validator) {
	if r.DepositFile == "" {
		for i := range r.Validators {
			validators = append(validators, r.Validator(i))
		}
		return validators
	}
	text, err := os.ReadFile(r.DepositFile)
	check(r, err)
	var deposits []struct{ Pubkey string }
	check(r, json.Unmarshal(text, &deposits))
	for _, deposit := range deposits {
		key, err := hex.DecodeString(deposit.Pubkey)
		check(r, err)
		validators = append(validators, chain.Validator{PublicKey: phase0.BLSPubKey(key)})
	}
	return validators
}

func (r *run) startReferee(delay int) {
	args := []string{
		"--preset", string(r.Preset), "--slot-ms", fmt.Sprint(r.SlotTime.Milliseconds()), "--max-slots", "100000",
		"--nodes", strconv.Itoa(len(r.Nodes)), "--genesis-delay", strconv.Itoa(delay),
		"--validators", strconv.Itoa(r.House + r.Validators), "--external", strconv.Itoa(r.Validators),
	}
	if r.GloasEpoch > 0 {
		args = append(args, "--gloas-epoch", fmt.Sprint(r.GloasEpoch))
	}
	if r.DepositFile != "" {
		args = append(args, "--pubkeys", r.DepositFile)
	}
	cmd := command(r.ctx, os.Getenv("DVNODE_REFEREE"), args...)
	cmd.Stderr = &r.chainLog
	stdout, err := cmd.StdoutPipe()
	check(r, err)
	check(r, cmd.Start())
	line, _ := bufio.NewReader(stdout).ReadBytes('\n')
	r.processes.Go(func() { _ = cmd.Wait() })
	var ready struct {
		URLs    []string `json:"urls"`
		Genesis int64    `json:"genesis_time"`
	}
	if json.Unmarshal(line, &ready) != nil {
		r.Fatalf("the referee did not start")
	}
	r.URLs, r.Genesis = ready.URLs, time.Unix(ready.Genesis, 0)
}

// Slot is the current slot, and 0 before genesis.
func (r *run) Slot() uint64 {
	if r.Genesis.IsZero() {
		return 0
	}
	return uint64(max(0, time.Since(r.Genesis)/r.SlotTime))
}

// Until waits for a time in slots: 11.5 is the middle of slot 11.
func (r *run) Until(slot float64) {
	time.Sleep(time.Until(r.Genesis.Add(time.Duration(slot * float64(r.SlotTime)))))
}

// Fault replaces the faults of an endpoint. The referee knows those up to Blobs.
func (r *run) Fault(endpoint int, faults chain.Faults) {
	r.Helper()
	order, err := json.Marshal(faults)
	check(r, err)
	r.ask(http.MethodPost, r.URLs[endpoint]+"/referee/fault", order)
}

// FaultAll replaces the faults of every endpoint.
func (r *run) FaultAll(faults chain.Faults) {
	r.Helper()
	for endpoint := range r.URLs {
		r.Fault(endpoint, faults)
	}
}

// Report returns what the chain has seen so far of the duties of some slots.
func (r *run) Report(from, to uint64) *chain.Report {
	r.Helper()
	report, url := new(chain.Report), fmt.Sprintf("%s/referee/report?from=%d&to=%d", r.URLs[0], from, to)
	check(r, json.Unmarshal(r.ask(http.MethodGet, url, nil), report))
	return report
}

// Await waits for a condition on the slots from one on, and returns the report that meets it.
func (r *run) Await(from uint64, what string, holds func(*chain.Report) bool) (report *chain.Report) {
	r.Helper()
	r.Until(float64(from))
	eventually(r, what, func() bool {
		report = r.Report(from, max(from, r.Slot()))
		return holds(report)
	})
	return report
}

// AwaitDuties waits for a block and an attestation of slots that have not begun yet.
func (r *run) AwaitDuties(when string) *chain.Report {
	r.Helper()
	return r.Await(r.Slot()+1, "duties are done "+when, func(report *chain.Report) bool {
		return report.Block.Done > 0 && report.Attestation.Done > 0
	})
}

func (r *run) ask(method, url string, body []byte) []byte {
	r.Helper()
	request, err := http.NewRequestWithContext(r.ctx, method, url, bytes.NewReader(body))
	check(r, err)
	request.Close = true // a fault may close idle connections
	response, err := (&http.Client{Timeout: longestWait}).Do(request)
	check(r, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check(r, err)
	if response.StatusCode != http.StatusOK {
		r.Fatalf("%s: %s", url, answer)
	}
	return answer
}
