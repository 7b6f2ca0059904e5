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
	delay := (2 + r.Operators/4 + r.Validators/2000) * r.slowness
	if r.Referee {
		r.startReferee(delay)
		return
	}
	first := time.Now().Add(time.Duration(delay+1) * time.Second)
	r.Genesis = first.Add(-time.Duration(r.FirstSlot) * r.SlotTime).Truncate(time.Second)
	config := chain.Config{
		Preset: r.Preset, SlotTime: r.SlotTime, Genesis: r.Genesis, Endpoints: r.Operators * r.Beacons,
		Validators: r.chainValidators(), House: r.House, GloasEpoch: phase0.Epoch(r.GloasEpoch),
	}
	if r.Edit != nil {
		r.Edit(&config)
	}
	var err error
	r.Chain, err = chain.Start(config)
	check(r, err)
	for _, endpoint := range r.Chain.Endpoints() {
		r.URLs = append(r.URLs, endpoint.URL)
	}
	r.processes.Go(func() {
		<-r.ctx.Done()
		r.Chain.Close()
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
		"--nodes", strconv.Itoa(r.Operators * r.Beacons), "--genesis-delay", strconv.Itoa(delay),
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

// Report waits until the duties of the slots from and to have had time to be included.
func (r *run) Report(from, to uint64) *chain.Report {
	r.Helper()
	r.Until(float64(to) + 2.5)
	return r.Peek(from, to)
}

// Peek is Report without the wait.
func (r *run) Peek(from, to uint64) *chain.Report {
	r.Helper()
	report := new(chain.Report)
	check(r, json.Unmarshal(r.ask(http.MethodGet, fmt.Sprintf("%s/referee/report?from=%d&to=%d", r.URLs[0], from, to), nil), report))
	return report
}

func (r *run) ask(method, url string, body []byte) []byte {
	r.Helper()
	request, err := http.NewRequestWithContext(r.ctx, method, url, bytes.NewReader(body))
	check(r, err)
	request.Close = true // a fault may close idle connections
	response, err := (&http.Client{Timeout: patience}).Do(request)
	check(r, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check(r, err)
	if response.StatusCode != http.StatusOK {
		r.Fatalf("%s: %s", url, answer)
	}
	return answer
}

// Perfect requires every duty in the slots to be done and included, and nothing to have been
// rejected in the whole run.
func (r *run) Perfect(from, to uint64) *chain.Report {
	r.Helper()
	report := r.NothingMissed(from, to)
	if report.Rejected > 0 {
		r.Errorf("the chain rejected %d messages: %q", report.Rejected, report.RejectedReasons[:min(10, len(report.RejectedReasons))])
	}
	return report
}

// NothingMissed requires every duty in the slots to be done and included.
func (r *run) NothingMissed(from, to uint64) *chain.Report {
	r.Helper()
	report := r.Report(from, to)
	if *report.Attestation.Expected == 0 {
		r.Errorf("slots %d to %d had no attestation to make, so they prove nothing", from, to)
	}
	for _, shortfall := range shortfalls(report) {
		r.Errorf("slots %d to %d: %s", from, to, shortfall)
	}
	return report
}

func shortfalls(report *chain.Report) (found []string) {
	for kind, tally := range report.Tallies() {
		switch {
		case len(tally.Missed) > 0:
			found = append(found, fmt.Sprintf("%s: %d done, and missed {slot validator} %v", kind, tally.Done, tally.Missed))
		case tally.Included != nil && *tally.Included < *tally.Expected:
			found = append(found, fmt.Sprintf("%s: %d of %d included (the latest came after %d ms)", kind, *tally.Included, *tally.Expected, tally.MaxMS))
		}
	}
	return found
}

// NothingSigned requires that no duty in the slots was done.
func (r *run) NothingSigned(from, to uint64) {
	r.Helper()
	r.Report(from, to)
	r.NothingSignedYet(from, to)
}

// NothingSignedYet is NothingSigned without the wait.
func (r *run) NothingSignedYet(from, to uint64) {
	r.Helper()
	report := r.Peek(from, to)
	if *report.SyncMessage.Expected+*report.Attestation.Expected == 0 || report.WrongSource > 0 {
		r.Errorf("slots %d to %d: %d attestations were due, and %d had a wrong source", from, to, *report.Attestation.Expected, report.WrongSource)
	}
	for kind, tally := range report.Tallies() {
		if tally.Done > 0 {
			r.Errorf("slots %d to %d: %d of kind %s were signed", from, to, tally.Done, kind)
		}
	}
}
