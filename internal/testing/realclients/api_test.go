package realclients

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// The clients are read with plain HTTP and JSON, so that the judge shares no code, and no mistake, with dvnode.

var errNotFound = errors.New("not found")

// request is a GET, or a POST if there is a body.
func request(url string, body, answer any) error {
	method, content := http.MethodGet, []byte(nil)
	if body != nil {
		var err error
		if content, err = json.Marshal(body); err != nil {
			return err
		}
		method = http.MethodPost
	}
	req, err := http.NewRequest(method, url, bytes.NewReader(content))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Accept", "application/json")
	response, err := (&http.Client{Timeout: time.Minute}).Do(req)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return err
	case response.StatusCode == http.StatusNotFound:
		return fmt.Errorf("%s: %w: %s", url, errNotFound, text)
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("%s: %s: %s", url, response.Status, text)
	}
	return json.Unmarshal(text, answer)
}

// beaconNode is a running consensus client.
type beaconNode struct {
	*process
	url string
}

// awaitReady waits until the node has reached its execution client, and has as many peers.
func (b *beaconNode) awaitReady(peers number) {
	b.await(func() error {
		state, err := ask[struct {
			Offline bool `json:"el_offline"`
		}](b, "/eth/v1/node/syncing", nil)
		if err != nil || state.Offline {
			return cmp.Or(err, errors.New("its execution client is offline"))
		}
		count, err := ask[struct{ Connected number }](b, "/eth/v1/node/peer_count", nil)
		if err != nil || count.Connected < peers {
			return cmp.Or(err, errors.New("it has no peer"))
		}
		return nil
	})
}

// ask returns the data of a Beacon API answer.
func ask[T any](b *beaconNode, path string, body any) (T, error) {
	var answer struct{ Data T }
	err := request(b.url+path, body, &answer)
	return answer.Data, err
}

// must is ask, for a request that has to succeed.
func must[T any](b *beaconNode, path string, body any) T {
	b.w.Helper()
	data, err := ask[T](b, path, body)
	check(b.w.T, err)
	return data
}

// call makes a JSON-RPC request of an execution client.
func call[T any](e *executionClient, method string, params ...any) (T, error) {
	var answer struct {
		Result T
		Error  *struct{ Message string }
	}
	body := map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": append([]any{}, params...)}
	err := request(e.url, body, &answer)
	if err == nil && answer.Error != nil {
		err = fmt.Errorf("%s: %s: %s", e.name, method, answer.Error.Message)
	}
	return answer.Result, err
}

// number is an integer in a JSON string: decimal in the Beacon API, hexadecimal in JSON-RPC.
type number int64

func (n *number) UnmarshalText(text []byte) error {
	value, err := strconv.ParseInt(string(text), 0, 64)
	*n = number(value)
	return err
}

func (n number) MarshalText() ([]byte, error) { return strconv.AppendInt(nil, int64(n), 10), nil }

func (n number) hex() string { return fmt.Sprintf("%#x", int64(n)) }

// address is an account, in lower case.
type address string

func (a *address) UnmarshalText(text []byte) error {
	*a = address(strings.ToLower(string(text)))
	return nil
}
