package p2p

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	ma "github.com/multiformats/go-multiaddr"
)

// listen binds the addresses, and returns them with their ports filled in.
func listen(h *host.Host, addresses []Address) ([]Address, error) {
	var bound []Address
	for _, address := range addresses {
		got, err := bind(h, address)
		// A port that is free for TCP may be taken for UDP.
		for retries := 8; retries > 0 && address.port == 0 && errors.Is(err, syscall.EADDRINUSE); retries-- {
			got, err = bind(h, address)
		}
		switch {
		case errors.Is(err, syscall.EADDRINUSE):
			return nil, fmt.Errorf("cannot listen on %s because the port is in use; stop what uses it, "+
				"or choose another with --listen", address)
		case errors.Is(err, syscall.EACCES):
			return nil, fmt.Errorf("this user may not listen on %s; choose a port above 1023 with --listen", address)
		case errors.Is(err, syscall.EADDRNOTAVAIL), errors.As(err, new(*net.DNSError)):
			return nil, fmt.Errorf("cannot listen on %s because it is no address of this machine; "+
				"use --listen :%d for every interface", address, address.port)
		case err != nil:
			return nil, fmt.Errorf("cannot listen on %s (%w); choose another address with --listen", address, err)
		}
		bound = append(bound, got)
	}
	return bound, nil
}

func bind(h *host.Host, address Address) (Address, error) {
	if version, named := strings.CutPrefix(address.family, "dns"); named {
		ip, err := net.ResolveIPAddr("ip"+version, address.host)
		if err != nil {
			return address, err
		}
		if err := address.set(ip.IP.String(), strconv.Itoa(int(address.port))); err != nil {
			return address, err
		}
	}
	for i := range address.multiaddrs() {
		wanted := address.multiaddrs()[i] // anew each time: the first may have settled the port
		got, err := h.Listen(wanted)
		if err != nil {
			if address.host == "" && wanted[0].Code() == ma.P_IP6 && !errors.Is(err, syscall.EADDRINUSE) {
				continue // this machine has no IPv6
			}
			return address, err
		}
		if err := address.set(address.host, got[1].Value()); err != nil {
			return address, err
		}
	}
	return address, nil
}
