package monitor

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

var dnsName = regexp.MustCompile(`^[a-z0-9_.-]{1,253}$`)

// guardHost keeps a web page in the operator's browser from reading the monitor. Such a page points
// its own DNS name at this machine, so its requests carry that name as their Host.
//
// Scrapers and probes come by any name that reaches the node, so their routes refuse only browsers.
func guardHost(hosts []string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := hostName(r.Host)
		own := host == "" || isAddress(host) || host == "localhost" || strings.HasSuffix(host, ".localhost")
		scraper := slices.Contains([]string{"/metrics", "/livez", "/readyz"}, r.URL.Path) && !fromPlainPage(r)
		if own || scraper || slices.Contains(hosts, host) {
			next.ServeHTTP(w, r)
			return
		}
		http.Error(w, "dvnode does not answer under this name; use its IP address or localhost, "+
			"or give the name to dvnode run with --monitor-host", http.StatusForbidden)
	})
}

// fromPlainPage knows a browser on plain HTTP by two headers that a page cannot choose. It always sends
// Accept-Language, and sends Sec-Fetch-Mode only over HTTPS. Node.js, which is no browser, sends both.
func fromPlainPage(r *http.Request) bool {
	return r.Header["Accept-Language"] != nil && r.Header["Sec-Fetch-Mode"] == nil
}

// hostName drops a port, brackets, a final dot and letter case.
func hostName(text string) string {
	if host, _, err := net.SplitHostPort(text); err == nil {
		text = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(text, "[]"), "."))
}

func isAddress(host string) bool {
	_, err := netip.ParseAddr(host)
	return err == nil
}

// parseHosts takes names or URLs, with commas or spaces between any that share an entry.
func parseHosts(entries []string) (hosts []string, err error) {
	separates := func(r rune) bool { return r == ',' || unicode.IsSpace(r) }
	for _, text := range strings.FieldsFunc(strings.Join(entries, ","), separates) {
		_, rest, isURL := strings.Cut(text, "://")
		if !isURL {
			rest = text
		}
		host := hostName(strings.TrimSuffix(rest, "/"))
		if !dnsName.MatchString(host) && !isAddress(host) {
			return nil,
				fmt.Errorf("--monitor-host %.60q is not a DNS name; write each one out, as in node.example.org", text)
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}
