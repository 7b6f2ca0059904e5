// Package monitor serves a node's metrics, health checks and status page, and reads them back.
package monitor

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	statusPath = "/status.json"
	// maxConnections keeps visitors from using up the files that the duties need.
	maxConnections = 128
	contentPolicy  = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

//go:embed page
var page embed.FS

// Server is the listener behind --monitor. All that it serves is read-only.
type Server struct {
	listener net.Listener
	hosts    []string
	http     http.Server
}

// Listen takes the port, so that one in use is known before anything else starts. The status is
// served under the address's own name and those in hosts: see [guardHost].
func Listen(ctx context.Context, address string, hosts []string) (*Server, error) {
	address = strings.TrimSpace(address)
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return nil, errors.New("--monitor is not HOST:PORT; write it as in 127.0.0.1:9660, with nothing in front")
	}
	if hosts, err = parseHosts(hosts); err != nil {
		return nil, err
	}
	listener, err := sockets.Listen(ctx, address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("the monitoring address %s is in use; stop what holds it, "+
			"or give another with --monitor", address)
	} else if err != nil {
		return nil,
			fmt.Errorf("cannot listen on the monitoring address (%w); give --monitor an address of this machine", err)
	}
	return &Server{listener: netutil.LimitListener(listener, maxConnections), hosts: append(hosts, hostName(host))}, nil
}

// URL returns where this machine reaches the server.
func (s *Server) URL() string {
	address := s.listener.Addr().(*net.TCPAddr).AddrPort()
	if address.Addr().IsUnspecified() {
		address = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	}
	return "http://" + net.JoinHostPort(address.Addr().Unmap().String(), strconv.Itoa(int(address.Port())))
}

// Serve answers until Close.
func (s *Server) Serve(current func() *status.Status, metrics http.Handler, logger *slog.Logger) error {
	s.http.Handler = guardHost(s.hosts, Handler(current, metrics))
	s.http.ReadTimeout, s.http.WriteTimeout, s.http.IdleTimeout = 10*time.Second, 30*time.Second, 2*time.Minute
	s.http.MaxHeaderBytes = 64 << 10
	s.http.ErrorLog = slog.NewLogLogger(logger.Handler(), slog.LevelDebug)
	if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("the monitoring server stopped: %w", err)
	}
	return nil
}

// Close frees the port, whether or not Serve was called.
func (s *Server) Close() {
	_ = s.http.Close()
	_ = s.listener.Close()
}

// Handler routes the monitor's requests.
func Handler(current func() *status.Status, metrics http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /livez", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "alive\n") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if s := current(); !s.Ready {
			http.Error(w, "not ready: "+s.NotReady, http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ready\n")
	})
	mux.HandleFunc("GET "+statusPath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(current())
	})
	for _, file := range []string{"index.html", "page.css", "page.js", "slots.js", "text.js", "icon.svg"} {
		route := "GET /" + strings.Replace(file, "index.html", "{$}", 1)
		mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
			http.ServeFileFS(w, r, page, "page/"+file)
		})
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}
