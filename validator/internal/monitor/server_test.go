package monitor

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/status"
)

func TestRoutes(t *testing.T) {
	lonely := healthy()
	lonely.Operators[1].Linked, lonely.Operators[2].Linked = false, false
	lonely.Diagnose()
	for _, c := range []struct {
		state        *status.Status
		method, path string
		code         int
		body         string
	}{
		{healthy(), "GET", "/readyz", 200, "ready"},
		{lonely, "GET", "/readyz", 503, "only 2 of 4 operators are linked and it takes 3, with no link to operator 1 (east) and operator 2 (south)"},
		{lonely, "GET", "/livez", 200, "alive"},
		{healthy(), "GET", "/", 200, "<title>dvnode"},
		{healthy(), "GET", "/status.json", 200, `"spare":1`},
		{healthy(), "POST", "/status.json", 405, ""},
		{healthy(), "GET", "/page/", 404, ""},
	} {
		answer := httptest.NewRecorder()
		Handler(func() *status.Status { return c.state }, http.NotFoundHandler()).ServeHTTP(answer, httptest.NewRequest(c.method, c.path, nil))
		if answer.Code != c.code || !strings.Contains(answer.Body.String(), c.body) {
			t.Errorf("%s %s: %d %q, want %d with %q", c.method, c.path, answer.Code, answer.Body, c.code, c.body)
		}
		if !strings.Contains(answer.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s has no content policy", c.path)
		}
	}
}

func serve(t *testing.T, address string, s *status.Status) *Server {
	t.Helper()
	server, err := Listen(t.Context(), address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	go func() {
		_ = server.Serve(func() *status.Status { return s }, http.NotFoundHandler(), slog.New(slog.DiscardHandler))
	}()
	return server
}

func TestListenNamesTheMistake(t *testing.T) {
	taken := strings.TrimPrefix(serve(t, " 127.0.0.1:0 ", healthy()).URL(), "http://")
	for address, want := range map[string]string{
		taken: "is in use", "9660": "HOST:PORT", "http://127.0.0.1:9660": "HOST:PORT", "127.0.0.1:96600": "HOST:PORT", "": "HOST:PORT",
	} {
		if _, err := Listen(t.Context(), address); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Listen(%q) = %v, want %q", address, err, want)
		}
	}
}

func TestFetchFindsOnlyThisDirectorysNode(t *testing.T) {
	dir, s := t.TempDir(), healthy()
	notRunning := func(when string) {
		t.Helper()
		if _, err := Fetch(t.Context(), dir); !errors.Is(err, ErrNotRunning) {
			t.Errorf("%s: %v, want ErrNotRunning", when, err)
		}
	}
	notRunning("before any start")

	server := serve(t, "127.0.0.1:0", s)
	withdraw, err := server.Announce(dir, s.Started)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := Fetch(t.Context(), dir); err != nil || got.Headline != s.Headline {
		t.Fatalf("Fetch = %+v, %v", got, err)
	}
	withdraw()
	notRunning("after a clean stop")

	if _, err := server.Announce(dir, s.Started.Add(-time.Hour)); err != nil {
		t.Fatal(err)
	}
	notRunning("with another node on the port")
	server.Close()
	notRunning("after a crash")
}
