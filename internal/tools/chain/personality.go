package chain

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
)

// Client is a consensus client that an endpoint can impersonate.
type Client string

// Each has the status codes, limits, encodings and habits that its source shows: see docs/clients.md.
const (
	Lighthouse Client = "lighthouse"
	Lodestar   Client = "lodestar"
	Nimbus     Client = "nimbus"
	Prysm      Client = "prysm"
	Teku       Client = "teku"
)

// Clients lists them all.
func Clients() []Client { return []Client{Lighthouse, Lodestar, Nimbus, Prysm, Teku} }

// personality is how a client differs from the plain endpoint, which follows the Beacon API.
type personality struct {
	version string
	// maxBody is 0 if the client has no limit of its own.
	maxBody int
	// answer calls x.Forward for whatever it does not answer itself.
	answer func(x *Exchange) Answer
}

// Impersonate has the endpoint answer as the client would, until undo is called.
func (e *Endpoint) Impersonate(client Client) (undo func()) {
	p := map[Client]func(*Endpoint) personality{
		Lighthouse: lighthouse, Lodestar: lodestar, Nimbus: nimbus, Prysm: prysm, Teku: teku,
	}[client](e)
	return e.Intercept(func(x *Exchange) Answer {
		switch {
		case p.maxBody > 0 && len(x.Body) > p.maxBody:
			return Failure(http.StatusRequestEntityTooLarge, "Request body is too large")
		case x.Is("GET /eth/v1/node/version"):
			answer := x.Forward()
			answer.Body = fmt.Appendf(nil, `{"data":{"version":%q}}`, p.version)
			return answer
		}
		return p.answer(x)
	})
}

// Exchange is a request that has been read whole. Its fields may be changed before it is forwarded.
type Exchange struct {
	*http.Request
	Body []byte
	next http.Handler
}

// Answer is a whole response.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// Intercept has every request but that for the event stream answered by f, until undo is called.
func (e *Endpoint) Intercept(f func(*Exchange) Answer) (undo func()) {
	return e.Wrap(func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/eth/v1/events" {
				next.ServeHTTP(w, r)
				return
			}
			body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
			if err != nil {
				panic(http.ErrAbortHandler)
			}
			answer := f(&Exchange{Request: r.Clone(r.Context()), Body: body, next: next})
			maps.Copy(w.Header(), answer.Header)
			send(w, answer.Status, answer.Header.Get("Content-Type"), answer.Body)
		})
	})
}

// Is reports whether the method and path begin with one of the routes, such as "GET /eth/v1/node".
func (x *Exchange) Is(routes ...string) bool {
	return slices.ContainsFunc(routes, func(route string) bool {
		return strings.HasPrefix(x.Method+" "+x.URL.Path, route)
	})
}

// Forward returns the endpoint's own answer.
func (x *Exchange) Forward() Answer {
	x.Request.Body = io.NopCloser(bytes.NewReader(x.Body))
	r := &recorder{Answer{Status: http.StatusOK, Header: http.Header{}}}
	x.next.ServeHTTP(r, x.Request)
	return r.Answer
}

type recorder struct{ Answer }

func (r *recorder) Header() http.Header    { return r.Answer.Header }
func (r *recorder) WriteHeader(status int) { r.Status = status }

func (r *recorder) Write(b []byte) (int, error) {
	r.Body = append(r.Body, b...)
	return len(b), nil
}

// Failure is an error as the Beacon API has it.
func Failure(status int, message string) Answer {
	return jsonAnswer(status, &apiError{Code: status, Message: message})
}

func jsonAnswer(status int, document any) Answer {
	body, _ := json.Marshal(document) // plain values
	return Answer{status, http.Header{"Content-Type": {"application/json"}}, body}
}

// WithData replaces the data of a JSON answer by what change makes of it. Other answers stay as they are.
func WithData[T any](a Answer, change func(T) T) Answer {
	var document map[string]json.RawMessage
	var data T
	if a.Status != http.StatusOK || json.Unmarshal(a.Body, &document) != nil ||
		json.Unmarshal(document["data"], &data) != nil {
		return a
	}
	document["data"], _ = json.Marshal(change(data)) // it came from JSON
	a.Body, _ = json.Marshal(document)
	return a
}

// reason is the message of a refusal, or that of its first failure.
func (a Answer) reason() string {
	var refusal apiError
	if json.Unmarshal(a.Body, &refusal) == nil && len(refusal.Failures) > 0 {
		return refusal.Failures[0].Message
	}
	return refusal.Message
}

// Compressed is the answer in gzip, if the request allows that.
func (x *Exchange) Compressed(a Answer) Answer {
	if !strings.Contains(x.Header.Get("Accept-Encoding"), "gzip") {
		return a
	}
	var body bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&body, gzip.HuffmanOnly) // the level is valid
	_, _ = writer.Write(a.Body)                               // a buffer takes all
	_ = writer.Close()
	a.Header, a.Body = a.Header.Clone(), body.Bytes()
	a.Header.Set("Content-Encoding", "gzip")
	return a
}

// gossip stands for the network, on which the messages that one endpoint has taken reach all the others.
type gossip struct {
	mu     sync.Mutex
	recent [][sha256.Size]byte
}

// repeats forwards a request, and reports whether some impersonated client had taken it before.
func (g *gossip) repeats(x *Exchange) (answer Answer, repeated bool) {
	const kept = 64
	if answer = x.Forward(); answer.Status != http.StatusOK {
		return answer, false
	}
	digest := sha256.Sum256(x.Body)
	g.mu.Lock()
	defer g.mu.Unlock()
	if slices.Contains(g.recent, digest) {
		return answer, true
	}
	g.recent = append(g.recent[max(0, len(g.recent)-kept):], digest)
	return answer, false
}
