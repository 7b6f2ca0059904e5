package chain

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const (
	maxBody       = 256 << 20
	sszType       = "application/octet-stream"
	versionHeader = "Eth-Consensus-Version"
)

type handler func(*request) (*reply, error)

// request remembers the first parameter that it could not read, in err.
type request struct {
	*http.Request
	rules    *rules
	body     []byte
	received time.Time
	err      error
}

// reply is nil for an empty 200.
type reply struct {
	data    any // nil for 204
	version spec.DataVersion
	fields  map[string]any // beside data, in JSON
	headers map[string]string
	ssz     bool // may go out as SSZ
}

type apiError struct {
	Code     int       `json:"code"`
	Message  string    `json:"message"`
	Failures []failure `json:"failures,omitempty"`
}

type failure struct {
	Index   int    `json:"index"`
	Message string `json:"message"`
}

func (e *apiError) Error() string { return e.Message }

func refuse(format string, args ...any) error {
	return &apiError{Code: http.StatusBadRequest, Message: fmt.Sprintf(format, args...)}
}

func notFound(format string, args ...any) error {
	return &apiError{Code: http.StatusNotFound, Message: fmt.Sprintf(format, args...)}
}

func (e *Endpoint) serve(h handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		e.gate(r.Context())
		answer, err := h(&request{Request: r, rules: e.chain.rules, body: body, received: e.chain.now()})
		if err == nil {
			err = e.write(w, r, answer)
		}
		if err != nil {
			e.record(r, err)
			writeError(w, err)
		}
	}
}

func (e *Endpoint) record(r *http.Request, err error) {
	refusal, ok := errors.AsType[*apiError](err)
	switch {
	case !ok:
		e.chain.mu.Lock()
		defer e.chain.mu.Unlock()
		e.chain.ledger.errors++
	case refusal.Code != http.StatusBadRequest:
	case refusal.Failures == nil:
		e.chain.reject(fmt.Sprintf("%s %s: %s", e.name, r.URL.Path, refusal.Message))
	default:
		for _, f := range refusal.Failures {
			e.chain.reject(fmt.Sprintf("%s %s: %s", e.name, r.URL.Path, f.Message))
		}
	}
}

func (e *Endpoint) write(w http.ResponseWriter, r *http.Request, answer *reply) error {
	if answer == nil {
		return nil
	}
	if answer.data == nil {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	document := map[string]any{"data": answer.data}
	maps.Copy(document, answer.fields)
	if answer.version != spec.DataVersionUnknown {
		document["version"] = answer.version.String()
		w.Header().Set(versionHeader, answer.version.String())
	}
	for name, value := range answer.headers {
		w.Header().Set(name, value)
	}
	if !answer.ssz || !strings.HasPrefix(r.Header.Get("Accept"), sszType) {
		return writeJSON(w, http.StatusOK, document)
	}
	body, err := e.chain.rules.ssz.MarshalSSZ(answer.data)
	if err == nil {
		send(w, http.StatusOK, sszType, body)
	}
	return err
}

func writeJSON(w http.ResponseWriter, status int, document any) error {
	body, err := json.Marshal(document)
	if err == nil {
		send(w, status, "application/json", body)
	}
	return err
}

func send(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that left is its own business
}

func writeError(w http.ResponseWriter, err error) {
	refusal, ok := errors.AsType[*apiError](err)
	if !ok {
		refusal = &apiError{Code: http.StatusInternalServerError, Message: err.Error()}
	}
	_ = writeJSON(w, refusal.Code, refusal) // always encodes
}

func (e *Endpoint) controlFaults(w http.ResponseWriter, r *http.Request) {
	var faults Faults
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&faults); err != nil {
		writeError(w, refuse("%v", err))
	} else if err := e.SetFaults(faults); err != nil {
		writeError(w, err)
	}
}

func (e *Endpoint) controlReport(w http.ResponseWriter, raw *http.Request) {
	r := &request{Request: raw}
	from := r.numberOr("from", 0)
	to := r.numberOr("to", uint64(max(e.chain.slotAt(e.chain.now()), 2)-2))
	if r.err != nil {
		writeError(w, r.err)
		return
	}
	_ = writeJSON(w, http.StatusOK, e.chain.Report(phase0.Slot(from), phase0.Slot(to))) // always encodes
}

func (r *request) text(name string) string { return cmp.Or(r.PathValue(name), r.URL.Query().Get(name)) }

func (r *request) number(name string) uint64 {
	// Larger numbers would wrap round when turned into slots or times.
	number, err := strconv.ParseUint(r.text(name), 10, 32)
	if err != nil {
		r.err = cmp.Or(r.err, refuse("%s must be a number", name))
	}
	return number
}

func (r *request) numberOr(name string, fallback uint64) uint64 {
	if r.text(name) == "" {
		return fallback
	}
	return r.number(name)
}

func (r *request) slot() phase0.Slot { return phase0.Slot(r.number("slot")) }

func (r *request) bytes(name string, into []byte) {
	if !decodeHex(into, r.text(name)) {
		r.err = cmp.Or(r.err, refuse("%s must be %d bytes in hexadecimal", name, len(into)))
	}
}

func (r *request) root(name string) (root phase0.Root) {
	r.bytes(name, root[:])
	return root
}

func decodeHex(into []byte, text string) bool {
	digits, prefixed := strings.CutPrefix(text, "0x")
	if !prefixed || len(digits) != 2*len(into) {
		return false
	}
	_, err := hex.Decode(into, []byte(digits))
	return err == nil
}

func (r *request) isSSZ() bool { return r.Header.Get("Content-Type") == sszType }

func (r *request) decode(encoded []byte, into any) error {
	var err error
	if r.isSSZ() {
		err = r.rules.ssz.UnmarshalSSZ(into, encoded)
	} else {
		err = json.Unmarshal(encoded, into)
	}
	if err != nil {
		return refuse("the body does not decode: %v", err)
	}
	return nil
}

// requireVersion checks that the request names the fork of the slot.
func (r *request) requireVersion(slot phase0.Slot) error {
	if want := r.rules.versionAt(slot).String(); r.Header.Get(versionHeader) != want {
		return refuse("slot %d needs %s: %s", slot, versionHeader, want)
	}
	return nil
}
