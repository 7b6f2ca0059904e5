package clustertest_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/testing/validatorclient"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/validator/internal/checkup"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

// serveClient has the operator's next start serve a validator client.
func serveClient(o *clustertest.Operator) {
	o.Config.ValidatorAPI = strings.TrimSuffix(o.Config.Monitor, ":2") + ":4"
}

// startClient starts the operator's validator client, by default with its key shares, and the operator if need be.
func startClient(c *clustertest.Cluster, o *clustertest.Operator, config validatorclient.Config,
) *validatorclient.Client {
	if !o.Running() {
		serveClient(o)
		o.Start()
	}
	if config.Keys == nil {
		config.Keys = o.Shares
	}
	config.URL, config.Dial = "http://"+o.Config.ValidatorAPI, c.Sockets.DialContext
	config.GasLimit = cluster.DefaultGasLimit
	c.Check(config.FeeRecipient.UnmarshalJSON([]byte(`"` + clustertest.FeeRecipient + `"`)))
	client := validatorclient.Start(c.Context(), config)
	c.Cleanup(client.Stop)
	return client
}

func removeShares(c *clustertest.Cluster, o *clustertest.Operator) {
	member, err := datadir.Inspect(o.Config.DataDir)
	c.Check(err)
	c.Check(os.RemoveAll(filepath.Join(member.KeysPath(), "shares")))
}

func doctorSays(c *clustertest.Cluster, o *clustertest.Operator, want string) {
	c.Helper()
	out, _ := o.Try(func(cmd clustertest.Command) error { return checkup.Doctor(cmd.Ctx, cmd.Console.Out, o.Config) })
	c.Says(out, want)
}

// Three operators run, so each client's every signature is needed. None of the nodes has a key share.
func TestValidatorClientsAloneDoEveryDutyAcrossTheFork(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, busyCluster(5, 1), func(c *clustertest.Cluster) {
		c.SetBeacons(chain.Faults{Blobs: 1})
		var clients []*validatorclient.Client
		for i, o := range c.Operators[:3] {
			removeShares(c, o)
			clients = append(clients, startClient(c, o, validatorclient.Config{SSZ: i == 0}))
		}
		report := c.Perfect(6, 10)
		for kind, tally := range report.Tallies() {
			if tally.Done == 0 {
				c.Errorf("there was no %s", kind)
			}
		}
		if report.Block.Done == report.Envelope.Done || report.ProposerPreferences == 0 || report.Blobs == 0 ||
			report.CorrectHead != report.Attestation.Done {
			c.Errorf("%+v", report)
		}
		for i, client := range clients {
			if failures := client.Failures(); len(failures) > 0 {
				c.Errorf("client %d: %q", i, failures)
			}
		}
		doctorSays(c, c.Operators[0], "the validator client is connected")
		doctorSays(c, c.Operators[0], "only in the validator client")
	})
}

// The two plain operators must make the selection proofs of a whole epoch when the client wants them.
func TestOneValidatorClientAmongPlainOperators(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Validators: 8, House: 8, FirstSlot: 30, Manual: true}
	setup.Node = func(_ int, config *node.Config) { config.Builder = true }
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.SetBeacons(chain.Faults{Builder: true})
		c.Operators[1].Start()
		c.Operators[2].Start()
		client := startClient(c, c.Operators[0], validatorclient.Config{SSZ: true})
		report := c.Perfect(32, c.NextAttestation(44))
		if report.Aggregate.Done == 0 || report.Blinded == 0 || report.Attestation.MaxMS > 1000 {
			c.Errorf("%+v", report)
		}
		if failures := client.Failures(); len(failures) > 0 {
			c.Errorf("%q", failures)
		}
	})
}

func TestValidatorClientsWithoutSelectionsStillAttestAndPropose(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 2, House: 6, FirstSlot: 1, Manual: true}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for _, o := range c.Operators[:3] {
			startClient(c, o, validatorclient.Config{NoSelections: true})
		}
		report := c.Report(2, 16)
		for kind, tally := range map[string]chain.Tally{"attestation": report.Attestation, "block": report.Block} {
			if tally.Done == 0 || tally.Done != *tally.Expected {
				c.Errorf("%s: %+v", kind, tally)
			}
		}
		doctorSays(c, c.Operators[0], "asks for no selection proofs")
	})
}

func TestValidatorClientThatSignsSomethingElseGetsNowhere(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, busyCluster(1, 0), func(c *clustertest.Cluster) {
		var clients []*validatorclient.Client
		for _, o := range c.Operators[:3] { // Together they could sign anything.
			clients = append(clients, startClient(c, o, validatorclient.Config{Tamper: true}))
		}
		c.Operators[3].Start()
		c.NothingSigned(1, 3)
		for _, kind := range []string{"attestation", "block", "sync_message"} {
			c.Says(fmt.Sprint(clients[0].Failures()), "the "+kind+" of validator")
		}
		c.Says(c.Operators[0].NotReady(), "signed something else")
		c.Until(6)
		for _, report := range c.Operators[3].Reports() {
			if kind := report.Kind; len(report.BadShares) > 0 || len(report.Signers) > 1 &&
				(kind == duties.Attestation || kind == duties.Block || kind == duties.SyncMessage) {
				c.Errorf("a wrong partial signature was passed on: %+v", report)
			}
		}
		if report := c.Peek(0, 0); report.Rejected > 0 {
			c.Errorf("the chain was sent %q", report.RejectedReasons)
		}
	})
}

func TestSlashingProtectionOverrulesAValidatorClient(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 16, House: 1, FirstSlot: 9, Manual: true}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		// By operator 0's records, every other validator has already attested and proposed in this epoch.
		var records []string
		for i := 0; i < len(c.Validators); i += 2 {
			records = append(records, fmt.Sprintf(`{"pubkey": "%s", "signed_blocks": [{"slot": "15"}],
				"signed_attestations": [{"source_epoch": "0", "target_epoch": "1"}]}`, c.Validators[i].PublicKey))
		}
		history := filepath.Join(c.TempDir(), "history.json")
		c.Check(os.WriteFile(history, fmt.Appendf(nil,
			`{"metadata": {"interchange_format_version": "5", "genesis_validators_root": %q}, "data": [%s]}`,
			c.Chain.GenesisValidatorsRoot().String(), strings.Join(records, ",")), 0o600))
		c.Operators[0].Do(func(cmd clustertest.Command) error {
			return ops.ImportSlashing(cmd.Dir, history, cmd.Console)
		})
		c.Operators[1].Start()
		c.Operators[2].Start()
		client := startClient(c, c.Operators[0], validatorclient.Config{})
		report := c.Report(10, 13)
		c.Says(fmt.Sprint(client.Failures()), "slashing protection refuses it")
		c.Says(c.Operators[0].Log(), "slashing protection refused")
		if done := report.Attestation.Done; done == 0 || done == *report.Attestation.Expected {
			c.Errorf("%+v", report.Attestation)
		}
	})
}

func TestStatusNoticesAValidatorClientThatIsAbsentLateOrHasTheWrongShares(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 56, FirstSlot: 1, Manual: true}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		serveClient(o)
		startOn(c)
		c.Until(1.5)
		c.Says(o.NotReady(), "no validator client is connected")
		doctorSays(c, o, "no validator client is connected")

		for _, step := range []struct {
			config validatorclient.Config
			want   string
		}{
			{validatorclient.Config{Keys: c.Operators[2].Shares}, "is operator 2's"},
			{validatorclient.Config{Delay: 6 * time.Second}, "was late with the last attestation"},
			{validatorclient.Config{Keys: o.Shares[:1]}, "may lack their key shares"},
		} {
			client := startClient(c, o, step.config)
			c.Until(float64(c.NextAttestation(c.NextAttestation(c.Slot()+1)+1)) + 0.9)
			_, page := o.Get("/status.json")
			c.Says(page, step.want)
			doctorSays(c, o, step.want)
			client.Stop()
			c.Play(2.6)
			c.Says(o.NotReady(), "no validator client is connected")
		}
		c.NothingMissed(2, c.Slot()-3)
	})
}

func TestValidatorAPIPassesOnOnlyWhatAClientNeeds(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 2, Manual: true}, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		serveClient(o)
		o.Start()
		c.Sleep(time.Second)
		var passedOn atomic.Int64
		c.Beacon(0).Intercept(func(x *chain.Exchange) chain.Answer { passedOn.Add(1); return x.Forward() })
		client := http.Client{Transport: &http.Transport{DialContext: c.Sockets.DialContext}}
		defer client.CloseIdleConnections()
		call := func(route, body string, header ...string) (int, string) {
			method, path, _ := strings.Cut(route, " ")
			request, err := http.NewRequestWithContext(c.Context(), method, "http://"+o.Config.ValidatorAPI+path,
				strings.NewReader(body))
			c.Check(err)
			if len(header) > 0 && header[0] == "Host" {
				request.Host = header[1]
			} else if len(header) > 0 {
				request.Header.Set(header[0], header[1])
			}
			response, err := client.Do(request)
			c.Check(err)
			defer response.Body.Close()
			answer, _ := io.ReadAll(response.Body)
			return response.StatusCode, string(answer)
		}

		const validators, votes = "/eth/v1/beacon/states/head/validators", "POST /eth/v2/beacon/pool/attestations"
		whole, share := c.Validators[0].PublicKey.String(), o.Shares[0].PublicKey().String()
		farVote := fmt.Sprintf(`[{"attester_index": "32", "data": {"slot": "999"}, "signature": "%#x"}]`,
			phase0.BLSSignature{})
		for _, bad := range []struct {
			route, body string
			header      []string
			status      int
			says        string
		}{
			{"GET /eth/v2/debug/beacon/states/head", "", nil, 404, "only what a validator client needs"},
			{"GET /eth/v1/beacon/headers/..%2F..%2Fnode%2Fpeers", "", nil, 400, "malformed"},
			{"GET " + validators, "", nil, 200, `"data":[]`},
			{"GET " + validators + "/0", "", nil, 404, "no such validator"},
			{"POST " + validators, `{"ids": ["` + whole + `"]}`, nil, 200, `"data":[]`},
			{"POST /eth/v1/validator/prepare_beacon_proposer", `[{"validator_index": "32"}]`, nil, 200, ""},
			{"POST /eth/v1/beacon/pool/voluntary_exits", "{}", nil, 400, "dvnode exit"},
			{"GET /eth/v1/validator/attestation_data?slot=18446744073709551615", "", nil, 400, "it is slot 0"},
			{votes, farVote, nil, 400, "is no duty"},
			{
				"POST " + validators, `{"statuses": null, "ids": [` + strings.Repeat(`"",`, 1024) + `""]}`, nil, 413,
				"1024",
			},
			{votes, "[null, {", nil, 400, "malformed"},
			{votes, "x", []string{"Content-Type", "application/octet-stream"}, 415, "only JSON"},
			{votes, "[" + strings.Repeat("{},", 1024) + "{}]", nil, 413, "1024 entries"},
			{"GET /eth/v1/beacon/genesis", "", []string{"Host", "rebound.example"}, 403, "localhost"},
			{"GET /eth/v1/beacon/genesis", "", []string{"Origin", "http://page.example"}, 403, "browsers"},
		} {
			if status, answer := call(bad.route, bad.body, bad.header...); status != bad.status ||
				!strings.Contains(answer, bad.says) {
				c.Errorf("%s: %d %s", bad.route, status, answer)
			}
		}
		if passedOn.Load() > 0 {
			c.Errorf("%d requests reached the beacon node", passedOn.Load())
		}
		doctorSays(c, o, "a validator's whole key")
		if _, answer := call("GET "+validators+"/"+share, ""); !strings.Contains(answer, share) ||
			strings.Contains(answer, whole) {
			c.Errorf("the validator is shown as %s", answer)
		}

		// Four of the largest bodies are all that a slot allows.
		largest := strings.Repeat(" ", 32<<20+2<<10)
		c.Sleep(clustertest.SlotTime)
		for range 4 {
			if status, _ := call("POST /eth/v1/validator/register_validator", largest); status != http.StatusOK {
				c.Errorf("the largest body got %d", status)
			}
		}
		if status, _ := call("POST /eth/v1/validator/register_validator", "[]"); status != http.StatusTooManyRequests {
			c.Errorf("one more got %d", status)
		}
		c.Sleep(clustertest.SlotTime)
		answered := 0
		for range 8200 {
			if status, _ := call("GET /eth/v1/node/health", ""); status == http.StatusOK {
				answered++
			}
		}
		if answered != 8192+2*2 {
			c.Errorf("%d requests were answered in a slot", answered)
		}
	})
}

func TestExportedSharesAreTheOperatorsOwn(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 2, Manual: true}, func(c *clustertest.Cluster) {
		o, out := c.Operators[1], filepath.Join(c.TempDir(), "shares")
		export := func(cmd clustertest.Command) error {
			return ops.ExportShares(cmd.Ctx, ops.SharesConfig{DataDir: cmd.Dir, Out: out, Console: cmd.Console})
		}
		o.Start()
		c.Says(o.Do(export), "Wrote 2 key shares")
		opener := keystore.NewOpener()
		for v, want := range o.Shares {
			name := filepath.Join(out, fmt.Sprint("keystore-", v))
			k, err := keystore.ReadFile(name + ".json")
			c.Check(err)
			password, err := os.ReadFile(name + ".txt")
			c.Check(err)
			share, err := opener.Decrypt(c.Context(), k, string(password))
			if info, _ := os.Stat(name + ".txt"); err != nil || share.PublicKey() != want.PublicKey() ||
				info.Mode() != 0o600 {
				c.Errorf("share %d: %v", v, err)
			}
		}
		if _, err := o.Try(export); err == nil {
			c.Error("an export was overwritten")
		}
	})
}
