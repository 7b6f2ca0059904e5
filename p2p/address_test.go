package p2p

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestAddressesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		" 192.0.2.1:9000\r\n":               "192.0.2.1:9000",
		"Node.Example.ORG.:09000":           "node.example.org:9000",
		"node_1 : 9000":                     "node_1:9000",
		"[2001:DB8:0::1]:9000":              "[2001:db8::1]:9000",
		"[::ffff:192.0.2.1]:9000":           "192.0.2.1:9000",
		"/ip4/192.0.2.1/tcp/9000/":          "/ip4/192.0.2.1/tcp/9000",
		"/dns6/example.org/udp/443/quic-v1": "/dns6/example.org/udp/443/quic-v1",
	} {
		if got, err := ParseAddress(text); err != nil || got.String() != want {
			t.Errorf("%q: got %v, %v; want %s", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                               "has no port",
		"example.org":                    "has no port",
		"example.org:65536":              "no valid port",
		"example.org:0":                  "port 0",
		"http://example.org:9000":        "is a URL",
		"2001:db8::1:9000":               "brackets",
		"[fe80::1%eth0]:9000":            "zone",
		"192.0.2.256:9000":               "typing mistake",
		"192.0.2:9000":                   "typing mistake",
		"exa mple.org:9000":              "typing mistake",
		":9000":                          "names no machine",
		"0.0.0.0:9000":                   "names no machine",
		"/ip4/192.0.2.1/udp/9000":        "not a TCP or QUIC",
		"/ip4/example.org/tcp/9000":      "begin it with /dns",
		strings.Repeat("a", 400) + ":90": "longer than",
	} {
		if _, err := ParseAddress(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzAddress(f *testing.F) {
	for _, seed := range []string{":0", "[::1]:1", "a.b:2", "/dns4/a/tcp/1", "/ip6/::/udp/1/quic-v1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if address, err := ParseListenAddress(text); err == nil {
			if again, err := ParseListenAddress(address.String()); err != nil || again != address ||
				len(address.multiaddrs()) == 0 {
				t.Errorf("%q became %v, and then %v, %v", text, address, again, err)
			}
		}
	})
}

func TestParsePeers(t *testing.T) {
	operators := []Operator{{Addresses: anyPort()}, {Addresses: anyPort()}}
	got := must(ParsePeers([]string{"1=a:1", " 1 = b:2"}, operators))
	if fmt.Sprint(got[1].Addresses) != "[a:1 b:2]" || !got[1].Pinned || got[0].Pinned ||
		!slices.Equal(operators[1].Addresses, anyPort()) {
		t.Errorf("got %v", got)
	}
	for entry, want := range map[string]string{
		"a:1": "OPERATOR=", "x=a:1": "OPERATOR=", "2=a:1": "from 0 to 1", "-1=a:1": "from 0 to 1", "1=a": "no port",
	} {
		if _, err := ParsePeers([]string{entry}, operators); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", entry, err, want)
		}
	}
}

func TestParseRelay(t *testing.T) {
	id := must(testIdentity(0).Public().peerID()).String()
	for text, want := range map[string]string{
		" " + id + "@Relay.example:1 ": id + "@relay.example:1", "/dns/r/tcp/1/p2p/" + id: id + "@/dns/r/tcp/1",
	} {
		if got, err := ParseRelay(text); err != nil || got.String() != want || must(ParseRelay(want)) != got {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"r:1": "ID@HOST:PORT", id[:40] + "@r:1": "damaged ID", id + "@r": "no port",
		id + "@HOST:9690": "in place of HOST",
	} {
		if _, err := ParseRelay(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
