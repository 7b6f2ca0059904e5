// Package signingserver is a remote signer for tests, written from ethereum/remote-signing-api and
// sharing no code with dvnode's client. It works out each signing root from the request, and refuses one
// that differs from the client's. It keeps no slashing protection, so that tests see only dvnode's.
package signingserver

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	dynssz "github.com/pk910/dynamic-ssz"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Config describes the signer and the network that it was set up for.
type Config struct {
	Keys               []tbls.SecretKey
	Minimal            bool // the minimal preset, not mainnet's
	GenesisForkVersion phase0.Version
	Dir                string       // where the certificates are written
	Listener           net.Listener // optional, at 127.0.0.1
}

// Fault is a way of answering badly.
type Fault int

// The faults. PlainText is none, only the API's other form of answer.
const (
	None Fault = iota
	Hang
	WrongSignature
	Garbage
	Refuse // as slashing protection does
	PlainText
	UnlistedHost // refuses every request, as Web3Signer does for a host that is not on its allowlist
)

// Server serves HTTPS on loopback, and only to the holder of the client certificate.
type Server struct {
	URL                       string
	CAFile, CertFile, KeyFile string

	config Config
	keys   map[tbls.PublicKey]tbls.SecretKey
	ssz    *dynssz.DynSsz
	http   *httptest.Server
	closed chan struct{}

	mu       sync.Mutex
	fault    Fault
	faulty   []tbls.PublicKey
	signed   map[string]int
	rejected []string
}

// Start starts a server.
func Start(config Config) (*Server, error) {
	s := &Server{
		config: config, keys: map[tbls.PublicKey]tbls.SecretKey{}, closed: make(chan struct{}),
		signed: map[string]int{},
	}
	for _, key := range config.Keys {
		s.keys[key.PublicKey()] = key
	}
	s.ssz = dynssz.NewDynSsz(nil)
	if config.Minimal {
		s.ssz = dynssz.NewDynSsz(map[string]any{
			"MAX_VALIDATORS_PER_COMMITTEE": uint64(2048), "MAX_COMMITTEES_PER_SLOT": uint64(4),
			"SYNC_COMMITTEE_SIZE": uint64(32),
		})
	}
	routes := http.NewServeMux()
	routes.HandleFunc("POST /api/v1/eth2/sign/{identifier}", s.sign)
	routes.HandleFunc("GET /api/v1/eth2/publicKeys", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(slices.Collect(maps.Keys(s.keys)))
	})
	tlsConfig, err := s.issueCertificates()
	if err != nil {
		return nil, err
	}
	s.http = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		unlisted := s.fault == UnlistedHost
		s.mu.Unlock()
		if unlisted {
			http.Error(w, `{"message":"Host not authorized."}`, http.StatusForbidden)
			return
		}
		routes.ServeHTTP(w, r)
	}))
	if config.Listener != nil {
		_ = s.http.Listener.Close()
		s.http.Listener = config.Listener
	}
	s.http.TLS, s.http.Config.ErrorLog = tlsConfig, log.New(io.Discard, "", 0)
	s.http.StartTLS()
	s.URL = s.http.URL
	return s, nil
}

// Close stops the server.
func (s *Server) Close() {
	close(s.closed)
	s.http.Close()
}

// SetFault sets how requests for the given keys are answered, or for all keys if none is given.
func (s *Server) SetFault(fault Fault, keys ...tbls.PublicKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fault, s.faulty = fault, keys
}

// Signed counts the signatures made, by type of request.
func (s *Server) Signed() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.signed)
}

// Rejected says what was wrong with each malformed request.
func (s *Server) Rejected() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.rejected)
}

func (s *Server) sign(w http.ResponseWriter, r *http.Request) {
	var key tbls.PublicKey
	_ = key.UnmarshalText([]byte(r.PathValue("identifier"))) // the zero key is not held
	secret, held := s.keys[key]
	if !held {
		http.Error(w, "Public Key not found", http.StatusNotFound)
		return
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return // the client has gone
	}
	var q request
	decodeErr := json.Unmarshal(body, &q)
	root, err := s.signingRoot(&q)
	if r.Header.Get("Content-Type") != "application/json" {
		err = fmt.Errorf("the content type is %q", r.Header.Get("Content-Type"))
	}
	err = cmp.Or(decodeErr, err)
	fault := s.note(key, q.Type, err)
	if fault == WrongSignature {
		root[0]++
	}
	switch signature := secret.Sign(root[:]); {
	case err != nil:
		http.Error(w, err.Error(), http.StatusBadRequest)
	case fault == Hang:
		select {
		case <-r.Context().Done():
		case <-s.closed:
		}
	case fault == Refuse:
		w.WriteHeader(http.StatusPreconditionFailed)
	case fault == Garbage:
		fmt.Fprint(w, "<html>")
	case fault == PlainText || r.Header.Get("Accept") != "application/json":
		fmt.Fprintln(w, signature)
	default:
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"signature":%q}`, signature)
	}
}

// note counts a request, and returns the fault with which to answer it.
func (s *Server) note(key tbls.PublicKey, kind string, malformed error) (fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.faulty == nil || slices.Contains(s.faulty, key) {
		fault = s.fault
	}
	if malformed != nil {
		s.rejected = append(s.rejected, kind+": "+malformed.Error())
	} else if fault == None || fault == PlainText {
		s.signed[kind]++
	}
	return fault
}
