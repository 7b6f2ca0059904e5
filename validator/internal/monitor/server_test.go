package monitor

import (
	"errors"
	"log/slog"
	"maps"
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
		{lonely, "GET", "/readyz", 503, "only 2 of 4 operators are linked and it takes 3, " +
			"with no link to operator 1 (east) and operator 2 (south)"},
		{lonely, "GET", "/livez", 200, "alive"},
		{healthy(), "GET", "/", 200, "<title>dvnode"},
		{healthy(), "GET", "/status.json", 200, `"spare":1`},
		{healthy(), "POST", "/status.json", 405, ""},
		{healthy(), "GET", "/page/", 404, ""},
	} {
		answer := httptest.NewRecorder()
		handler := Handler(func() *status.Status { return c.state }, http.NotFoundHandler())
		handler.ServeHTTP(answer, httptest.NewRequest(c.method, c.path, nil))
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
	server, err := Listen(t.Context(), address, nil)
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
		taken: "is in use", "9660": "HOST:PORT", "http://127.0.0.1:9660": "HOST:PORT", "127.0.0.1:96600": "HOST:PORT",
		"": "HOST:PORT",
	} {
		if _, err := Listen(t.Context(), address, nil); err == nil || !strings.Contains(err.Error(), want) {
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

func TestOnlyOwnNamesReachTheStatusAndAnyReachesAScrapersRoutes(t *testing.T) {
	server, err := Listen(t.Context(), "127.0.0.1:0", []string{"Node.example., https://dv.example:8443/"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	metrics := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	go func() { _ = server.Serve(healthy, metrics, slog.New(slog.DiscardHandler)) }()
	browser := http.Header{"Accept-Language": {"en"}}
	for _, c := range []struct {
		hosts, paths string
		header       http.Header
		code         int
	}{
		{"localhost:9660 LOCALHOST. dv.localhost", "/ /status.json /metrics", browser, 200},
		{"127.0.0.1 [::1]:9660 192.0.2.1:80", "/ /status.json /metrics", browser, 200},
		{"node.example:9660 dv.example", "/ /status.json /metrics", browser, 200},
		{"other.example localhost.example 127.0.0.1.example x.node.example", "/ /status.json /page.js", nil, 403},
		{"other.example:9660", "/status.json /metrics /readyz", browser, 403},
		{"dvnode:9660 other.example", "/metrics /livez /readyz", nil, 200},
		{"dvnode:9660", "/metrics", http.Header{"Accept-Language": {"*"}, "Sec-Fetch-Mode": {"cors"}}, 200},
	} {
		for host := range strings.FieldsSeq(c.hosts) {
			for path := range strings.FieldsSeq(c.paths) {
				request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL()+path, nil)
				request.Host, request.Close = host, true
				maps.Copy(request.Header, c.header)
				response, err := new(http.Transport).RoundTrip(request)
				if err != nil {
					t.Fatal(err)
				}
				if response.Body.Close(); response.StatusCode != c.code {
					t.Errorf("%s%s with %v: %d, want %d", host, path, c.header, response.StatusCode, c.code)
				}
			}
		}
	}
	if _, err := Listen(t.Context(), "127.0.0.1:0", []string{"*.example"}); err == nil {
		t.Error("a pattern was taken for a name")
	}
}
