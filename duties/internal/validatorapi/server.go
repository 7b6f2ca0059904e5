// Package validatorapi serves the Beacon API to an operator's own validator client, which holds the
// operator's key shares.
//
// To the engine it is one more place where a key share signs. A duty asks the signer as always, and what
// slashing protection approves is offered here ([Duty.Collect]). The client's requests for things to
// sign are answered from those offers alone. Of what it submits only the signature is read, and that is
// kept only if it is right for the offer. Nothing that the client submits reaches a beacon node.
package validatorapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/net/netutil"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	jsonType = "application/json"
	sszType  = "application/octet-stream"

	// Prysm opens a connection for each message, and sends five for each member of the sync committee.
	maxConnections = 4096
	// A request may have maxBody, and bodyPerValidator more for each validator. The first is for a block as JSON.
	maxBody, bodyPerValidator = 32 << 20, 1 << 10
	// maxEntry is the room for each entry of a list. The largest is an aggregate.
	maxEntry = 2 << 10
	// A slot may have so many requests, and requestsPerValidator more for each validator. Some clients look
	// their validators up one by one. All bodies together may be bodiesPerSlot times the largest.
	requestsPerSlot, requestsPerValidator, bodiesPerSlot = 8192, 2, 4

	readTimeout, writeTimeout, idleTimeout = 10 * time.Second, time.Minute, 2 * time.Minute
	// longestWait for selection proofs ends before Prysm's 30 s for any request do.
	longestWait = 25 * time.Second
)

// Config is what a Server needs.
type Config struct {
	Self       int
	Validators []signer.Validator
	Beacons    *beacon.Pool
	Schedule   *schedule.Schedule
	Logger     *slog.Logger
}

// Server is safe for concurrent use. The engine's methods do nothing on a nil one.
type Server struct {
	config Config
	// byShare and byKey find a validator by the public key of this operator's key share, and by its own.
	byShare, byKey map[tbls.PublicKey]int
	verifier       verifier
	health         health

	mu     sync.Mutex
	duties map[key]*Duty
	// spent is what the client has used since spentSince.
	spent      struct{ requests, bytes int64 }
	spentSince time.Time
}

// New returns a server that does not listen yet.
func New(config Config) *Server {
	s := &Server{
		config: config, duties: map[key]*Duty{}, byShare: map[tbls.PublicKey]int{}, byKey: map[tbls.PublicKey]int{},
	}
	for i, validator := range config.Validators {
		s.byShare[validator.Shares[config.Self]], s.byKey[validator.PublicKey] = i, i
	}
	return s
}

// Serve answers until ctx ends, and closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	address, _ := netip.ParseAddrPort(listener.Addr().String()) // Any other address is not loopback.
	server := http.Server{
		Handler:     s.guard(s.routes(), address.Addr().IsLoopback()),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: 256 << 10,
		ErrorLog: slog.NewLogLogger(s.config.Logger.Handler(), slog.LevelDebug),
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); ctx.Err() == nil {
		s.config.Logger.Error("the validator API has stopped, so restart dvnode", "cause", err)
	}
}

// routes are all that a validator client needs. Any other request is refused.
func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	for _, routes := range []map[string]handler{s.chainRoutes(), s.offerRoutes(), s.submitRoutes()} {
		for route, h := range routes {
			mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) { s.handle(w, r, h) })
		}
	}
	mux.HandleFunc("GET /eth/v1/events", s.streamEvents)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		s.fail(w, r, refuse(http.StatusNotFound, "dvnode serves only what a validator client needs"))
	})
	return mux
}

// guard refuses web pages, and what is over the limits.
func (s *Server) guard(next http.Handler, onLoopback bool) http.Handler {
	largest := int64(maxBody + bodyPerValidator*len(s.config.Validators))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		spec := s.config.Beacons.Spec()
		switch {
		case r.Header.Get("Origin")+r.Header.Get("Sec-Fetch-Site") != "" || onLoopback && !isLocalName(r.Host):
			s.fail(w, r, refuse(http.StatusForbidden,
				"the validator API is not for browsers, and on loopback it answers only to localhost or an address"))
		case r.ContentLength > largest:
			s.fail(w, r, refuse(http.StatusRequestEntityTooLarge, "a request may have %d bytes", largest))
		case spec == nil:
			s.fail(w, r, refuse(http.StatusServiceUnavailable, "no beacon node has answered dvnode yet"))
		case !s.spend(spec, 1, 0, largest):
			s.fail(w, r, errTooMany())
		default:
			r.Body = meter{http.MaxBytesReader(w, r.Body, largest), s, largest}
			next.ServeHTTP(w, r)
		}
	})
}

// isLocalName is false for a name that somebody else's DNS could point at this machine.
func isLocalName(hostPort string) bool {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	return strings.EqualFold(host, "localhost") || net.ParseIP(host) != nil
}

func errTooMany() error {
	return refuse(http.StatusTooManyRequests, "this slot has had more requests than a validator client makes")
}

// spend reports whether the client is still within what it may use in a slot's time.
func (s *Server) spend(spec *eth.Spec, requests, bytes, largest int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.spentSince) >= spec.SlotDuration {
		s.spent.requests, s.spent.bytes, s.spentSince = 0, 0, time.Now()
	}
	s.spent.requests, s.spent.bytes = s.spent.requests+requests, s.spent.bytes+bytes
	return s.spent.requests <= int64(requestsPerSlot+requestsPerValidator*len(s.config.Validators)) &&
		s.spent.bytes <= bodiesPerSlot*largest
}

// meter counts a body's bytes as they come, since a request need not state its length.
type meter struct {
	io.ReadCloser
	server  *Server
	largest int64
}

func (m meter) Read(p []byte) (int, error) {
	n, err := m.ReadCloser.Read(p)
	if !m.server.spend(m.server.config.Beacons.Spec(), 0, int64(n), m.largest) {
		return n, errTooMany()
	}
	return n, err
}

// call is a request that has been read whole.
type call struct {
	*http.Request
	spec *eth.Spec
	body []byte
}

// answer has the status 200 and the type JSON, unless it says otherwise.
type answer struct {
	status int
	header http.Header
	body   []byte
}

type handler func(call) (answer, error)

func (s *Server) handle(w http.ResponseWriter, r *http.Request, h handler) {
	spec := s.config.Beacons.Spec()
	s.health.heard(spec, 0)
	body, err := io.ReadAll(r.Body)
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = refuse(http.StatusRequestEntityTooLarge, "a request may have %d bytes", tooLarge.Limit)
	}
	var a answer
	if err == nil {
		a, err = h(call{r, spec, body})
	}
	if err != nil {
		s.fail(w, r, err)
		return
	}
	a.write(w)
}

func (a answer) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", jsonType)
	maps.Copy(w.Header(), a.header)
	w.WriteHeader(max(a.status, http.StatusOK))
	_, _ = w.Write(a.body) // The client has left.
}

// refusal is an error as the Beacon API has it.
type refusal struct {
	Code     int       `json:"code"`
	Message  string    `json:"message"`
	Failures []failure `json:"failures,omitempty"`
}

type failure struct {
	Index   int    `json:"index"`
	Message string `json:"message"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(code int, format string, args ...any) error {
	return &refusal{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	reason, ok := errors.AsType[*refusal](err)
	if !ok {
		reason = &refusal{Code: http.StatusInternalServerError, Message: err.Error()}
	}
	route := fmt.Sprintf("%.8s %.100s", r.Method, r.URL.EscapedPath())
	s.config.Logger.Debug("a request of the validator client failed",
		"route", route, "status", reason.Code, "cause", reason.Message)
	body, _ := json.Marshal(reason) // Plain fields cannot fail.
	answer{status: reason.Code, body: body}.write(w)
}

// data wraps a value as most routes do.
func data[T any](value T) (answer, error) {
	body, err := json.Marshal(struct {
		Optimistic bool `json:"execution_optimistic"`
		Finalized  bool `json:"finalized"`
		Data       T    `json:"data"`
	}{Data: value})
	return answer{body: body}, err
}

// decode reads a request's JSON.
func decode[T any](c call) (value T, err error) {
	if c.sendsSSZ() {
		return value, refuse(http.StatusUnsupportedMediaType, "this route takes only JSON")
	}
	if err := json.Unmarshal(c.body, &value); err != nil {
		return value, refuse(http.StatusBadRequest, "the request is malformed: %.200s", err)
	}
	return value, nil
}

// longestList allows two epochs of one message for each validator, or for each seat of the sync committee.
func (s *Server) longestList(c call) int {
	return 2 * max(len(s.config.Validators), int(c.spec.SyncCommitteeSize))
}

// decodeList is decode for a list. It stops at the limit, since an entry can take far more memory than text.
func decodeList[T any](c call, most int) (list []T, _ error) {
	tooLong := refuse(http.StatusRequestEntityTooLarge, "a list may have %d entries, and %d bytes", most, most*maxEntry)
	if len(c.body) > most*maxEntry {
		return nil, tooLong
	}
	if _, err := decode[[0]T](c); err != nil { // This checks the syntax, and keeps nothing.
		return nil, err
	}
	entries := json.NewDecoder(bytes.NewReader(c.body))
	for _, _ = entries.Token(); entries.More(); {
		if len(list) == most {
			return nil, tooLong
		}
		list = append(list, *new(T))
		if err := entries.Decode(&list[len(list)-1]); err != nil {
			return nil, refuse(http.StatusBadRequest, "entry %d is malformed: %.200s", len(list)-1, err)
		}
	}
	return list, nil
}

func (c call) sendsSSZ() bool { return strings.HasPrefix(c.Header.Get("Content-Type"), sszType) }

// parameter is in the path or, failing that, in the query.
func (c call) parameter(name string) string {
	if value := c.PathValue(name); value != "" {
		return value
	}
	return c.URL.Query().Get(name)
}

func (c call) number(name string) (uint64, error) {
	number, err := strconv.ParseUint(c.parameter(name), 10, 64)
	if err != nil {
		return 0, refuse(http.StatusBadRequest, "%s is not a number", name)
	}
	return number, nil
}

// near reports whether the slot is at most two before the present one, and at most so many after it.
func (c call) near(slot phase0.Slot, ahead uint64) bool {
	now := c.spec.CurrentSlot()
	return slot <= now+phase0.Slot(ahead) && slot+2 >= now
}
