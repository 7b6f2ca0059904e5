package signer

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	remoteConcurrency = 32
	remoteTimeout     = 4 * time.Second // for one request
	maxSignatureReply = 4 << 10
	maxKeyListReply   = 128 << 20 // over a million keys
)

// RemoteConfig says how to reach a signer that speaks ethereum/remote-signing-api, such as Web3Signer.
type RemoteConfig struct {
	URL               string // https, or http on loopback
	CAFile            string // PEM; the system's authorities if empty
	CertFile, KeyFile string // PEM; the client certificate, if the signer asks for one
}

// Remote is a client of a signer that holds this operator's key shares, each under its own public key.
type Remote struct {
	url     *url.URL
	client  *http.Client
	timeout time.Duration
	turns   chan struct{} // first come, first served, so a long batch cannot starve an urgent one
	failure atomic.Pointer[error]
}

// NewRemote checks the configuration and reads its files. It does not connect.
func NewRemote(config RemoteConfig) (*Remote, error) {
	address, err := url.Parse(strings.TrimSpace(config.URL))
	if err != nil || address.Hostname() == "" || address.Scheme != "https" && address.Scheme != "http" {
		return nil, errors.New("the remote signer's address must be a URL such as https://signer.example:9000")
	}
	if address.Scheme == "http" &&
		(!isLoopback(address.Hostname()) || config.CAFile+config.CertFile+config.KeyFile != "") {
		return nil, fmt.Errorf("the remote signer at %s would be reached without TLS, "+
			"so use https (http is for loopback, without certificates)", address.Host)
	}
	tlsConfig, err := config.tls()
	if err != nil {
		return nil, err
	}
	return &Remote{
		url: address,
		client: &http.Client{
			Transport: &http.Transport{
				DialContext: sockets.Dial, TLSClientConfig: tlsConfig, TLSHandshakeTimeout: 10 * time.Second,
				MaxIdleConnsPerHost: remoteConcurrency, MaxConnsPerHost: remoteConcurrency,
			},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		timeout: remoteTimeout,
		turns:   make(chan struct{}, remoteConcurrency),
	}, nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

// Close closes idle connections.
func (r *Remote) Close() { r.client.CloseIdleConnections() }

// Check returns nil if the signer answers and lists every one of keys.
func (r *Remote) Check(ctx context.Context, keys []tbls.PublicKey) error {
	reply, err := r.call(ctx, http.MethodGet, "publicKeys", nil, maxKeyListReply)
	if err != nil {
		return err
	}
	var listed []tbls.PublicKey
	if err := json.Unmarshal(reply, &listed); err != nil {
		return fmt.Errorf("%s does not answer with a list of public keys, so check that it is a remote signer",
			r.url.Host)
	}
	held := make(map[tbls.PublicKey]bool, len(listed))
	for _, key := range listed {
		held[key] = true
	}
	var missing []tbls.PublicKey
	for _, key := range keys {
		if !held[key] {
			missing = append(missing, key)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("the remote signer at %s lacks %d of this operator's %d shares, such as %s, "+
			"so load their keystores into it",
			r.url.Host, len(missing), len(keys), missing[0])
	}
	return nil
}

// health returns why the last request got no answer, or nil if it got one.
func (r *Remote) health() error {
	if failure := r.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// errNoAnswer marks a request that ran out of time.
var errNoAnswer = errors.New("no answer")

// each calls work for every i below n, concurrently, and returns the errors by position. A worker
// that gets no answer gives up, so a signer that hangs costs one timeout however long the batch is,
// while one key that hangs costs no other.
func (r *Remote) each(n int, work func(i int) error) []error {
	errs := make([]error, n)
	var next atomic.Int64
	var silence atomic.Pointer[error]
	var workers sync.WaitGroup
	for range min(n, remoteConcurrency) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				if errs[i] = work(i); errors.Is(errs[i], errNoAnswer) {
					silence.Store(&errs[i])
					return
				}
			}
		})
	}
	workers.Wait()
	for i := int(next.Load()); i < n; i++ {
		errs[i] = *silence.Load()
	}
	return errs
}

// sign returns the signer's answer, which is not verified yet.
func (r *Remote) sign(ctx context.Context, key tbls.PublicKey, request []byte) (Share, error) {
	signature, err := r.signature(ctx, key, request)
	if err != nil {
		return Share{}, err
	}
	partial, ok := signature.Share()
	if !ok {
		return Share{}, r.wrongShare(key)
	}
	return partial, nil
}

// signature is sign for an answer that stays compressed.
func (r *Remote) signature(ctx context.Context, key tbls.PublicKey, request []byte) (tbls.Signature, error) {
	reply, err := r.call(ctx, http.MethodPost, "sign/"+key.String(), request, maxSignatureReply)
	if err != nil {
		return tbls.Signature{}, err
	}
	var answer struct {
		Signature tbls.Signature `json:"signature"`
	}
	if json.Unmarshal(reply, &answer) != nil && answer.Signature.UnmarshalText(reply) != nil { // JSON or plain text
		return tbls.Signature{}, r.wrongShare(key)
	}
	return answer.Signature, nil
}

func (r *Remote) wrongShare(key tbls.PublicKey) error {
	return fmt.Errorf("the remote signer at %s returned a wrong signature for the share %s, "+
		"so check its network and keys", r.url.Host, key)
}

func (r *Remote) call(ctx context.Context, method, path string, body []byte, limit int64) ([]byte, error) {
	limited, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	status, reply, err := r.exchange(limited, method, path, body, limit)
	if err != nil {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		err = r.explain(err)
		r.failure.Store(&err)
		return nil, err
	}
	r.failure.Store(nil)
	switch {
	case status == http.StatusOK:
		return reply, nil
	case status == http.StatusPreconditionFailed:
		return nil, fmt.Errorf("%w: the remote signer at %s does, by its own records", ErrSlashable, r.url.Host)
	case status == http.StatusNotFound && method == http.MethodPost:
		return nil, fmt.Errorf("the remote signer at %s does not hold this validator's share, "+
			"so load its keystore into it", r.url.Host)
	case status == http.StatusForbidden:
		return nil, fmt.Errorf("the remote signer at %s refuses this request, "+
			"so add %s to Web3Signer's --http-host-allowlist",
			r.url.Host, r.url.Hostname())
	}
	return nil, fmt.Errorf("the remote signer at %s answered %d %.120q, so look at its log, and check its --network",
		r.url.Host, status, bytes.TrimSpace(reply))
}

func (r *Remote) exchange(ctx context.Context, method, path string, body []byte, limit int64,
) (status int, reply []byte, err error) {
	select {
	case r.turns <- struct{}{}:
		defer func() { <-r.turns }()
	case <-ctx.Done():
		return 0, nil, ctx.Err()
	}
	request, err := http.NewRequestWithContext(ctx, method, r.url.JoinPath("api/v1/eth2", path).String(),
		bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Accept", "application/json")
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
		// This is not sent. It lets net/http retry on a connection that the signer has just closed.
		request.Header["Idempotency-Key"] = nil
	}
	response, err := r.client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	reply, err = io.ReadAll(io.LimitReader(response.Body, limit))
	return response.StatusCode, reply, err
}

func (r *Remote) explain(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("the remote signer at %s gave %w within %s, so check that it runs and keeps up", r.url.Host,
			errNoAnswer, r.timeout)
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, which may hold credentials
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("the certificate of the remote signer at %s is not trusted, "+
			"so give its authority with --remote-signer-ca (%w)", r.url.Host, err)
	}
	return fmt.Errorf("cannot reach the remote signer at %s, so check its address and the client certificate (%w)",
		r.url.Host, err)
}
