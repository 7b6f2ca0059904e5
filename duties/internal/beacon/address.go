package beacon

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/sockets"
)

// shortestKey keeps words such as "eth" or "key" from being taken for secrets.
const shortestKey = 7

// parseAddress reads a URL as people type it. Its errors never quote the text, which may hold a password.
func parseAddress(text string) (*url.URL, error) {
	text = strings.TrimSpace(text)
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	address, err := url.Parse(text)
	// An @ further on means that part of a password was taken for the host.
	if err != nil || address.Hostname() == "" || strings.Contains(address.Path+address.RawQuery+address.Fragment, "@") {
		return nil, errors.New("is not a URL such as http://localhost:5052 " +
			"(percent-encode any / ? # or % in a password)")
	}
	if address.Scheme != "http" && address.Scheme != "https" {
		return nil, errors.New("must start with http:// or https://")
	}
	if port := address.Port(); port != "" {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return nil, errors.New("has a port that is not between 1 and 65535")
		}
	}
	address.Path = strings.TrimRight(address.Path, "/")
	return address, nil
}

// transport adds the URL's credentials, path and query at the last moment. Providers put keys in
// all three, and this way no error of the layers above can quote them.
type transport struct {
	address *url.URL
	*http.Transport
}

// Dialer opens a connection to a beacon node, as [net.Dialer.DialContext] does.
type Dialer = func(ctx context.Context, network, address string) (net.Conn, error)

func newTransport(address *url.URL, dial Dialer) transport {
	if dial == nil {
		dial = sockets.Dial
	}
	return transport{address, &http.Transport{
		DialContext:         dial,
		TLSHandshakeTimeout: 5 * time.Second,
		MaxIdleConnsPerHost: batchesAtOnce,
		IdleConnTimeout:     time.Minute,
	}}
}

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.URL.Path = t.address.Path + request.URL.Path
	request.URL.RawQuery = strings.Trim(t.address.RawQuery+"&"+request.URL.RawQuery, "&")
	// Every request may be repeated. This header, which is not sent, has net/http do so if the node
	// closes an idle connection just as it is used.
	request.Header["Idempotency-Key"] = nil
	if user := t.address.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	return t.Transport.RoundTrip(request)
}

// withoutSecrets cleans the text of an error, which often repeats the URL that was asked for.
func withoutSecrets(text string, address *url.URL) string {
	password, _ := address.User.Password()
	secrets := []string{address.Path, address.RawQuery, password}
	for _, part := range strings.FieldsFunc(address.User.Username()+"/"+address.Path+"/"+address.RawQuery,
		func(r rune) bool { return strings.ContainsRune("/&=", r) }) {
		if len(part) >= shortestKey {
			secrets = append(secrets, part)
		}
	}
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "…")
		}
	}
	return text
}
