package beacon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

const (
	jsonType      = "application/json"
	sszType       = "application/octet-stream"
	preferSSZ     = sszType + ";q=1," + jsonType + ";q=0.9"
	versionHeader = "Eth-Consensus-Version"

	// maxAnswer is well above the largest answer, a block with all its blobs as JSON. It counts the
	// bytes after decompression.
	maxAnswer = 64 << 20
	// maxRefusal has room for a reason for each message of a batch.
	maxRefusal = 1 << 20
)

// request is one call of the Beacon API. It is a POST if it has a body.
type request struct {
	// path includes the query.
	path   string
	header http.Header
	body   []byte
}

// response is an answer with a status of 2xx.
type response struct {
	status int
	header http.Header
	body   []byte
}

// open sends the request. Any status but 2xx is a *statusError.
func (n *node) open(ctx context.Context, r request) (*http.Response, error) {
	method := http.MethodGet
	if r.body != nil {
		method = http.MethodPost
	}
	out, err := http.NewRequestWithContext(ctx, method, n.base+r.path, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	out.Header.Set("User-Agent", n.userAgent)
	out.Header.Set("Accept", jsonType)
	if r.body != nil {
		out.Header.Set("Content-Type", jsonType)
	}
	maps.Copy(out.Header, r.header)
	answer, err := n.client.Do(out)
	if err != nil {
		return nil, err
	}
	if answer.StatusCode >= http.StatusMultipleChoices {
		defer answer.Body.Close()
		body, _ := io.ReadAll(io.LimitReader(answer.Body, maxRefusal)) // The status says enough without it.
		return nil, n.refusal(answer.StatusCode, body)
	}
	return answer, nil
}

// do sends the request and reads the whole answer.
func (n *node) do(ctx context.Context, r request) (response, error) {
	answer, err := n.open(ctx, r)
	if err != nil {
		return response{}, err
	}
	defer answer.Body.Close()
	var body bytes.Buffer
	body.Grow(int(min(max(answer.ContentLength, 0), maxAnswer)) + bytes.MinRead)
	if _, err := body.ReadFrom(io.LimitReader(answer.Body, maxAnswer+1)); err != nil {
		return response{}, err
	}
	if body.Len() > maxAnswer {
		return response{}, fmt.Errorf("it is larger than %d MiB", maxAnswer>>20)
	}
	return response{answer.StatusCode, answer.Header, body.Bytes()}, nil
}

// document is the JSON that every answer comes in.
type document[T any] struct {
	Data       *T          `json:"data"`
	Dependent  phase0.Root `json:"dependent_root"`
	Optimistic bool        `json:"execution_optimistic"`
}

// decodeJSON returns a document whose Data is not nil.
func decodeJSON[T any](body []byte) (d document[T], err error) {
	defer func() {
		// The library's decoders dereference fields that a faulty node can leave null.
		if recover() != nil {
			err = errors.New("it lacks a field")
		}
	}()
	if err := json.Unmarshal(body, &d); err != nil {
		return d, err
	}
	if d.Data == nil {
		return d, errors.New("it has no data")
	}
	return d, nil
}

func fetchDocument[T any](ctx context.Context, n *node, r request) (document[T], error) {
	answer, err := n.do(ctx, r)
	if err != nil {
		return document[T]{}, err
	}
	return decodeJSON[T](answer.body)
}

// fetch returns the data of the answer.
func fetch[T any](ctx context.Context, n *node, r request) (data T, err error) {
	d, err := fetchDocument[T](ctx, n, r)
	if err != nil {
		return data, err
	}
	return *d.Data, nil
}

// postJSON submits a message, and expects no more of the answer than its status.
func postJSON[M any](ctx context.Context, n *node, r request, message M) (err error) {
	if r.body, err = json.Marshal(message); err == nil {
		_, err = n.do(ctx, r)
	}
	return err
}

func get(format string, args ...any) request { return request{path: fmt.Sprintf(format, args...)} }

// decodeEither reads an answer that may be SSZ or JSON.
func decodeEither[T any, C interface {
	*T
	eth.Container
}](spec *eth.Spec, answer response) (C, error) {
	if strings.HasPrefix(answer.header.Get("Content-Type"), sszType) {
		c := C(new(T))
		return c, spec.Decode(c, answer.body)
	}
	d, err := decodeJSON[T](answer.body)
	return d.Data, err
}

// eitherBody is a request's body in both encodings. Each is made at most once, for all nodes.
type eitherBody struct{ ssz, json func() ([]byte, error) }

func bodyOf(spec *eth.Spec, c eth.Container) eitherBody {
	return eitherBody{
		ssz:  sync.OnceValues(func() ([]byte, error) { return spec.Encode(c) }),
		json: sync.OnceValues(func() ([]byte, error) { return json.Marshal(c) }),
	}
}

// postEither sends SSZ, which a node or its proxy need not take, and otherwise JSON. It remembers the
// routes that take only JSON.
func (n *node) postEither(ctx context.Context, route string, r request, body eitherBody,
) (answer response, err error) {
	if !n.quirks.has(onlyJSON + quirk(route)) {
		binary := request{path: r.path, header: r.header.Clone()}
		binary.header.Set("Content-Type", sszType)
		if binary.body, err = body.ssz(); err != nil {
			return answer, err
		}
		answer, err = n.do(ctx, binary)
		if !hasStatus(err, http.StatusUnsupportedMediaType, http.StatusNotAcceptable) {
			return answer, err
		}
		n.quirks.add(onlyJSON + quirk(route))
	}
	r.header = r.header.Clone()
	r.header.Set("Accept", jsonType)
	if r.body, err = body.json(); err != nil {
		return answer, err
	}
	return n.do(ctx, r)
}

// getEither asks for SSZ, and otherwise for JSON. It remembers the routes that refuse the mere mention of SSZ.
func (n *node) getEither(ctx context.Context, route string, r request) (response, error) {
	if !n.quirks.has(onlyJSON + quirk(route)) {
		answer, err := n.do(ctx, request{path: r.path, header: http.Header{"Accept": {preferSSZ}}})
		if !hasStatus(err, http.StatusNotAcceptable) {
			return answer, err
		}
		n.quirks.add(onlyJSON + quirk(route))
	}
	return n.do(ctx, r)
}

// quirk is a way in which a node was found to differ from what is tried first.
type quirk string

const (
	// onlyJSON is followed by the route.
	onlyJSON quirk = "only JSON at "
	// Prysm has these two routes as drafts of the Beacon API had them.
	blocksByGET quirk = "Gloas blocks by GET"
	slotInPath  quirk = "payload attestation data by path"
	// slotInQuery is no departure, but once it is known a 404 cannot mean that the route is missing.
	slotInQuery quirk = "payload attestation data by query"
)

// quirks are remembered until the node restarts, since it may come back upgraded.
type quirks struct {
	mu    sync.Mutex
	found map[quirk]bool
}

func (q *quirks) has(which quirk) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.found[which]
}

func (q *quirks) add(which quirk) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.found == nil {
		q.found = map[quirk]bool{}
	}
	q.found[which] = true
}

func (q *quirks) forget() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.found = nil
}
