package p2p

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
)

const maxAddressLength = 300

// Address is a place where a node listens. HOST:PORT stands for both TCP and
// QUIC on that port; a multiaddr, such as /ip4/192.0.2.1/tcp/9700 or
// /dns/example.org/udp/9700/quic-v1, names one of them. Addresses that were
// typed differently and mean the same are equal under ==.
type Address struct {
	family    string // the multiaddr protocol of host: ip4, ip6, dns, dns4 or dns6
	host      string // empty for every interface
	port      uint16
	tcp, quic bool
}

// ParseAddress reads an address that others can dial.
func ParseAddress(text string) (Address, error) {
	a, err := ParseListenAddress(text)
	if err != nil {
		return Address{}, err
	}
	if ip, err := netip.ParseAddr(a.host); a.host == "" || err == nil && (ip.IsUnspecified() || ip.IsMulticast()) {
		return Address{}, fmt.Errorf("address %q names no machine; "+
			"give the IP address or DNS name that the other operators reach it by", text)
	}
	if a.port == 0 {
		return Address{}, fmt.Errorf("address %q has port 0; give a port from 1 to 65535", text)
	}
	return a, nil
}

// ParseListenAddress is ParseAddress that also accepts :PORT and 0.0.0.0:PORT
// for every interface, and port 0 for any free port.
func ParseListenAddress(text string) (Address, error) {
	if len(text) > maxAddressLength {
		return Address{}, fmt.Errorf("address %.40q... is longer than %d characters; write it as HOST:PORT",
			text, maxAddressLength)
	}
	parse := parseHostPort
	clean := strings.ToLower(strings.TrimSpace(text))
	if strings.HasPrefix(clean, "/") {
		parse = parseMultiaddr
	}
	a, err := parse(clean)
	if err != nil {
		return Address{}, fmt.Errorf("address %q %w", text, err)
	}
	return a, nil
}

func parseHostPort(text string) (Address, error) {
	if strings.Contains(text, "://") {
		return Address{}, errors.New("is a URL; write it as HOST:PORT, with nothing in front")
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		if strings.Count(text, ":") > 1 {
			return Address{}, errors.New("is not HOST:PORT; an IPv6 address goes in brackets, as in [2001:db8::1]:9700")
		}
		return Address{}, errors.New("has no port; write it as HOST:PORT, as in node.example.org:9700")
	}
	a := Address{tcp: true, quic: true}
	return a, a.set(strings.TrimSpace(host), strings.TrimSpace(port))
}

var (
	multiaddrPattern = regexp.MustCompile(`^/(ip4|ip6|dns|dns4|dns6)/([^/]+)/(?:tcp/([^/]+)|udp/([^/]+)/quic-v1)/?$`)
	// The last label starts with a letter, so that a mistyped IP address is not taken for a name.
	hostNamePattern = regexp.MustCompile(`^([a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?\.)*[a-z]([a-z0-9_-]{0,61}[a-z0-9])?$`)
)

func parseMultiaddr(text string) (Address, error) {
	parts := multiaddrPattern.FindStringSubmatch(text)
	if parts == nil {
		return Address{},
			errors.New("is not a TCP or QUIC multiaddr; write HOST:PORT, /ip4/IP/tcp/PORT or /ip4/IP/udp/PORT/quic-v1")
	}
	a := Address{tcp: parts[3] != "", quic: parts[4] != ""}
	if err := a.set(parts[2], parts[3]+parts[4]); err != nil {
		return Address{}, err
	}
	if !strings.HasPrefix(parts[1], a.family) {
		return Address{}, fmt.Errorf("has a host that does not fit /%s; begin it with /%s", parts[1], a.family)
	}
	a.family = parts[1]
	return a, nil
}

func (a *Address) set(host, port string) error {
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return errors.New("has no valid port; give a number from 1 to 65535")
	}
	a.port = uint16(number)
	name := strings.TrimSuffix(host, ".")
	switch ip, err := netip.ParseAddr(host); {
	case host == "":
	case err == nil && ip.Zone() != "":
		return errors.New("has an IPv6 zone, which only this machine understands; use a routable address")
	case err == nil && ip.Unmap().Is4():
		a.family, a.host = "ip4", ip.Unmap().String()
	case err == nil:
		a.family, a.host = "ip6", ip.String()
	case len(name) <= 253 && hostNamePattern.MatchString(name):
		a.family, a.host = "dns", name
	default:
		return errors.New("has a host that is neither an IP address nor a DNS name; check it for a typing mistake")
	}
	return nil
}

// Port returns the address's port.
func (a Address) Port() uint16 { return a.port }

// String returns the address in its canonical form.
func (a Address) String() string {
	if a.tcp == a.quic {
		return net.JoinHostPort(a.host, strconv.Itoa(int(a.port)))
	}
	return a.multiaddrs()[0].String()
}

// MarshalText implements encoding.TextMarshaler.
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText is ParseAddress.
func (a *Address) UnmarshalText(text []byte) (err error) {
	*a, err = ParseAddress(string(text))
	return err
}

// multiaddrs lists what the address stands for, TCP first.
func (a Address) multiaddrs() []ma.Multiaddr {
	hosts := []string{"/" + a.family + "/" + a.host}
	if a.host == "" {
		hosts = []string{"/ip4/0.0.0.0", "/ip6/::"}
	}
	var all []ma.Multiaddr
	for _, host := range hosts {
		if a.tcp {
			all = append(all, ma.StringCast(fmt.Sprintf("%s/tcp/%d", host, a.port)))
		}
		if a.quic {
			all = append(all, ma.StringCast(fmt.Sprintf("%s/udp/%d/quic-v1", host, a.port)))
		}
	}
	return all
}
