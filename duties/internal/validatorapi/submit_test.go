package validatorapi

import (
	"bytes"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func TestEachRequestGetsItsOwnVerdictFromAJointVerification(t *testing.T) {
	var v verifier
	var requests sync.WaitGroup
	key, digest := tbls.GenerateKey(), tbls.Hash([]byte("decided"))
	good, bad := key.SignShare(digest), key.SignShare(tbls.Hash([]byte("something else")))
	for i := range 12 {
		want := []bool{i%2 == 0, i%3 == 0, true}[:1+i%3]
		var claims []tbls.Signed
		for _, valid := range want {
			claims = append(claims, tbls.Signed{Key: key.PublicKey(), Digest: digest, Share: &bad})
			if valid {
				claims[len(claims)-1].Share = &good
			}
		}
		requests.Go(func() {
			if got := v.verify(claims); !slices.Equal(got, want) {
				t.Errorf("request %d: got %v, want %v", i, got, want)
			}
		})
	}
	requests.Wait()
}

func TestBodyOverTheLimitIsRefusedUnread(t *testing.T) {
	s := New(Config{Beacons: new(beacon.Pool), Logger: slog.New(slog.DiscardHandler)})
	request, answer := httptest.NewRequest(http.MethodPost, "/eth/v2/beacon/blocks", nil), httptest.NewRecorder()
	request.ContentLength = maxBody + 1
	if s.guard(s.routes(), false).ServeHTTP(answer, request); answer.Code != http.StatusRequestEntityTooLarge {
		t.Errorf("%d %s", answer.Code, answer.Body)
	}
}

func TestListIsNotReadPastItsLimit(t *testing.T) {
	const most = 1024
	for entries, fits := range map[int]bool{1: true, most: true, most + 1: false, 600_000: false, 10_000_000: false} {
		c := call{Request: new(http.Request), body: []byte("[" + strings.Repeat("{},", entries-1) + "{}]")}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		list, err := decodeList[aggregated](c, most)
		runtime.ReadMemStats(&after)
		used := after.TotalAlloc - before.TotalAlloc
		if (err == nil) != fits || fits && len(list) != entries || used > 4<<20 {
			t.Errorf("%d entries: read %d with %d bytes, and then: %v", entries, len(list), used, err)
		}
	}
}

func FuzzSubmissions(f *testing.F) {
	signed := append([]byte{100, 0, 0, 0}, bytes.Repeat([]byte{7}, 104)...)
	f.Add(signed)
	f.Add(append([]byte{12, 0, 0, 0, 120, 0, 0, 0, 120, 0, 0, 0}, signed...))
	f.Add([]byte(`{"signed_block": {"signature": "0x"}, "signature": null}`))
	f.Add([]byte(`[{"slot": "", "validator_index": 1, "data": null, "message": {"aggregate": {"data": {}}}}, null]`))
	f.Add([]byte(`[{"message": {"proposal_slot": "1"}, "subcommittee_index": "3", "selection_proof": "0"}]`))
	f.Fuzz(func(t *testing.T, body []byte) {
		c := call{Request: &http.Request{Header: http.Header{}}, body: body}
		_, _ = decodeList[vote](c, 8)
		_, _ = decodeList[aggregated](c, 8)
		_, _ = decodeList[preferred](c, 8)
		_, _ = decodeList[selectionProof](c, 8)
		_, _ = proposerSignature(c)
		c.Header.Set("Content-Type", sszType)
		if signature, err := proposerSignature(c); err == nil && !bytes.Contains(body, signature[:]) {
			t.Errorf("%s is not in the request", signature)
		}
	})
}
