// Package validatorclient is a small validator client for tests, written from the Beacon API and the
// specifications. It shares no code with the duties, and runs on virtual time.
//
// Like Prysm's, it sends each message by itself, and does not attest before it has the epoch's selections.
package validatorclient

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	dynssz "github.com/pk910/dynamic-ssz"

	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	sszType   = "application/octet-stream"
	retryTime = time.Second
)

// Config says how the client behaves.
type Config struct {
	URL  string
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	Keys []tbls.SecretKey
	// FeeRecipient and GasLimit go in its proposer preferences.
	FeeRecipient bellatrix.ExecutionAddress
	GasLimit     uint64
	// SSZ has blocks travel in SSZ and with their payload, and otherwise in JSON with the payload apart.
	SSZ bool
	// NoSelections makes it a client that knows nothing of distributed validators.
	NoSelections bool
	// Delay passes before each attestation is sent.
	Delay time.Duration
	// Tamper has it change attestations, blocks and sync messages before it signs them.
	Tamper bool
}

// Client is a running validator client.
type Client struct {
	config Config
	http   http.Client
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	// What it has learned at its start.
	genesis apiv1.Genesis
	forks   []*phase0.Fork
	numbers map[string]uint64
	ssz     *dynssz.DynSsz
	keys    map[phase0.ValidatorIndex]tbls.SecretKey

	mu       sync.Mutex
	heads    map[phase0.Slot]chan struct{}
	failures []string
}

// Start runs a client until Stop.
func Start(ctx context.Context, config Config) *Client {
	c := &Client{config: config, heads: map[phase0.Slot]chan struct{}{}}
	c.http.Transport = &http.Transport{DialContext: config.Dial, MaxIdleConnsPerHost: 64}
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.tasks.Go(func() {
		for c.learn() != nil {
			if !c.sleep(retryTime) {
				return
			}
		}
		c.tasks.Go(c.followHeads)
		c.validate()
	})
	return c
}

// Stop returns once the client has ended.
func (c *Client) Stop() {
	c.cancel()
	c.tasks.Wait()
	c.http.CloseIdleConnections()
}

// Failures lists what has gone wrong in its duties.
func (c *Client) Failures() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.failures)
}

// do runs a duty in the background.
func (c *Client) do(duty func() error) {
	c.tasks.Go(func() {
		if err := duty(); err != nil && c.ctx.Err() == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.failures = append(c.failures, err.Error())
		}
	})
}

func (c *Client) learn() (err error) {
	if c.genesis, err = get[apiv1.Genesis](c, "/eth/v1/beacon/genesis"); err != nil {
		return err
	}
	if c.forks, err = get[[]*phase0.Fork](c, "/eth/v1/config/fork_schedule"); err != nil {
		return err
	}
	spec, err := get[map[string]json.RawMessage](c, "/eth/v1/config/spec")
	if err != nil {
		return err
	}
	values := map[string]any{}
	c.numbers = map[string]uint64{"GLOAS_FORK_EPOCH": 1 << 40}
	for name, text := range spec {
		if number, err := strconv.ParseUint(strings.Trim(string(text), `"`), 10, 64); err == nil {
			c.numbers[name], values[name] = number, number
		}
	}
	c.ssz = dynssz.NewDynSsz(values)

	var ids []tbls.PublicKey
	for _, key := range c.config.Keys {
		ids = append(ids, key.PublicKey())
	}
	found, err := post[[]*apiv1.Validator](c, "/eth/v1/beacon/states/head/validators",
		map[string][]tbls.PublicKey{"ids": ids})
	c.keys = map[phase0.ValidatorIndex]tbls.SecretKey{}
	for _, v := range found {
		if i := slices.Index(ids, tbls.PublicKey(v.Validator.PublicKey)); i >= 0 {
			c.keys[v.Index] = c.config.Keys[i]
		}
	}
	if len(c.keys) == 0 {
		return fmt.Errorf("no validator was found: %w", err)
	}
	return nil
}

func (c *Client) followHeads() {
	for ok := true; ok; ok = c.sleep(retryTime) {
		response, err := c.open("/eth/v1/events?topics=head,block", nil, http.Header{})
		if err != nil {
			continue
		}
		for lines := bufio.NewScanner(response.Body); lines.Scan(); {
			var head struct{ Slot phase0.Slot }
			if text, isData := strings.CutPrefix(lines.Text(), "data:"); isData &&
				json.Unmarshal([]byte(text), &head) == nil {
				select {
				case <-c.head(head.Slot):
				default:
					close(c.head(head.Slot))
				}
			}
		}
		response.Body.Close()
	}
}

// head is closed when the slot's block has been announced.
func (c *Client) head(slot phase0.Slot) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.heads[slot] == nil {
		c.heads[slot] = make(chan struct{})
	}
	return c.heads[slot]
}

func (c *Client) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-c.ctx.Done():
		return false
	}
}

// until is the time left until a part of the slot has passed.
func (c *Client) until(slot phase0.Slot, part float64) time.Duration {
	return time.Until(c.genesis.GenesisTime.Add(time.Duration((float64(slot) + part) * float64(c.slotTime()))))
}

func (c *Client) slotTime() time.Duration {
	return time.Duration(c.numbers["SLOT_DURATION_MS"]) * time.Millisecond
}

func (c *Client) epochOf(slot phase0.Slot) phase0.Epoch {
	return phase0.Epoch(uint64(slot) / c.numbers["SLOTS_PER_EPOCH"])
}

func (c *Client) isGloas(slot phase0.Slot) bool {
	return uint64(c.epochOf(slot)) >= c.numbers["GLOAS_FORK_EPOCH"]
}

// signRoot signs in the domain whose type starts with this byte.
func (c *Client) signRoot(v phase0.ValidatorIndex, domain byte, slot phase0.Slot, root [32]byte) phase0.BLSSignature {
	fork := phase0.ForkData{GenesisValidatorsRoot: c.genesis.GenesisValidatorsRoot}
	for _, f := range c.forks {
		if f.Epoch <= c.epochOf(slot) {
			fork.CurrentVersion = f.CurrentVersion
		}
	}
	forkRoot, _ := fork.HashTreeRoot() // It has a fixed size.
	signingRoot := sha256.Sum256(slices.Concat(root[:], []byte{domain, 0, 0, 0}, forkRoot[:28]))
	return phase0.BLSSignature(c.keys[v].Sign(signingRoot[:]))
}

type container interface{ SizeSSZ() int }

func (c *Client) sign(v phase0.ValidatorIndex, domain byte, slot phase0.Slot, object container) phase0.BLSSignature {
	root, _ := c.ssz.HashTreeRoot(object) // A wrong root has the signature refused.
	return c.signRoot(v, domain, slot, root)
}

func numberRoot[N ~uint64](n N) (root [32]byte) {
	binary.LittleEndian.PutUint64(root[:], uint64(n))
	return root
}

func (c *Client) open(path string, body []byte, header http.Header) (*http.Response, error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(c.ctx, method, c.config.URL+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = header
	return c.http.Do(request)
}

func (c *Client) call(path string, body []byte, header http.Header) ([]byte, http.Header, error) {
	response, err := c.open(path, body, header)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%.60s: %s", path, answer)
	}
	return answer, response.Header, err
}

// dataOf is zero for an answer without a body.
func dataOf[T any](answer []byte, _ http.Header, err error) (T, error) {
	var document struct{ Data T }
	if err == nil && len(answer) > 0 {
		err = json.Unmarshal(answer, &document)
	}
	return document.Data, err
}

func get[T any](c *Client, format string, args ...any) (T, error) {
	return dataOf[T](c.call(fmt.Sprintf(format, args...), nil, http.Header{}))
}

func post[T, B any](c *Client, path string, body B) (value T, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return value, err
	}
	return dataOf[T](c.call(path, encoded, http.Header{"Content-Type": {"application/json"}}))
}

func submit[M any](c *Client, path string, message M) error {
	_, err := post[struct{}](c, path, []M{message})
	return err
}
